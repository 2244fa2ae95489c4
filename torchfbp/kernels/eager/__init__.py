"""The "torch" back end: sweeps as a few torch operations, on any device."""
