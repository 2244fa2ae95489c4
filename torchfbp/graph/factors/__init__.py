"""Factors on any number of variables: how a `Data` stores them, and their canonical form."""
