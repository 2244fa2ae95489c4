"""Sweeps for K states on any graph, vectorised over the states."""
