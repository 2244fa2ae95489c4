"""Keeping the sharp marks of born-digital pages, such as screenshots, which have no stains."""

import numpy as np

from torchfbp.denoise.scans.rules import marks
from torchfbp.denoise.scans.rules.marks import Shapes

_MIN_FLAT = 0.6  # the fraction of pixels equal to their neighbour; sensor noise leaves fewer
_STROKE_RADIUS, _MIN_AREA = 4, 3  # in the page's own pixels, before it was enlarged
_MIN_CONTRAST = 0.08  # of the background's brightness
_MIN_STEP = 0.6  # of a mark's depth, from one pixel to the next; show-through is softer
_MIN_CRISP = 0.7  # the fraction of a mark's pixels that must be sharp
_PATTERN_RADIUS, _PATTERN_FRACTION = 16, 0.15  # denser marks that the network removed are a pattern


def with_crisp_marks(grey: np.ndarray, white: np.ndarray, factor: int) -> np.ndarray:
    """Restore every sharp mark, however pale, to the network's result if the page has no grain.

    The page was enlarged `factor` times.
    """
    if min(grey.shape) <= factor or np.mean(grey[::8, 1:] == grey[::8, :-1]) < _MIN_FLAT:
        return white
    from scipy.ndimage import uniform_filter

    depth, background = marks.black_top_hat(grey, _STROKE_RADIUS * factor)
    peak = marks.dilated(depth, 2 * factor)
    is_mark = (depth > peak // 2) & (depth > background // round(1 / _MIN_CONTRAST) + 4)
    removed = is_mark & ~marks.dilated(~white, 1)
    if not removed.any():
        return white
    is_crisp = marks.dilated(_gradient(grey, factor), factor) >= np.float32(_MIN_STEP) * peak
    sparse = 255 * removed[::factor, ::factor].view(np.uint8)
    is_pattern = uniform_filter(sparse, 2 * _PATTERN_RADIUS + 1) > 255 * _PATTERN_FRACTION
    is_crisp &= ~marks.repeated(marks.dilated(is_pattern, _PATTERN_RADIUS), factor, grey.shape)
    shapes = Shapes.of(is_mark & white)
    is_kept = (shapes.count(removed) > 0) & (shapes.area >= _MIN_AREA * factor**2)
    is_kept &= shapes.count(is_crisp & is_mark) > _MIN_CRISP * shapes.area
    return white & ~shapes.mask(is_kept)


def _gradient(grey: np.ndarray, distance: int) -> np.ndarray:
    """The larger of the changes over `distance` pixels down and across."""
    padded = np.pad(grey, (0, distance), "edge").astype(np.int16)
    down, across = padded[distance:, :-distance], padded[:-distance, distance:]
    return np.maximum(abs(down - grey), abs(across - grey)).astype(np.uint8)
