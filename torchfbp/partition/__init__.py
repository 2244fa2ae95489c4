"""The true log Z: exact solvers, estimators, bounds and λ*."""
