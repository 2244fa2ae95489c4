"""Looking at what the photo model removed, for signs that it was not noise."""

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from torchfbp.denoise.photos.filters import window_sum

_CELL = 16
_POINT_PER_MEAN, _MIN_POINT = 12, 0.1  # of the mean change around it; of the range
_MIN_POINTS, _MAX_POINT_SHARE = 5, 0.02  # fewer are no field of stars, and more are plainly noise
_MAX_REPETITION, _MIN_PATTERN, _MIN_VALUES = 0.25, 2 / 255, 1024
_MAX_MISSING = 0.85  # the most that training has shown the network
_FEW_STEPS, _MAX_ROUNDING = 32, 0.1  # the latter is a share of the values above black


def removed_points(removed: Tensor, unknown: Tensor) -> Tensor:
    """Mark the pixels [1, H, W] whose change [C, H, W] stands far out from that around them."""
    size = removed.abs().amax(0)[None, None]
    around = max_pool2d(avg_pool2d(size, _CELL, ceil_mode=True), 3, 1, 1)
    around = interpolate(around, scale_factor=_CELL)[..., : size.shape[2], : size.shape[3]]
    is_point = (size > (_POINT_PER_MEAN * around).clamp(min=_MIN_POINT))[0]
    return is_point & (window_sum(unknown.float()) == 0)  # beside a hole, nothing is isolated


def is_mosaic(levels: Tensor, removed: Tensor) -> bool:
    """Noise is unlike the image two pixels on; the colour filters of a raw file are not."""
    if removed.numel() < _MIN_VALUES or min(removed.shape[1:]) < 4:
        return False
    given, gone = (x[:, 1:, 1:] - (x[:, :-1, 1:] + x[:, 1:, :-1]) / 2 for x in (levels, removed))
    power = gone.square().mean()
    across, down = (given[..., 2:] * gone[..., :-2]).mean(), (given[:, 2:] * gone[:, :-2]).mean()
    return bool(power > _MIN_PATTERN**2 and min(across, down) > _MAX_REPETITION * power)


def about_points(count: int, pixels: int) -> list[str]:
    if not count:
        return []
    notice = (
        f"took {count:,} isolated point{'s' * (count > 1)} for impulses; to keep stars, markers "
        "and the like, use --keep-points (in Python, keep_points=True)"
    )
    return ["warning: " * (_MIN_POINTS <= count <= _MAX_POINT_SHARE * pixels) + notice]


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
