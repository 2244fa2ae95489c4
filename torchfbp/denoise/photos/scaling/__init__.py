"""Bringing any image onto the scale, and to the kind of noise, that the network knows."""
