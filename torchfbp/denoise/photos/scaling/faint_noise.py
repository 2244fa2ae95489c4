"""Noise that is tiny beside an image's range, as round stars or in a CT slice.

The network's own errors are one or two 255ths of the range, so it would make such an image worse.
It is shown the fine detail alone, magnified, and its errors shrink with the way back.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad, pixel_unshuffle

from torchfbp.denoise.photos.filling import filled
from torchfbp.denoise.photos.filters import neighbours, smoothed

MAGNIFIED_NOISE = 10 / 255
_FAINT, _LEAST = 2 / 255, 1e-7
_MEDIAN_PER_SIGMA = 0.6745
_MIN_SIDE, _MAX_SAMPLES = 8, 2**18
_MIN_SPIKE, _MIN_DROP = 0.1, 0.85  # of the range; of the spike
_MAX_SPIKES = 0.003  # of the values; with more, the noise is impulses


class Magnifier(NamedTuple):
    """The network sees ½ + `gain` · (levels − `base`). `spikes` [1, H, W] are single pixels."""

    base: Tensor
    gain: float
    spikes: Tensor

    @classmethod
    def of(cls, levels: Tensor, unknown: Tensor) -> Self | None:
        """For levels [C, H, W] from 0 to 1, or None if their noise is not faint."""
        if min(levels.shape[1:]) < _MIN_SIDE or (noise := _noise(levels, unknown)) > _FAINT:
            return None
        levels = filled(levels[None], unknown[None])[0] if unknown.any() else levels
        median = _median_of_five(_median_of_five(levels).mT).mT
        is_spike = _is_spike(levels, median)
        if is_spike.count_nonzero() > max(_MAX_SPIKES * is_spike.numel(), 3):
            return None
        # The median keeps edges, but has noise of its own.
        base = median + (smoothed(median[None], 6)[0] - median).clamp_(-noise, noise)
        return cls(base, MAGNIFIED_NOISE / noise, is_spike.any(0, keepdim=True))

    def magnified(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Also returns the pixels [1, H, W] that stand out too far to be shown."""
        shown = (levels - self.base).mul_(self.gain).add_(0.5)
        return shown, ((shown <= 0) | (shown >= 1)).any(0, keepdim=True)

    def restored(self, shown: Tensor) -> Tensor:
        return self.base + (shown - 0.5) / self.gain


def _noise(levels: Tensor, unknown: Tensor) -> float:
    """σ, from the median diagonal detail of the 2×2 blocks that are known and not flat."""
    even = ..., slice(levels.shape[1] // 2 * 2), slice(levels.shape[2] // 2 * 2)
    every = 1 + levels.numel() // (4 * _MAX_SAMPLES)
    blocks, holes = (
        pixel_unshuffle(part[even][:, None], 2).flatten(2)[..., ::every]
        for part in (levels, unknown.to(levels.dtype))
    )
    is_used = (blocks != blocks[:, :1]).any(1) & (holes.sum(1) == 0)
    detail = (blocks[:, 0] - blocks[:, 1] - blocks[:, 2] + blocks[:, 3])[is_used].abs() / 2
    return max(detail.median().item() / _MEDIAN_PER_SIGMA, _LEAST) if len(detail) else torch.inf


def _median_of_five(values: Tensor) -> Tensor:
    """Along the last dimension, by comparisons, which are many times faster than sorting."""
    a, b, centre, c, d = pad(values, (2, 2), "reflect").unfold(-1, 5, 1).unbind(-1)
    first = torch.maximum(a.minimum(b), c.minimum(d))
    second = torch.minimum(a.maximum(b), c.maximum(d))
    return centre.clamp(first.minimum(second), first.maximum(second))


def _is_spike(levels: Tensor, median: Tensor) -> Tensor:
    """Whether a pixel is about as far from each of its eight neighbours as from the median."""
    height = levels - median
    least, is_spike = _MIN_DROP * height.square(), height.abs() > _MIN_SPIKE
    for other in neighbours(levels):  # comparisons with NaN are false
        is_spike &= ~((levels - other).mul_(height) <= least)
    return is_spike
