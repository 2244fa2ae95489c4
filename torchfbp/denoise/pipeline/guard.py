"""Checking a cleaned page for lost writing, with a local threshold and no network."""

import numpy as np
from PIL import Image, ImageDraw

from torchfbp.denoise.scans.rules import marks
from torchfbp.denoise.scans.rules.marks import Box, Shapes

_HALVE_FROM = 1500  # pixels of the longer side; a smaller page may have strokes of one pixel
_STROKE_RADIUS = 5
_MIN_CONTRAST, _NOISE_SIGMAS = 0.09, 6  # a mark's minimum depth: of the brightness, and in noise σ
_DENSE_FLIPS = 0.12  # the fraction of the paper's 2×2 blocks that hold a flip
_MIN_LETTER, _MIN_LETTER_AREA = 5, 9  # in pixels, the first along its longer side
_MIN_WORD = 13  # the sum of its letters' lengths; a lone digit at 300 dpi has 15
_WORD_GAP = 6
_MIN_BLOT = 12  # the radius of a dark area that should not turn white unnoticed
_TEXTURE_RANGE = 20  # the range of grey levels within a few pixels that counts as texture
_MAX_LISTED_BOXES = 3


def lost_marks(grey: np.ndarray, white: np.ndarray, is_two_level: bool = False) -> list[Box]:
    """Return boxes where a grey page has text-like marks, dark or light, but `white` is blank.

    The largest box comes first. Blank means of one colour, so writing under black is lost too.
    """
    # Halving also turns flipped pixels into grain, which has a level that can be measured.
    scale = 2 if is_two_level or max(grey.shape) >= _HALVE_FROM else 1
    has_edge = marks.dilated(white, scale + 1) & marks.dilated(~white, scale + 1)
    has_edge, white = has_edge[::scale, ::scale], white[::scale, ::scale]
    shape, grey = grey.shape, marks.halved(grey) if scale == 2 else _smoothed(grey)
    min_depth = np.maximum(_NOISE_SIGMAS * marks.grain(grey).astype(np.int16), _min_depth(grey))
    shortest = _MIN_WORD
    if is_two_level:
        # One flip among 2×2 pixels has a quarter of the contrast; dense flips often put two there.
        is_dense = np.mean(grey[white] < 0.85 * grey.max()) > _DENSE_FLIPS if white.any() else False
        min_depth = np.maximum(min_depth, int((0.6 if is_dense else 0.35) * np.ptp(grey)))
        shortest *= 2 if is_dense else 1
    # The gaps between kept letters are marks too, of the other colour, and further from an edge.
    near_edge = marks.dilated(has_edge, _STROKE_RADIUS)
    lost = _lost_letters(grey, min_depth, has_edge | (near_edge & ~white), shortest)
    lost |= _lost_letters(~grey, min_depth, has_edge | (near_edge & white), shortest)
    lost |= _whitened_blots(grey, white)
    regions = Shapes.of(marks.dilated(lost, _WORD_GAP, 2 * _WORD_GAP))
    boxes = [marks.scaled(regions.boxes[index], scale) for index in np.argsort(-regions.area)]
    return [marks.widened(box, 0, shape) for box in boxes]


def _smoothed(grey: np.ndarray) -> np.ndarray:
    """Apply a 2×2 mean filter, keeping the size."""
    grey = np.pad(grey, (0, 1), "edge")
    rows = np.add(grey[1:], grey[:-1], dtype=np.uint16)
    return ((rows[:, 1:] + rows[:, :-1] + 2) // 4).astype(np.uint8)


def _min_depth(grey: np.ndarray) -> np.ndarray:
    """The minimum depth of a mark: lower in shadow, but above the grain of a dark tabletop."""
    around = np.maximum(marks.dilated(grey, _STROKE_RADIUS), np.uint8(0.7 * marks.brightness(grey)))
    return around // round(1 / _MIN_CONTRAST) + 2


def _lost_letters(
    grey: np.ndarray, min_depth: np.ndarray, has_edge: np.ndarray, shortest: int
) -> np.ndarray:
    depth, _ = marks.black_top_hat(grey, _STROKE_RADIUS)
    is_mark = (depth > min_depth) & (depth > marks.dilated(depth, 2) // 2)
    if not (is_mark & ~has_edge).any():
        return is_mark & ~has_edge
    letters = Shapes.of(is_mark)
    length = letters.sides.max(0, initial=0)
    is_lost = (letters.count(is_mark & has_edge) < 0.1 * letters.area) & (length >= _MIN_LETTER)
    lost = letters.mask(is_lost & (letters.area >= _MIN_LETTER_AREA))
    words = Shapes.of(marks.dilated(lost, _WORD_GAP))
    word_of_letter = np.zeros(len(length) + 1, int)
    word_of_letter[letters.labels[lost]] = words.labels[lost]
    lengths = np.bincount(word_of_letter[1:], length, len(words.area) + 1)[1:]
    return lost & words.mask(lengths >= shortest)


def _whitened_blots(grey: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Find wide dark areas that touch no margin, such as photographs, and that came out white."""
    is_dark = grey < 0.45 * marks.brightness(grey)
    core = marks.eroded(is_dark & white, _MIN_BLOT)
    if not core.any():
        return core
    areas = Shapes.of(is_dark)
    # A flat background whose writing was kept, such as a coloured cell, has lost nothing.
    is_textured = marks.local_range(grey, 4) > _TEXTURE_RANGE
    is_flat = areas.count(core & is_textured) < 0.1 * areas.count(core)
    is_background = is_flat & (areas.count(~white) > 0)
    return marks.dilated(core & areas.mask(areas.is_enclosed & ~is_background), _MIN_BLOT)


def describe(regions: list[Box]) -> str:
    listed = [
        f"x {columns.start}–{columns.stop}, y {rows.start}–{rows.stop}"
        for rows, columns in regions[:_MAX_LISTED_BOXES]
    ]
    if len(regions) > len(listed):
        listed.append(f"and {len(regions) - len(listed)} more")
    return (
        f"marks that may be writing were removed at {'; '.join(listed)} (in the input's pixels). "
        "--removed shows them, and --strength 0.3 keeps more"
    )


def removed_picture(
    page: np.ndarray, white: np.ndarray, regions: list[Box], is_two_level: bool
) -> Image.Image:
    """Draw the page [C, H, W] without the ink that was kept, with a red frame round each region.

    Pixels that turned from light to black are blue, on a page that was black and white.
    """
    picture = np.repeat(page.transpose(1, 2, 0), 3 // len(page), 2)
    kept = ~white if is_two_level else marks.dilated(~white, 1)
    added = kept & (picture[..., 1] > 127)
    picture[kept] = 255
    if is_two_level:
        picture[added] = 0, 110, 255
    image = Image.fromarray(picture)
    for rows, columns in regions:
        corners = columns.start, rows.start, columns.stop - 1, rows.stop - 1
        ImageDraw.Draw(image).rectangle(corners, outline="red", width=max(image.size) // 1000 + 1)
    return image
