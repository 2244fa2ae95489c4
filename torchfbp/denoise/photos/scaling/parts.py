"""How an image is shown to the model: which channels together, on what scale, without what."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from torchfbp.denoise.photos.filters import smoothed, window_sum
from torchfbp.denoise.photos.scaling.value_range import ValueRange, exact_floats

_MAX_ROUGHNESS_RATIO = 3.5  # between channels; training has shown the model no more
_MAX_SPAN_RATIO = 2  # of all channels together to the widest one
_MARGIN = 2  # an outlier lies this many times the picture's span beyond it
_MIN_FLANK = 0.08  # of a peak's height
_MIN_SUPPORT = 0.25  # of the pixels; with fewer ordinary ones, as in type, nothing is an outlier
_NEIGHBOURS_PER_DENSITY = 100  # among dense impulses, even large clumps come by chance


class Part(NamedTuple):
    """Channels that are denoised together. The masks are [1, H, W].

    Outliers are not read. Scattered ones, such as hot pixels, are filled in; the others, such as
    a scale bar, a fill value or the core of a star, are kept.
    """

    channels: slice
    scale: ValueRange
    outliers: Tensor
    kept: Tensor


def parts_of(image: Tensor, unknown: Tensor, together: bool = True) -> list[Part]:
    """Split an image [C, H, W] into one part, or one per channel if they are too unlike."""
    whole = _part(image, unknown, slice(0, len(image)))
    if len(image) == 1:
        return [whole]
    if together and not whole.scale.is_stretched and not _differ_in_roughness(image, unknown):
        return [whole]
    apart = [_part(image, unknown, slice(index, index + 1)) for index in range(len(image))]
    widest = max(part.scale.highest - part.scale.lowest for part in apart)
    is_alike = whole.scale.highest - whole.scale.lowest <= _MAX_SPAN_RATIO * widest
    is_alike = is_alike and not _differ_in_roughness(image, unknown | whole.outliers)
    return [whole] if together and is_alike else apart


def _part(image: Tensor, unknown: Tensor, channels: slice) -> Part:
    values = image[channels]
    scale, nothing = ValueRange.of(values, unknown), torch.zeros_like(unknown)
    if not scale.is_stretched or values.dtype == torch.uint8 or min(values.shape[1:]) < 8:
        return Part(channels, scale, nothing, nothing)
    outliers = _far_outliers(exact_floats(values), unknown, scale)
    if not outliers.any():
        return Part(channels, scale, nothing, nothing)
    neighbours = window_sum(outliers.float()) - 1
    density = (outliers & (neighbours == 0)).float().mean()
    is_clumped = outliers & (neighbours > 1.5 + _NEIGHBOURS_PER_DENSITY * density)
    is_peak = _has_flanks(exact_floats(values), outliers | unknown)
    kept = outliers & ((window_sum(is_clumped.float()) > 0) | is_peak)
    return Part(channels, ValueRange.of(values, unknown | outliers), outliers, kept)


def _has_flanks(values: Tensor, left_out: Tensor) -> Tensor:
    """Mark the pixels whose neighbours rise towards them, as round a star, unlike a hot pixel."""
    known, weight = values.masked_fill(left_out, 0)[None], (~left_out).to(values.dtype)[None]
    near, wide = ((smoothed(known, passes) / smoothed(weight, passes))[0] for passes in (1, 8))
    return ((near - wide) / (values - wide) > _MIN_FLANK).any(0, keepdim=True)


def _far_outliers(values: Tensor, unknown: Tensor, extremes: ValueRange) -> Tensor:
    """Mark what lies far beyond the picture, which is the values that fill a 2×2 block.

    The image's very extremes do not count as the picture: they may be saturated, or a fill value.
    """
    is_left_out = unknown | (values == extremes.lowest) | (values == extremes.highest)
    maxima = max_pool2d(values.masked_fill(is_left_out, torch.inf), 2, 1)
    if maxima.isfinite().sum() < _MIN_SUPPORT * len(values) * (~unknown).sum().clamp(min=4):
        return torch.zeros_like(unknown)
    low, high = maxima.min(), -max_pool2d((-values).masked_fill(is_left_out, torch.inf), 2, 1).min()
    margin = _MARGIN * (high - low)
    is_far = (values < low - margin) | (values > high + margin)
    return is_far.any(0, keepdim=True) & ~unknown & (margin > 0)


def _differ_in_roughness(image: Tensor, unknown: Tensor) -> bool:
    is_gap = unknown[0, :, 1:] | unknown[0, :, :-1]
    steps = (exact_floats(channel).diff().abs_().masked_fill_(is_gap, 0).sum() for channel in image)
    roughness = torch.stack(list(steps))
    return bool(roughness.max() > _MAX_ROUGHNESS_RATIO * roughness.min())
