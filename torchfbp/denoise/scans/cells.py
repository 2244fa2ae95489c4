"""Maps with one value per 8×8 cell of a page, which are cheap to store and to filter widely."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d, pad

CELL = 8  # pixels per side; the shipped weights were trained on it
_STRIP_PIXELS = 2**20  # it only limits memory


def cell_count(pixels: int) -> int:
    """How many cells cover a side of this many pixels."""
    return -(-pixels // CELL)


def pad_to_multiple(maps: Tensor, multiple: int, mode: str = "replicate") -> Tensor:
    """Pad [B, C, H, W] below and to the right, until H and W are multiples of `multiple`."""
    below, right = (-size % multiple for size in maps.shape[-2:])
    return pad(maps, (0, right, 0, below), mode) if below or right else maps


def by_strips(measure: Callable[[Tensor], Tensor], images: Tensor, overlap: int = 0) -> Tensor:
    """Apply `measure`, from images to cells, in strips of rows that overlap by `overlap` cells."""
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


def upper_quantile(cells: Tensor, fraction: float) -> Tensor:
    """Return the value [B, 1, 1, 1] that this fraction of each page's cells exceeds."""
    values = cells.flatten(1)
    rank = max(round((1 - fraction) * values.shape[1]), 1)
    # Not kthvalue, which may be refused on CUDA in deterministic mode.
    return values.sort(1).values[:, rank - 1].view(-1, 1, 1, 1)


def enlarge(cells: Tensor, factor: int) -> Tensor:
    return interpolate(cells, scale_factor=factor, mode="bilinear")
