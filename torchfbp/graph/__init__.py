"""Graphs: edge lists, lattices, edge appearance probabilities."""
