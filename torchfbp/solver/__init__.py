"""Finding, choosing and differentiating a fixed point. The entry point is `solve.solve`."""
