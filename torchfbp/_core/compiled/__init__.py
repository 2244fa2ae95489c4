"""Loops that Numba compiles: their options, their cache on disk, and SIMD vectors for them."""
