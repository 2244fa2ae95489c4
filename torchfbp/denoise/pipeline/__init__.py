"""The file handling of `torchfbp denoise`: choosing models, checking results and writing them."""
