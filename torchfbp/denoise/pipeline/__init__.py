"""What `torchfbp denoise` does with files: routing pages, checking them, writing them."""
