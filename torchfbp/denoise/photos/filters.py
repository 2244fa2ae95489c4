"""Fixed filters round the photo network: for impulses before it, and as a safeguard after it."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

_MAX_CLUMPING, _MAX_DENSITY, _FADE = 0.2, 0.55, 0.1
_IMPULSE_FROM, _IMPULSE_SURELY = 3, 5  # in units of the local mean deviation
MAX_CHANGE = 1.5  # times the fine detail; correcting for clipped noise takes up to 1.2
_DETAIL_PASSES, _WINDOW_PASSES = 2, 5
LIMIT_REACH = _DETAIL_PASSES + _WINDOW_PASSES


def window_sum(values: Tensor) -> Tensor:
    padded = pad(values, (1, 1, 1, 1))
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]


def neighbours(values: Tensor) -> Iterator[Tensor]:
    """Yield each pixel's eight neighbours in turn; those beyond the image are NaN."""
    around = pad(values, (1, 1, 1, 1), value=torch.nan).unfold(-2, 3, 1).unfold(-2, 3, 1)
    return (
        around[..., row, column] for row in range(3) for column in range(3) if row * column != 1
    )


def without_impulses(images: Tensor, is_clipped: Tensor) -> Tensor:
    """Replace black and white values that stand out. The network can put them back."""
    weight = 1 - is_clipped
    around = (window_sum(images * weight) - images * weight + 0.01 * images) / (
        window_sum(weight) - weight + 0.01
    )
    deviation = (images - around).abs()
    total, count = (window_sum(avg_pool2d(part, 4)) for part in (deviation * weight, weight))
    typical = interpolate(total / (count + 0.1), scale_factor=4) + 0.01
    share = (deviation / typical - _IMPULSE_FROM) / (_IMPULSE_SURELY - _IMPULSE_FROM)
    scattered = _scattered(is_clipped * images) + _scattered(is_clipped * (1 - images))
    return images.lerp(around, scattered * share.clamp(0, 1))


def _scattered(marks: Tensor) -> Tensor:
    """Keep the `marks` that lie as if by chance, unlike those of type or of a white background."""
    area, count, pairs = (
        window_sum(avg_pool2d(part, 4))
        for part in (torch.ones_like(marks), marks, marks * _neighbour_mean(marks))
    )
    density = count / area
    clumping = pairs / (count + 1e-3) - density
    excess = torch.maximum(clumping - _MAX_CLUMPING, density - _MAX_DENSITY)
    return marks * interpolate((-excess / _FADE).clamp(0, 1), scale_factor=4)


def _neighbour_mean(values: Tensor) -> Tensor:
    padded = pad(values, (1, 1, 1, 1))
    across = padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:]
    return (across + padded[..., :-2, 1:-1] + padded[..., 2:, 1:-1]) / 4


def limited_change(
    noisy: Tensor, denoised: Tensor, missing: Tensor, limit: float, noise: float = torch.inf
) -> Tensor:
    """Scale the change down wherever it exceeds `limit` times the noisy image's fine detail.

    Noise is part of that detail, so a larger change is the network's own error. Thus a clean flat
    area stays as it is, and one channel cannot leak into another. Where the `noise` is known,
    detail counts only up to that.
    """
    change = denoised - noisy
    detail = noisy - smoothed(noisy, _DETAIL_PASSES)
    allowed, made = (
        smoothed(part.square().masked_fill_(missing, 0), _WINDOW_PASSES)
        for part in (detail, change)
    )
    share = (limit * (allowed.clamp(max=noise**2) / made.clamp(min=1e-20)).sqrt()).clamp(max=1)
    return noisy + change * share.masked_fill(missing, 1)


def needed_change(noisy: Tensor, clean: Tensor) -> Tensor:
    """The `limit` that would let each image [B] become its clean one."""
    detail = noisy - smoothed(noisy, _DETAIL_PASSES)
    return (noisy - clean).flatten(1).norm(dim=1) / detail.flatten(1).norm(dim=1).clamp(min=1e-6)


def smoothed(values: Tensor, passes: int) -> Tensor:
    """The mean over each 3×3 window within the image, `passes` times over."""
    count = window_sum(torch.ones_like(values[:1, :1]))
    for _ in range(passes):
        values = window_sum(values) / count
    return values
