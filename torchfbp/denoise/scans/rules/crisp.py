"""Marks on a page that never was paper. A screenshot or a drawn PDF has no stain to remove."""

import numpy as np

from torchfbp.denoise.scans.rules import marks
from torchfbp.denoise.scans.rules.marks import Shapes

_LEAST_FLAT = 0.6  # the share of pixels that equal their neighbour; a sensor's grain leaves fewer
_STROKE_RADIUS, _LEAST_AREA = 4, 3  # in the page's own pixels, before it was enlarged
_LEAST_CONTRAST = 0.08  # of the ground
_LEAST_STEP = 0.6  # of a mark's depth, from one pixel to the next; show-through is softer
_LEAST_CRISP = 0.7  # the share of a mark's pixels
_PATTERN_RADIUS, _PATTERN_SHARE = 16, 0.15  # denser marks that the network removed are a pattern


def with_crisp_marks(grey: np.ndarray, white: np.ndarray, factor: int) -> np.ndarray:
    """The network's result, with each sharp mark of a page without grain kept, however pale.

    The page was enlarged `factor` times.
    """
    if min(grey.shape) <= factor or np.mean(grey[::8, 1:] == grey[::8, :-1]) < _LEAST_FLAT:
        return white
    from scipy.ndimage import uniform_filter

    depth, ground = marks.depth_below_ground(grey, _STROKE_RADIUS * factor)
    peak = marks.dilated(depth, 2 * factor)
    is_mark = (depth > peak // 2) & (depth > ground // round(1 / _LEAST_CONTRAST) + 4)
    removed = is_mark & ~marks.dilated(~white, 1)
    if not removed.any():
        return white
    is_crisp = marks.dilated(_steps(grey, factor), factor) >= np.float32(_LEAST_STEP) * peak
    sparse = 255 * removed[::factor, ::factor].view(np.uint8)
    is_pattern = uniform_filter(sparse, 2 * _PATTERN_RADIUS + 1) > 255 * _PATTERN_SHARE
    is_crisp &= ~marks.repeated(marks.dilated(is_pattern, _PATTERN_RADIUS), factor, grey.shape)
    shapes = Shapes.of(is_mark & white)
    is_kept = (shapes.count(removed) > 0) & (shapes.area >= _LEAST_AREA * factor**2)
    return white & ~shapes.mask(
        is_kept & (shapes.count(is_crisp & is_mark) > _LEAST_CRISP * shapes.area)
    )


def _steps(grey: np.ndarray, distance: int) -> np.ndarray:
    """The larger of the changes over `distance` pixels down and across."""
    padded = np.pad(grey, (0, distance), "edge").astype(np.int16)
    down, across = padded[distance:, :-distance], padded[:-distance, distance:]
    return np.maximum(abs(down - grey), abs(across - grey)).astype(np.uint8)
