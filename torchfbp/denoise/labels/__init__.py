"""The denoiser for maps of classes."""
