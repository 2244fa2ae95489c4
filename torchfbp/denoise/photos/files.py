"""Between an image file's pixels and a photo model's tensors."""

import numpy as np
import torch
from torch import Tensor

from torchfbp.io.picture import Picture


def photo_and_void(picture: Picture) -> tuple[Tensor, Tensor]:
    """Return the values [C, H, W] of a picture that is `in_colours`, and a mask [1, H, W].

    The mask marks the pixels that are wholly transparent, or have no data.
    """
    is_void = picture.without_data()
    is_void = is_void if picture.alpha is None else is_void | (picture.alpha == 0)
    colours = np.moveaxis(picture.samples, 2, 0).copy()
    return torch.from_numpy(colours), torch.from_numpy(is_void)[None]
