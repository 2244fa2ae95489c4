"""Finding light text on a dark area, and telling it from the holes and cracks of dark paper."""

from typing import NamedTuple

import numpy as np

from torchfbp.denoise.scans.rules import marks
from torchfbp.denoise.scans.rules.marks import Shapes

_MIN_SLENDERNESS = 6  # of a letter: area over thickness², π for a disc and 4 for a square
_MIN_AREA = 8
_CONTRAST, _NOISE_SIGMAS = 0.14, 8  # of the page's brightness, and in units of the grain
_MIN_BACKGROUND = 0.25  # the fraction of the pixels in and around a word
_MAX_THICKNESS_RATIO = 1.8  # a stroke's greatest thickness over its mean one
_MIN_ASPECT = 0.35  # some letter of a word is this square; the page edges of a book are not


class Ground(NamedTuple):
    """The requirements that a light word must meet on one kind of background."""

    most_spread: float  # of the background's levels, over the word's contrast
    least_letters: int
    least_share: float  # of its light pixels, in letters; the rest are dots, or blots


ENCLOSED = Ground(0.3, 1, 0.3)
DOUBTFUL = Ground(0.3, 3, 0.3)  # a tabletop or lid at the margin, or a bold letter with holes
WRITTEN_ON = Ground(0.1, 3, 0.7)  # it is probably dark paper


def thresholds(grey: np.ndarray, area: np.ndarray, brightness: float, kind: Ground) -> np.ndarray:
    """Return a threshold between word and background around each light word in `area`, else 0."""
    levels, holes = np.zeros(grey.shape, np.uint8), Shapes.of(~area)
    perimeter = holes.count(marks.dilated(area, 1, 0)) + holes.count(marks.dilated(area, 0, 1))
    is_inside = holes.is_enclosed
    is_letter = is_inside & (holes.area >= _MIN_AREA)
    is_letter &= perimeter**2 > 4 * _MIN_SLENDERNESS * holes.area
    if not is_letter.any():
        return levels
    letters, inner, grain = holes.mask(is_letter), marks.eroded(area, 1), marks.grain(grey)
    sides = holes.sides
    gap = int(np.clip(np.median(sides.max(0)[is_letter]) / 3, 4, 20))
    words = Shapes.of(marks.dilated(letters, gap))
    is_squarish = sides.min(0) >= _MIN_ASPECT * sides.max(0)
    for number, box in enumerate(words.boxes, 1):
        word = words.labels[box] == number
        strokes, background = word & letters[box], grey[box][word & inner[box]]
        if len(background) < _MIN_BACKGROUND * np.count_nonzero(word):
            continue
        low, median, high = np.quantile(background, [0.1, 0.5, 0.85])
        contrast = np.quantile(grey[box][strokes], 0.8) - median
        min_contrast = max(_CONTRAST * brightness, _NOISE_SIGMAS * float(grain[box].min()))
        if contrast <= min_contrast or high - low >= kind.most_spread * contrast:
            continue
        inside = np.unique(holes.labels[box][word & ~area[box]]) - 1
        inside = inside[is_inside[inside]]
        own = inside[is_letter[inside]]
        if len(own) < kind.least_letters or not is_squarish[own].any():
            continue
        if holes.area[own].sum() < kind.least_share * holes.area[inside].sum():
            continue
        thickness = np.max(2 * holes.area[own] / perimeter[own])
        if marks.eroded(strokes, int(_MAX_THICKNESS_RATIO * thickness / 2) + 1).any():
            continue
        near = marks.widened(box, gap, grey.shape)
        zone = marks.dilated(words.labels[near] == number, gap)
        # Small holes, such as dots, belong to the word; the paper beside the panel does not.
        zone &= marks.eroded(marks.dilated(area[near], 8), 8) | letters[near]
        levels[near][zone] = median + 0.42 * contrast
    return levels
