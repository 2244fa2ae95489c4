"""Gibbs sweeps and annealing of spins [N, P], with one particle per column."""
