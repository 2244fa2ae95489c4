"""Models in canonical form: topologies, layouts, couplings and edge appearance probabilities."""
