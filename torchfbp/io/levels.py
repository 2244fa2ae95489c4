"""Deciding whether an image is black and white."""

import numpy as np
from PIL import Image

from torchfbp.io.samples import as_bytes

_MAX_LABELS = 8  # an image with more levels is treated as a picture
_MAX_LABEL = 31  # class numbers are small; brighter levels are shades
MIN_CONTRAST = 1 / 8  # of the brightest level: less is the grain of a blank page
_ROUNDING = 3  # bright levels this close together are one shade of paper
_BLOCK = 8  # JPEG's ringing stays within blocks of this size
_RINGING = 0.36  # of the contrast: a pixel further than this from both levels is a stray
_FLAT_ERROR = 8  # grey levels by which compression may move a block that holds no edge
_STRAYS_PER_EDGE = 0.06  # JPEG has fewer from a quality of 30 up, and smooth text 0.15 or more
_SHADE = 0.25  # of the contrast: ringing alternates, so no 2×2 pixels all lie this far off
_TINT = 40  # levels by which the differences between a grey JPEG's channels may vary


def split(grey: np.ndarray, threshold: float | None) -> tuple[np.ndarray, float | None]:
    """Return the mask of white pixels, and the threshold if one was needed. See `read_pages`."""
    white = _exactly_two_levels(grey)
    if white is not None:
        return white, None
    if threshold is None:
        low, high = float(grey.min()), float(grey.max())
        one_sided = (high <= 127 or low > 127) and high - low > MIN_CONTRAST * high
        threshold = (low + high) / 2 if one_sided else 127
        if high > _MAX_LABELS:  # an "ignore" label would be all that is left white
            _refuse_labels(_histogram(as_bytes(grey)))
    return grey > threshold, threshold


def two_levels(grey: np.ndarray, colours: np.ndarray | None = None) -> np.ndarray | None:
    """Return the mask of white pixels if the image is two-level apart from ringing, or else None.

    One mark in a third shade or colour, however small a part of the page, makes it None.
    """
    pixels = as_bytes(grey)
    counts = _histogram(pixels)
    levels = np.flatnonzero(counts)
    if len(levels) > 1 and levels[0] > 127 and levels[-1] - levels[0] <= _ROUNDING:
        return None
    _refuse_labels(counts)
    if len(levels) > 2:
        return None if _has_tints(colours) else _two_levels_under_ringing(pixels, counts)
    white = _exactly_two_levels(grey)
    if white is None or colours is None:
        return white
    # Two different colours may have the same grey level.
    return None if any(_has_tints(colours[mask]) for mask in (white, ~white)) else white


def _has_tints(colours: np.ndarray | None) -> bool:
    if colours is None or not colours.size:
        return False
    green = colours[..., 1].astype(np.int16)
    return any(np.ptp(colours[..., channel] - green) > _TINT for channel in (0, 2))


def _histogram(pixels: np.ndarray) -> np.ndarray:
    return np.array(Image.fromarray(pixels).histogram())  # numpy would copy them to 64 bits


def _exactly_two_levels(grey: np.ndarray) -> np.ndarray | None:
    low, high = grey.min(), grey.max()
    if low == high:
        return (grey > 127) | (grey == 1)  # a lone level of 1 is a mask stored as 0 and 1
    white = grey == high
    return white if np.count_nonzero(white) + np.count_nonzero(grey == low) == grey.size else None


def _refuse_labels(counts: np.ndarray) -> None:
    """A mask of class numbers has no black and white: any split would merge its classes."""
    levels = np.flatnonzero(counts)
    if not 3 <= len(levels) <= _MAX_LABELS:
        return
    # Dark ink of two shades on white paper differs from such a mask in being mostly white.
    mostly_dark = counts[levels[-1]] < counts.sum() / 2
    if levels[-2] <= (_MAX_LABEL if mostly_dark else _MAX_LABELS):
        raise ValueError(
            f"it is a mask of {len(levels)} labels ({', '.join(map(str, levels))}), not a picture "
            "in black and white; a threshold says which labels are white: 0 for all but label 0. "
            "`torchfbp denoise --model labels` keeps them all"
        )


def _two_levels_under_ringing(pixels: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Return the white pixels, or None unless strays are few and blocks without edges are flat."""
    black, white = _two_medians(counts)
    distance = np.minimum(abs(np.arange(256) - black), abs(np.arange(256) - white))
    strays = counts[distance > _RINGING * (white - black)].sum()
    is_white = pixels > (black + white) / 2
    edges = np.count_nonzero(is_white[1:] != is_white[:-1])
    edges += np.count_nonzero(is_white[:, 1:] != is_white[:, :-1])
    if white - black <= 4 * _FLAT_ERROR or strays > _STRAYS_PER_EDGE * edges:
        return None
    some_white, some_black = (_dilated(_any_in_block(mask)) for mask in (is_white, ~is_white))
    near_edge = some_white & some_black
    uneven = _any_in_block((distance > _FLAT_ERROR)[pixels]) & ~near_edge
    shaded = (distance > _SHADE * (white - black))[pixels]
    shaded = shaded[1:] & shaded[:-1]
    shaded = _any_in_block(shaded[:, 1:] & shaded[:, :-1]) if min(pixels.shape) > 1 else uneven
    return None if _has_run(uneven, 3) or _has_run(shaded, 2) else is_white


def _has_run(blocks: np.ndarray, length: int) -> bool:
    """Whether `length` (two or three) of the marked blocks are 4-connected."""
    padded = np.pad(blocks, 1).astype(np.uint8)
    neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return bool((neighbours[blocks] >= length - 1).any())


def _two_medians(counts: np.ndarray) -> tuple[int, int]:
    """The median levels of the dark and the light pixels, either side of the midrange."""
    levels = np.flatnonzero(counts)
    cut = (levels[0] + levels[-1]) // 2 + 1
    below, cumulative = counts[:cut].sum(), counts.cumsum()
    black, white = np.searchsorted(cumulative, [below / 2, (below + cumulative[-1]) / 2])
    return int(black), int(white)


def _any_in_block(mask: np.ndarray) -> np.ndarray:
    padded = np.pad(mask, [(0, -side % _BLOCK) for side in mask.shape])
    rows = np.logical_or.reduce(padded.reshape(-1, _BLOCK, padded.shape[1]), 1)
    return np.logical_or.reduce(rows.reshape(len(rows), -1, _BLOCK), 2)


def _dilated(blocks: np.ndarray) -> np.ndarray:
    """Dilate by one block, since a cropped or rotated JPEG may have its block grid anywhere."""
    padded = np.pad(blocks, 1)
    rows = padded[:-2] | padded[1:-1] | padded[2:]
    return rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]
