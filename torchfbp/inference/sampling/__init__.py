"""Estimates of log Z and the marginals by sampling, with their errors."""
