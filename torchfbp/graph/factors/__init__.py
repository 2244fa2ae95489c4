"""Factors on any number of variables, in canonical form."""
