"""The denoiser for grey and colour photographs, and the noise that it is trained on."""
