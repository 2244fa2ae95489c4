"""Decoding one graph that has only edges, in NumPy arrays. It starts in `optimum.py`."""
