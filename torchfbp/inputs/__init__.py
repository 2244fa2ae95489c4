"""From tensors, images, PyG objects and matrices to a `Model`, with every check on them."""
