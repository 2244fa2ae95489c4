"""Training data of photographs and label maps: clean images, pairs, or noisy images alone."""
