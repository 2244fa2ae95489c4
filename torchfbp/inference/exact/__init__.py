"""log Z, marginals and the mode without approximation, where the graph allows it."""
