"""Grey levels, and deciding whether an image is black and white."""

import numpy as np
from PIL import Image

DEEP_MODES = ("I", "F", "I;16", "I;16B", "I;16L", "I;16N")

_MOST_LABELS = 8  # an image with more levels is taken for a picture
_LARGEST_LABEL = 31  # class numbers are small; brighter levels are shades
_LEAST_CONTRAST = 1 / 8  # of the brightest level: less is the grain of a blank page
_ROUNDING = 3  # bright levels this close together are one shade of paper
_BLOCK = 8  # JPEG's ringing stays within blocks of this size
_RINGING = 0.36  # of the contrast: a pixel further than this from both levels is a stray
_FLAT_ERROR = 8  # grey levels by which compression may move a block that holds no edge
_STRAYS_PER_EDGE = 0.06  # JPEG has fewer from a quality of 30 up, and smooth type 0.15 or more
_UNEVEN_PER_EDGE = 0.01  # blocks without an edge that are not flat; more means shading


def grey_levels(image: Image.Image) -> np.ndarray:
    """Brightness on a scale of 0 to 255, composited on white."""
    if image.mode in DEEP_MODES:  # convert("L") would clip these
        values = np.array(image, dtype=np.float32)
        low, high = min(values.min(), 0), values.max()
        if not np.isfinite(high - low):
            raise ValueError("it holds NaN or infinite pixels")
        scales = (65535,) if image.mode.startswith("I;16") else (1, 255, 65535)
        values -= low
        values *= 255 / next((s for s in scales if high - low <= s), high - low)
        if "transparency" in image.info:
            values[np.asarray(image) == image.info["transparency"]] = 255
        return values
    if image.mode == "LAB":
        return np.asarray(image.getchannel("L"))
    if not image.has_transparency_data:
        return np.asarray(image.convert("L"))
    grey, alpha = (
        (image if image.mode in ("LA", "RGBA") else image.convert("RGBA")).convert("LA").split()
    )
    return np.asarray(Image.composite(grey, Image.new("L", image.size, 255), alpha))


def as_bytes(grey: np.ndarray) -> np.ndarray:
    """Levels as uint8. Deep ones are brightened first, as 12 bits are often stored in 16."""
    if grey.dtype == np.uint8:
        return grey
    brightest = grey.max()
    scaled = grey * (255 / brightest if grey.min() < brightest else 1)
    return scaled.round(out=scaled).astype(np.uint8)


def split(grey: np.ndarray, threshold: float | None) -> tuple[np.ndarray, float | None]:
    """Which pixels are white, and the threshold if one was needed. See `read_pages`."""
    white = _exactly_two_levels(grey)
    if white is not None:
        return white, None
    if threshold is None:
        low, high = float(grey.min()), float(grey.max())
        one_sided = (high <= 127 or low > 127) and high - low > _LEAST_CONTRAST * high
        threshold = (low + high) / 2 if one_sided else 127
        if high > _MOST_LABELS:  # an "ignore" label would be all that is left white
            _refuse_labels(_histogram(as_bytes(grey)))
    return grey > threshold, threshold


def two_levels(grey: np.ndarray) -> np.ndarray | None:
    """Which pixels are white if the image is two-level apart from ringing, or else None."""
    pixels = as_bytes(grey)
    counts = _histogram(pixels)
    levels = np.flatnonzero(counts)
    if len(levels) > 1 and levels[0] > 127 and levels[-1] - levels[0] <= _ROUNDING:
        return None
    _refuse_labels(counts)
    return _exactly_two_levels(grey) if len(levels) <= 2 else _under_ringing(pixels, counts)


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
    if not 3 <= len(levels) <= _MOST_LABELS:
        return
    # Dark ink of two shades on white paper differs from that in being mostly white.
    mostly_dark = counts[levels[-1]] < counts.sum() / 2
    if levels[-2] <= (_LARGEST_LABEL if mostly_dark else _MOST_LABELS):
        raise ValueError(
            f"it is a mask of {len(levels)} labels ({', '.join(map(str, levels))}), not a picture "
            "in black and white; a threshold says which labels are white: 0 for all but label 0"
        )


def _under_ringing(pixels: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Ringing leaves few pixels far from both levels, and leaves blocks without an edge flat."""
    black, white = _two_medians(counts)
    distance = np.minimum(abs(np.arange(256) - black), abs(np.arange(256) - white))
    strays = counts[distance > _RINGING * (white - black)].sum()
    is_white = pixels > (black + white) / 2
    edges = np.count_nonzero(is_white[1:] != is_white[:-1])
    edges += np.count_nonzero(is_white[:, 1:] != is_white[:, :-1])
    if white - black <= 4 * _FLAT_ERROR or strays > _STRAYS_PER_EDGE * edges:
        return None
    some_white, some_black = (_widened(_any_in_block(mask)) for mask in (is_white, ~is_white))
    near_edge = some_white & some_black
    uneven = _any_in_block((distance > _FLAT_ERROR)[pixels]) & ~near_edge
    return is_white if uneven.sum() <= _UNEVEN_PER_EDGE * near_edge.sum() else None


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


def _widened(blocks: np.ndarray) -> np.ndarray:
    """With their neighbours, since a cropped or turned JPEG has its blocks anywhere."""
    padded = np.pad(blocks, 1)
    rows = padded[:-2] | padded[1:-1] | padded[2:]
    return rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:]
