"""Looking at what the photo model removed, for signs that it was not noise."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pixel_unshuffle

from torchfbp.denoise.photos.filters import neighbours, window_sum
from torchfbp.denoise.scans.cells import pad_to_multiple

_CELL, _SAMPLE_EVERY = 16, 5
_POINT_PER_QUARTILE, _MIN_POINT = 7, 0.1  # of the upper quartile of the changes; of the range
_MIN_POINTS, _MAX_POINT_SHARE = 5, 0.04  # fewer are no field of stars, and more are plainly noise
_MIN_STROKE, _MIN_LINKED, _MAX_ALONE, _MAX_INK = 0.25, 5, 0.1, 0.25
_MAX_REPETITION, _MIN_PATTERN, _MIN_VALUES = 0.25, 2 / 255, 1024
_MAX_MISSING = 0.85  # the most that training has shown the network
_FEW_STEPS, _MAX_ROUNDING = 32, 0.1  # the latter is a share of the values above black


def removed_points(removed: Tensor, unknown: Tensor) -> Tensor:
    """Mark the pixels [1, H, W] whose change [C, H, W] stands far out from that around them."""
    size = removed.abs().amax(0, keepdim=True)
    cells = pixel_unshuffle(pad_to_multiple(size, _CELL, "replicate"), _CELL)[::_SAMPLE_EVERY]
    around = max_pool2d(cells.sort(0).values[None, len(cells) * 3 // 4], 3, 1, 1)
    is_point = size > _in_pixels((_POINT_PER_QUARTILE * around).clamp(min=_MIN_POINT), size)
    return is_point & (window_sum(unknown.float()) == 0)  # beside a hole, nothing is isolated


def removed_drawings(levels: Tensor, removed: Tensor) -> Tensor:
    """Mark the pixels [1, H, W] of captions and lines that were drawn in one exact colour.

    The network takes thin ones for impulses. But impulses leave many pixels on their own, whereas
    each pixel of a stroke has neighbours of the very same colour.
    """
    is_large = removed.abs().amax(0, keepdim=True) > _MIN_STROKE
    if not is_large.any():
        return is_large
    twins = sum((levels == other).all(0, keepdim=True).byte() for other in neighbours(levels))
    is_extreme = _is_extreme(levels).any(0, keepdim=True)
    linked, alone = (
        _in_pixels(
            window_sum(avg_pool2d(marks.float(), _CELL, ceil_mode=True, divisor_override=1)), levels
        )
        for marks in (is_large & (twins >= 2), is_large & (twins == 0) & is_extreme)
    )
    # Dense noise has chance strokes everywhere, but then has lone pixels too.
    lone, in_strokes = ((is_large & kind).count_nonzero() for kind in (twins == 0, twins >= 2))
    if (linked > 0).count_nonzero() > linked.numel() / 2 and lone > _MAX_ALONE * in_strokes:
        return torch.zeros_like(is_large)
    is_near_strokes = (linked >= _MIN_LINKED) & (alone <= _MAX_ALONE * linked)
    is_near_strokes &= linked <= _MAX_INK * (3 * _CELL) ** 2
    return is_near_strokes & ((twins >= 2) | (is_large & (twins == 1)))


def _is_extreme(levels: Tensor) -> Tensor:
    return (levels == 0) | (levels == 1)


def _in_pixels(cells: Tensor, like: Tensor) -> Tensor:
    return interpolate(cells[None], scale_factor=_CELL)[0, :, : like.shape[1], : like.shape[2]]


def is_mosaic(levels: Tensor, removed: Tensor) -> bool:
    """Noise is unlike the image two pixels on; the colour filters of a raw file are not."""
    if removed.numel() < _MIN_VALUES or min(removed.shape[1:]) < 4:
        return False
    given, gone = (x[:, 1:, 1:] - (x[:, :-1, 1:] + x[:, 1:, :-1]) / 2 for x in (levels, removed))
    power = gone.square().mean()
    across, down = (given[..., 2:] * gone[..., :-2]).mean(), (given[:, 2:] * gone[:, :-2]).mean()
    return bool(power > _MIN_PATTERN**2 and min(across, down) > _MAX_REPETITION * power)


def about_points(points: Tensor, levels: Tensor, removed: Tensor) -> list[str]:
    """For the `points` [1, H, W] that went. Among dense impulses they are only the most obvious."""
    if not (count := int(points.count_nonzero())):
        return []
    advice = (
        "to keep stars, markers and thin lines, use --keep-points (in Python, keep_points=True)"
    )
    is_impulse = (_is_extreme(levels) & (removed.abs() > _MIN_STROKE)).any(0, keepdim=True)
    if (points | is_impulse).count_nonzero() > _MAX_POINT_SHARE * points.numel():
        return [f"took many isolated pixels for impulses; {advice}"]
    notice = f"took {count:,} isolated pixel{'s' * (count > 1)} for impulses; {advice}"
    return ["warning: " * (count >= _MIN_POINTS) + notice]


def about_rounding(mean: Tensor, span: float) -> list[str]:
    """For an integer image whose levels `mean` [C, H, W] run over `span` steps."""
    if span > _FEW_STEPS:
        return []
    values = span * mean
    if (values.round() - values).norm() <= _MAX_ROUNDING * values.norm():
        return []
    return [
        "warning: it has so few levels that rounding loses much of the result; give it as floats"
    ]


def about_mask(missing: Tensor) -> list[str]:
    share = missing.count_nonzero().item() / missing.numel()
    if share <= _MAX_MISSING:
        return []
    return [
        f"warning: {share:.0%} of the pixels are marked as missing, which leaves little to go on"
    ]
