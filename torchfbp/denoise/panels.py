"""Dark panels: the ground of light type, and solid shapes such as a redaction or a chart's bars.

The network sees too little of a wide dark area to tell it from a shadow or a margin, and makes it
white. What tells them apart is the whole shape: a panel is even, has a sharp edge, and either
carries light letters or touches no margin. One that has dark writing or several tones is outlined.
"""

from collections.abc import Iterator

import numpy as np

from torchfbp.denoise import marks
from torchfbp.denoise.light_words import AT_MARGIN, ENCLOSED, WRITTEN_ON, around_light_words
from torchfbp.denoise.marks import Box, Shapes

# Panels are found at half of the resolution, and the lengths here are in those pixels.
_LEVELS = 0.86, 0.75, 0.63, 0.5, 0.36, 0.22  # at which the page is split, of its brightness
_LEAST_CORE = 30  # pixels that are at least 2 from the panel's edge
_WIDE = 12  # the radius from which an irregular shape is too wide to leave to the network
_LEAST_REGULARITY = 0.9  # see `_is_regular`
_SOLID_CONTRAST, _BLACK_CONTRAST = 0.3, 0.65  # against the paper around it
_MOST_SPREAD = 0.2  # of the contrast, between the first and last deciles of a ground
_VISIBLE_STEP = 45  # grey levels above a panel from which a pixel is white
_LEAST_STEP = 14  # grey levels between two tones of a diagram
_LEAST_LETTERED = 0.05  # the share of an area around light words, from which all of it is a panel
_MOST_WRITING = 0.004  # the share of dark marks from which a dark area is paper that is written on


def with_panels(grey: np.ndarray, white: np.ndarray) -> np.ndarray:
    """The network's result `white` for a grey page, with panels black and their letters white."""
    half, ink = marks.halved(grey), ~white[::2, ::2]
    brightness, widest = marks.brightness(half), marks.dilated(half, 2)
    # For each pixel, the level below which it is black; 0 where the network's answer stands.
    solid, lettered, outline = (np.zeros_like(half) for _ in range(3))
    for level in _LEVELS:
        cut = int(level * brightness)
        for box, area in _areas(half < cut, widest < cut):
            at_margin = (area & marks.margin_of(area.shape)).any()
            words = around_light_words(
                half[box], area, brightness, AT_MARGIN if at_margin else ENCLOSED
            )
            if not words.any():
                continue
            writing = _dark_marks(half[box], area, ink[box])
            free = ~marks.dilated(writing, 4)
            if _is_written_on(area, writing):
                words = around_light_words(half[box], area, brightness, WRITTEN_ON)
            elif np.count_nonzero(words) > _LEAST_LETTERED * np.count_nonzero(area):
                limit = _limit_of_solid(half[box], area, True, brightness)
                solid[box][free & marks.dilated(area, 1) & (solid[box] == 0)] = limit
            np.copyto(lettered[box], words, where=free & (lettered[box] == 0))
        # Without thin lines, a chart's bars are not joined by its axis.
        thick, is_open = marks.dilated(widest < cut, 2), ~ink & (solid == 0) & (lettered == 0)
        for box, area in _areas(thick, (widest < cut) & is_open, is_enclosed=True):
            writing = _dark_marks(half[box], area, ink[box])
            limit = _limit_of_solid(half[box], area, False, brightness)
            if limit and not _is_written_on(area, writing):
                free = marks.dilated(area, 1) & ~marks.dilated(writing, 4)
                solid[box][free & (solid[box] == 0)] = limit
            else:
                outline[box][_outline_of_diagram(half[box], area, ink[box])] = 255
    limits = np.where(lettered > 0, lettered, np.maximum(solid, outline))
    if not limits.any():
        return white
    is_light = grey >= marks.repeated(limits, 2, grey.shape)
    # A wide light field may hold pale writing, so only strokes are made white.
    is_stroke = ~marks.dilated(marks.eroded(is_light, 6), 8)
    is_inside = (lettered > 0) | (marks.eroded(marks.dilated(solid > 0, 3), 6) & (solid > 0))
    return is_light & (white | (is_stroke & marks.repeated(is_inside, 2, grey.shape)))


def _areas(
    mask: np.ndarray, core: np.ndarray, is_enclosed: bool = False
) -> Iterator[tuple[Box, np.ndarray]]:
    """The parts of `mask` that hold enough of `core`: a box around each, and its pixels in that."""
    if np.count_nonzero(core) < _LEAST_CORE:
        return
    areas = Shapes.of(mask)
    for index in np.flatnonzero(areas.count(core) >= _LEAST_CORE):
        if not (is_enclosed and _touches_edge(areas.boxes[index], mask.shape)):
            box = marks.widened(areas.boxes[index], 5, mask.shape)
            yield box, areas.labels[box] == index + 1


def _is_written_on(area: np.ndarray, writing: np.ndarray) -> bool:
    return bool(np.count_nonzero(writing) > _MOST_WRITING * np.count_nonzero(area))


def _outline_of_diagram(grey: np.ndarray, area: np.ndarray, ink: np.ndarray) -> np.ndarray:
    """The edges in and around a wide area of flat tones, which black would run together."""
    nothing, beside_ink = np.zeros_like(area), marks.dilated(ink, 2)
    is_empty_box = _is_box(area) and not (ink & marks.eroded(area, 3)).any()
    if not (is_empty_box or (marks.eroded(area, 2 * _WIDE).any() and _is_regular(area))):
        return nothing
    lightest, darkest = marks.dilated(grey, 1), marks.eroded(grey, 1)
    steps = lightest - darkest
    is_edge = steps > _LEAST_STEP + min(4 * int(marks.grain(grey).min()), _LEAST_STEP)
    border = area & ~marks.eroded(area, 1)
    if np.mean(is_edge[border]) < 0.9 or np.mean((is_edge & ~beside_ink)[area]) > 0.15:
        return nothing
    is_darker = grey - darkest <= steps // 2
    edges = Shapes.of(is_edge & is_darker & marks.dilated(area, 1) & ~marks.dilated(ink, 1))
    return edges.mask(edges.sides.max(0, initial=0) >= _WIDE)


def _touches_edge(box: Box, shape: tuple[int, ...]) -> bool:
    return any(side.start == 0 or side.stop == length for side, length in zip(box, shape))


def _limit_of_solid(
    grey: np.ndarray, area: np.ndarray, has_letters: bool, brightness: float
) -> int:
    """The level between a dark area and the paper around it, or 0 if the area is no panel."""
    low, ground, high = np.quantile(grey[marks.eroded(area, 2)], [0.1, 0.5, 0.9])
    outside = marks.dilated(area, 3) & ~marks.dilated(area, 2)
    paper = float(np.median(grey[outside])) if outside.any() else brightness
    contrast = paper - ground
    is_even = high - low < _MOST_SPREAD * contrast
    # Close above the ground, so that faint light marks on it show too.
    limit = int(ground + min(0.4 * contrast, max(_VISIBLE_STEP, 3 * (high - low))))
    if has_letters and is_even:
        return limit
    is_dark = contrast > (_SOLID_CONTRAST if is_even else _BLACK_CONTRAST) * paper
    is_shaped = marks.eroded(area, _WIDE).any() or (is_even and _is_box(area))
    return limit if is_dark and is_shaped and _is_sharp(grey, area, contrast) else 0


def _is_sharp(grey: np.ndarray, area: np.ndarray, contrast: float) -> bool:
    edge = area & ~marks.eroded(area, 1)
    steps = (marks.dilated(grey, 2) - marks.eroded(grey, 2))[edge]
    return bool(not steps.size or np.quantile(steps, 0.25) > 0.65 * contrast)


def _is_box(area: np.ndarray) -> bool:
    return bool(np.count_nonzero(area) > 0.9 * area.any(0).sum() * area.any(1).sum())


def _is_regular(area: np.ndarray) -> bool:
    """Its area over that of the ellipse of its moments is 0.95 for a box, and less for a blot."""
    places = np.nonzero(area)
    ellipse = 4 * np.pi * np.sqrt(np.linalg.det(np.cov(places)))
    return bool(len(places[0]) > _LEAST_REGULARITY * ellipse)


def _dark_marks(grey: np.ndarray, area: np.ndarray, ink: np.ndarray) -> np.ndarray:
    """Ink inside the area that is darker than the area itself, and that black would hide."""
    # Light letters are taken out first, or the gaps between them would be dark marks.
    level = np.uint8(np.median(grey[area]))
    depth, ground = marks.depth_below_ground(np.minimum(grey, level + (255 - level) // 32), 8)
    is_light = ~area | (grey > level + (255 - level) // 4)  # sharpening leaves a dark rim there
    return ink & ~marks.dilated(is_light, 3) & (depth > ground // 6 + 14)
