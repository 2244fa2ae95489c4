"""Finding marks on a page with thresholds and connected components, without any network.

This runs on the CPU, in NumPy. A grey page is uint8 [H, W], and a mask is bool [H, W].
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

Box = tuple[slice, slice]

_NOISE_BLOCK = 64  # the side in pixels of a block in which the grain is assumed uniform
_DEVIATIONS_PER_MEDIAN = 1.05  # σ over the median difference of two Gaussian samples


def mean_grey(page: Tensor) -> np.ndarray:
    """Average the channels of a page [C, H, W], so that yellow is as dark as blue."""
    if page.dtype != torch.uint8:
        page = page.detach().float().mul(255).round().byte()
    channels = page.cpu().numpy()
    if len(channels) == 1:
        return channels[0]
    return (channels.sum(0, np.uint16) // len(channels)).astype(np.uint8)


def halved(grey: np.ndarray) -> np.ndarray:
    """Downsample by averaging 2×2 blocks. An odd side is padded by repeating its edge."""
    grey = np.pad(grey, [(0, side % 2) for side in grey.shape], "edge")
    rows = np.add(grey[::2], grey[1::2], dtype=np.uint16)
    return ((rows[:, ::2] + rows[:, 1::2] + 2) // 4).astype(np.uint8)


def repeated(values: np.ndarray, factor: int, shape: tuple[int, ...]) -> np.ndarray:
    return values.repeat(factor, 1).repeat(factor, 0)[: shape[0], : shape[1]]


def dilated(values: np.ndarray, down: int, across: int | None = None) -> np.ndarray:
    """Apply a maximum filter with these radii. The window doubles at each pass."""
    radii = down, down if across is None else across
    values = np.pad(values, [(radius, radius) for radius in radii], "edge")
    for radius in radii:
        span = 1
        while step := min(span, 2 * radius + 1 - span):
            values, span = np.maximum(values[:-step], values[step:]), span + step
        values = values.T
    return values


def eroded(values: np.ndarray, down: int, across: int | None = None) -> np.ndarray:
    return ~dilated(~values, down, across)


def local_range(grey: np.ndarray, radius: int) -> np.ndarray:
    return dilated(grey, radius) - eroded(grey, radius)


def away_from_wide_areas(mask: np.ndarray) -> np.ndarray:
    """The pixels that are neither in nor beside a part of `mask` too wide to be a stroke."""
    return ~dilated(eroded(mask, 6), 8)


def black_top_hat(grey: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the depth below the background of marks up to 2·radius wide, and the background."""
    background = eroded(dilated(grey, radius), radius)
    return background - grey, background


def grain(grey: np.ndarray) -> np.ndarray:
    """The noise's standard deviation around each pixel, in whole grey levels."""
    padded = np.pad(grey, [(0, -side % _NOISE_BLOCK) for side in grey.shape], "symmetric")
    # Pixels two apart, since optics and compression make neighbours alike.
    differences = abs(padded[::4, ::4].astype(np.int16) - padded[::4, 2::4])
    side = _NOISE_BLOCK // 4
    blocks = differences.reshape(len(differences) // side, side, -1, side).swapaxes(1, 2)
    medians = np.median(blocks.reshape(*blocks.shape[:2], -1), 2)
    levels = np.round(_DEVIATIONS_PER_MEDIAN * medians).clip(max=255).astype(np.uint8)
    return repeated(levels, _NOISE_BLOCK, grey.shape)


def brightness(grey: np.ndarray) -> float:
    """The level of the page's lit paper, even if that is a small part of the picture."""
    return max(float(np.quantile(grey[::4, ::4], 0.97)), 1.0)


@dataclass(frozen=True)
class Shapes:
    """The connected components of a mask. Component i has the label i + 1."""

    labels: np.ndarray
    area: np.ndarray

    @classmethod
    def of(cls, mask: np.ndarray) -> "Shapes":
        from scipy import ndimage  # imported late, since that takes a tenth of a second

        labels, count = ndimage.label(mask, np.ones((3, 3)))
        area = np.bincount(labels[mask], minlength=count + 1)[1:]
        return cls(labels, area)

    @cached_property
    def boxes(self) -> list[Box]:
        from scipy import ndimage

        return ndimage.find_objects(self.labels) if len(self.area) else []

    @property
    def sides(self) -> np.ndarray:
        """The heights and the widths, [2, count]."""
        sides = [(rows.stop - rows.start, cols.stop - cols.start) for rows, cols in self.boxes]
        return np.array(sides, int).reshape(-1, 2).T

    @property
    def is_enclosed(self) -> np.ndarray:
        """Whether each component touches no margin."""
        return self.count(margin_of(self.labels.shape)) == 0

    def centres(self) -> np.ndarray:
        """The mean row and column of each component, [count, 2]."""
        pixels = np.flatnonzero(self.labels != 0)
        labels, coordinates = self.labels.ravel()[pixels], np.divmod(pixels, self.labels.shape[1])
        sums = [np.bincount(labels, at, len(self.area) + 1)[1:] for at in coordinates]
        return np.stack(sums, 1) / self.area[:, None]

    def count(self, mask: np.ndarray) -> np.ndarray:
        """How many pixels of each component are in `mask`."""
        return np.bincount(self.labels[mask], minlength=len(self.area) + 1)[1:]

    def mask(self, chosen: np.ndarray) -> np.ndarray:
        return np.append(False, chosen).take(self.labels)


def margin_of(shape: tuple[int, ...]) -> np.ndarray:
    """A mask of the outermost pixels."""
    margin = np.ones(shape, bool)
    margin[1:-1, 1:-1] = False
    return margin


def widened(box: Box, margin: int, shape: tuple[int, ...]) -> Box:
    rows, columns = (
        slice(max(side.start - margin, 0), min(side.stop + margin, length))
        for side, length in zip(box, shape)
    )
    return rows, columns


def scaled(box: Box, factor: int) -> Box:
    rows, columns = (slice(factor * side.start, factor * side.stop) for side in box)
    return rows, columns
