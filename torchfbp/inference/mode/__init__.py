"""The most likely assignment."""
