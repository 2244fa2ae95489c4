"""The most likely assignment, with a bound on the score of all others."""
