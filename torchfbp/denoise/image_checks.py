"""Signs that an image is not what its caller takes it for. Each input is valid, so none raises."""

import torch
from torch import Tensor

from torchfbp._core.syncing import value_range
from torchfbp.errors import warn
from torchfbp.io.levels import MIN_CONTRAST

LOOK_NOISY = "look noisy themselves; is this the wrong folder, or are two swapped?"
_MIN_SIDE = 16  # of a picture, for telling it from a small batch of narrow ones
_MAX_SPECKS = 0.005  # of a clean image's pixels; flips at a rate of 1 to 40 % leave more


def warn_if_channels_last(name: str, shape: tuple[int, ...]) -> None:
    """[H, W, C], as from NumPy or PIL, is also a valid batch of images C pixels wide."""
    if len(shape) == 3 and shape[2] in (1, 3, 4) and min(shape[:2]) >= _MIN_SIDE:
        warn(
            f"{name} {list(shape)} is read as {shape[0]} images {shape[2]} pixels wide; one image "
            "is [H, W], or [1, 3, H, W] in colour",
            UserWarning,
        )


def warn_if_split_erases(levels: Tensor, threshold: float = 0.5) -> None:
    """Warn if levels from 0 to 1 show something, yet all lie on one side of the threshold."""
    low, high = value_range(levels) or (0, 0)
    if (high <= threshold or low > threshold) and high - low > MIN_CONTRAST * abs(high):
        # It has no name or number, so that a large dataset warns once.
        warn(
            "an image is lost when split into black and white, since all of it lies on one side "
            "of the threshold; split it yourself, as in `mask > 0`",
            UserWarning,
        )


def warn_if_white_hides(opacity: Tensor, on_white: Tensor) -> None:
    """Warn if a shape in the alpha channel left no mark. Both run from 0 to 1."""
    if opacity.min() < 0.5 < opacity.max() and on_white.min() > 0.5:
        warn("a pale image is lost when laid on white; give its alpha channel alone", UserWarning)


def looks_noisy(clean: Tensor, noisy: Tensor | None = None) -> bool:
    """Whether maps [..., H, W] that should be clean are speckled, and more so than `noisy`.

    Edges would not tell: the truth often has more of them than a smooth prediction.
    """
    if min(clean.shape[-2:]) < _MIN_SIDE:
        return False
    return _specks(clean) > _MAX_SPECKS + (0 if noisy is None else 2 * _specks(noisy))


def _specks(maps: Tensor) -> float:
    """The share of the pixels that differ from all eight neighbours."""
    windows = maps.unfold(-2, 3, 1).unfold(-2, 3, 1)
    centre = windows[..., 1, 1]
    is_alone = torch.ones_like(centre, dtype=torch.bool)
    for row, column in (divmod(place, 3) for place in range(9) if place != 4):
        is_alone &= windows[..., row, column] != centre
    return int(is_alone.count_nonzero()) / is_alone.numel()
