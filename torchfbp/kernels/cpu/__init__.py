"""The "numba" back end: loops for the CPU, compiled when first called. `listing.py` names them."""
