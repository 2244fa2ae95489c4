"""Graphs and factors as NumPy arrays, and the search among their hard constraints."""
