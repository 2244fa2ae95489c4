"""Checks of the images and masks that a photo model is given."""

import torch
from torch import Tensor

from torchfbp._core.checks import check_tensor


def as_photos(name: str, images: Tensor, alpha: bool = False) -> Tensor:
    """Check [H, W], [C, H, W] or [B, C, H, W], and return [B, C, H, W]."""
    shape = list(check_tensor(name, images).shape)
    if images.dtype == torch.bool:
        raise TypeError(f"{name} is black and white; the flips and specks models take those")
    channels = shape[-3] if len(shape) > 2 else 1
    if len(shape) not in (2, 3, 4) or channels - alpha not in (1, 3) or 0 in shape:
        raise ValueError(
            f"{name} must have shape [H, W], [C, H, W] or [B, C, H, W], with C = 1 or 3, or one "
            f"more with alpha=True, not {shape}; a batch of grey images is [B, 1, H, W]"
        )
    return images.reshape(-1, channels, *shape[-2:])


def as_missing(missing: Tensor | None, images: Tensor) -> Tensor:
    """Check a mask for `images` [B, C, H, W], and return it as [B, 1, H, W]."""
    count, _, height, width = images.shape
    if missing is None:
        return images.new_zeros(count, 1, height, width, dtype=torch.bool)
    if check_tensor("missing", missing, images.device).dtype != torch.bool:
        raise TypeError(f"missing must be bool, True for a pixel to fill in, not {missing.dtype}")
    shape = list(missing.shape)
    if shape[-2:] != [height, width] or shape[:-2] not in ([], [1], [1, 1], [count], [count, 1]):
        expected = f"[{height}, {width}] or [{count}, 1, {height}, {width}]"
        raise ValueError(f"missing must have shape {expected}, not {shape}")
    return missing.reshape(-1, 1, height, width).expand(count, -1, -1, -1)
