"""The Triton functions of the sweeps. Their values are tiles [states, lanes]."""
