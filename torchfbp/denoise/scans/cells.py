"""Maps with one value for each 8×8 cell of a page: cheap to hold, and wide filters are cheap."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d, pad

CELL = 8  # pixels a side; the shipped weights were trained on it
_STRIP_PIXELS = 2**20  # it only limits memory


def cell_count(pixels: int) -> int:
    """How many cells cover a side of this many pixels."""
    return -(-pixels // CELL)


def pad_to_multiple(maps: Tensor, multiple: int, mode: str = "replicate") -> Tensor:
    """Extend [B, C, H, W] below and to the right."""
    below, right = (-size % multiple for size in maps.shape[-2:])
    return pad(maps, (0, right, 0, below), mode) if below or right else maps


def by_strips(measure: Callable[[Tensor], Tensor], images: Tensor, overlap: int = 0) -> Tensor:
    """`measure`, from images to cells, a few rows at a time. It may look `overlap` cells far."""
    rows = max(_STRIP_PIXELS // (CELL * images.shape[-1]), 1)
    strips = []
    for top in range(0, cell_count(images.shape[-2]), rows):
        above = min(top, overlap)
        cells = measure(images[..., CELL * (top - above) : CELL * (top + rows + overlap), :])
        strips.append(cells[:, :, above : above + rows])
    return torch.cat(strips, 2)


def window_mean(cells: Tensor, radius: int) -> Tensor:
    """The mean over the cells within `radius` that lie on the page."""
    return _window_sum(cells, radius) / _window_sum(torch.ones_like(cells[:1, :1]), radius)


def _window_sum(cells: Tensor, radius: int) -> Tensor:
    for _ in range(2):
        running = pad(cells, (radius + 1, radius)).cumsum(-1)
        cells = (running[..., 2 * radius + 1 :] - running[..., : cells.shape[-1]]).mT
    return cells


def window_max(cells: Tensor, radius: int) -> Tensor:
    side = 2 * radius + 1
    return max_pool2d(max_pool2d(cells, (1, side), 1, (0, radius)), (side, 1), 1, (radius, 0))


def window_min(cells: Tensor, radius: int) -> Tensor:
    return -window_max(-cells, radius)


def window_closing(cells: Tensor, radius: int) -> Tensor:
    """The morphological closing: it fills what is dark and narrow, and keeps a shadow's edge."""
    return window_min(window_max(cells, radius), radius)


def enlarge(cells: Tensor, factor: int) -> Tensor:
    return interpolate(cells, scale_factor=factor, mode="bilinear")
