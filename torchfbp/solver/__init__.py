"""Reaching and choosing a fixed point, and differentiating it. `solve.solve` is the way in."""
