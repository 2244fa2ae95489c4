"""Decoding one graph without factors, on NumPy arrays. The entry point is `optimum.minimise`."""
