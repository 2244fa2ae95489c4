"""Sweeps on lattices, vectorised over pixels."""
