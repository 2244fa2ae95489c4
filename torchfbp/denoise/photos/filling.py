"""A smooth first guess for missing pixels, however large the hole."""

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate


def filled(images: Tensor, missing: Tensor) -> Tensor:
    """Fill in images [B, C, H, W] where `missing` [B, 1, H, W], whose values are not read.

    Each takes the mean of the known pixels around it, from the finest scale that has some.
    """
    known = (~missing).to(images.dtype)
    return images.where(~missing, _spread_out(images.masked_fill(missing, 0), known))


def _spread_out(weighted: Tensor, weight: Tensor) -> Tensor:
    height, width = weight.shape[-2:]
    if height == width == 1:
        return weighted + 0.5 * (1 - weight)
    sums, count = (
        avg_pool2d(values, 2, ceil_mode=True, divisor_override=1) for values in (weighted, weight)
    )
    coarse = _spread_out(sums / count.clamp(min=1), count.clamp(max=1))
    around = interpolate(coarse, scale_factor=2, mode="bilinear")[..., :height, :width]
    return weighted + around * (1 - weight)
