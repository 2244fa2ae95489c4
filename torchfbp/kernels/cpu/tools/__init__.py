"""What the Numba loops are built from: compilation, SIMD vectors and threads."""
