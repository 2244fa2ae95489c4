"""Dark panels: the ground of light type, and solid shapes such as a redaction or a chart's bars.

The network sees too little of a wide dark area to tell it from a shadow or a margin, and makes it
white. What tells them apart is the whole shape: a panel is even, has a sharp edge, and either
carries light letters or touches no margin. One that has dark writing or several tones is outlined.
"""

from collections.abc import Iterator

import numpy as np

from torchfbp.denoise.scans.rules import marks
from torchfbp.denoise.scans.rules.light_words import (
    DOUBTFUL,
    ENCLOSED,
    WRITTEN_ON,
    around_light_words,
)
from torchfbp.denoise.scans.rules.marks import Box, Shapes

# Panels are found at half of the resolution, and the lengths here are in those pixels.
_LEVELS = 0.86, 0.75, 0.63, 0.5, 0.36, 0.22  # at which the page is split, of its brightness
_LEAST_CORE = 16  # pixels that are at least 2 from the panel's edge
_WIDE = 12  # the radius from which an irregular shape is too wide to leave to the network
_LEAST_REGULARITY = 0.9  # see `_is_regular`
_SOLID_CONTRAST, _BLACK_CONTRAST = 0.3, 0.65  # against the paper around it
_MOST_SPREAD = 0.2  # of the contrast, between the first and last deciles of a ground
_VISIBLE_STEP = 45  # grey levels above a panel from which a pixel is white
_LEAST_STEP = 14  # grey levels between two tones of a diagram
_MOST_CROSSING = 0.05  # the share of ink just outside a round shape
_MOST_EDGES = 0.35  # the share of a flat area's pixels, with its writing, that lie on an edge
_DARKEST_TONE = 0.3  # of the brightness; a darker part of a diagram may stay black
_LEAST_LETTERED = 0.05  # the share of an area around light words, from which all of it is a panel
_MOST_WRITING = 0.004  # the share of dark marks from which a dark area is paper that is written on


def with_panels(grey: np.ndarray, white: np.ndarray) -> np.ndarray:
    """The network's result `white` for a grey page, with panels black and their letters white."""
    found = _Panels(marks.halved(grey), ~white[::2, ::2])
    widest = marks.dilated(found.grey, 2)
    is_long = marks.eroded(found.ink, 0, _WIDE * 2) | marks.eroded(found.ink, _WIDE * 2, 0)
    for level in _LEVELS:
        cut = int(level * found.brightness)
        # The strokes of bold type have cores too, and are too many to look into one by one.
        core = (widest < cut) & (~found.ink | is_long)
        for box, area in _areas(found.grey < cut, core):
            found.add_if_lettered(box, area)
        # Without thin lines, a chart's bars are not joined by its axis.
        thick, is_open = marks.dilated(widest < cut, 2), ~found.ink & (found.limits() == 0)
        for box, area in _areas(thick, (widest < cut) & is_open, is_enclosed=True):
            found.add_if_solid_or_diagram(box, area)
    limits = found.limits()
    if not limits.any():
        return white

    def at_full_size(values: np.ndarray) -> np.ndarray:
        return marks.repeated(values, 2, grey.shape)

    is_light, is_solid = grey >= at_full_size(limits), found.solid > 0
    is_inside = (found.lettered > 0) | (marks.eroded(marks.dilated(is_solid, 3), 6) & is_solid)
    # A wide light field may hold pale writing, so only strokes are made white.
    is_stroke = marks.away_from_fields(is_light) & at_full_size(is_inside)
    return is_light & (white | is_stroke | at_full_size(found.cleared))


class _Panels:
    """For each pixel, levels below which it is black; 0 where the network's answer stands."""

    def __init__(self, grey: np.ndarray, ink: np.ndarray) -> None:
        self.grey, self.ink, self.brightness = grey, ink, marks.brightness(grey)
        self.solid, self.lettered, self.outline = (np.zeros_like(grey) for _ in range(3))
        self.cleared = np.zeros_like(ink)  # the network's blotches on a diagram's flat tones

    def limits(self) -> np.ndarray:
        return np.where(self.lettered > 0, self.lettered, np.maximum(self.solid, self.outline))

    def add_if_lettered(self, box: Box, area: np.ndarray) -> None:
        grey, lettered = self.grey[box], self.lettered[box]
        is_ink = np.mean(self.ink[box][marks.eroded(area, 2)]) > 0.95
        kind = DOUBTFUL if is_ink or (area & marks.margin_of(area.shape)).any() else ENCLOSED
        words = around_light_words(grey, area, self.brightness, kind)
        if not words.any():
            return
        writing = _dark_marks(grey, area, self.ink[box])
        if _is_written_on(area, writing):
            words = around_light_words(grey, area, self.brightness, WRITTEN_ON)
        elif np.count_nonzero(words) > _LEAST_LETTERED * np.count_nonzero(area):
            self._fill(box, area, writing, _limit_of_solid(grey, area, True, self.brightness))
        np.copyto(lettered, words, where=~marks.dilated(writing, 4) & (lettered == 0))

    def add_if_solid_or_diagram(self, box: Box, area: np.ndarray) -> None:
        grey = self.grey[box]
        writing = _dark_marks(grey, area, self.ink[box])
        limit = _limit_of_solid(grey, area, False, self.brightness)
        if limit and not _is_written_on(area, writing):
            self._fill(box, area, writing, limit)
            return
        is_flat = _has_flat_tones(grey, area)
        if is_flat and writing.any():
            cleared = _bare_ground(grey, area, self.brightness)
            self.cleared[box] |= cleared
            self.ink[box] &= ~cleared
        if is_flat and _is_diagram(area, self.ink[box]):
            self.outline[box][_outline(grey, area, self.ink[box])] = 255

    def _fill(self, box: Box, area: np.ndarray, writing: np.ndarray, limit: int) -> None:
        with_counters = marks.dilated(area, 1) | marks.eroded(marks.dilated(area, 8), 9)
        self.solid[box][with_counters & ~marks.dilated(writing, 4) & (self.solid[box] == 0)] = limit


def _areas(
    mask: np.ndarray, core: np.ndarray, is_enclosed: bool = False
) -> Iterator[tuple[Box, np.ndarray]]:
    """The parts of `mask` that hold enough of `core`: a box around each, and its pixels in that."""
    if np.count_nonzero(core) < _LEAST_CORE:
        return
    areas = Shapes.of(mask)
    chosen = areas.count(core) >= _LEAST_CORE
    for index in np.flatnonzero(chosen & areas.is_enclosed if is_enclosed else chosen):
        box = marks.widened(areas.boxes[index], 5, mask.shape)
        yield box, areas.labels[box] == index + 1


def _is_written_on(area: np.ndarray, writing: np.ndarray) -> bool:
    return bool(np.count_nonzero(writing) > _MOST_WRITING * np.count_nonzero(area))


def _has_flat_tones(grey: np.ndarray, area: np.ndarray) -> bool:
    """Whether it has an edge all round, and few inside, unlike a stain or a photograph."""
    is_edge, border = _edges(grey), area & ~marks.eroded(area, 1)
    inside = marks.eroded(area, 2)
    return bool(np.mean(is_edge[border]) >= 0.9 and np.mean(is_edge[inside]) <= _MOST_EDGES)


def _is_diagram(area: np.ndarray, ink: np.ndarray) -> bool:
    """A regular shape. An outline would crowd the type on a highlighter's stripe or in a row."""
    if marks.eroded(area, 2 * _WIDE).any():
        around = _just_outside(area)
        is_crossed_by_writing = np.mean(ink[around]) > _MOST_CROSSING  # as a round stain is
        return _is_box(area) or (_is_regular(area) and not is_crossed_by_writing)
    is_stripe = area.shape[1] > 2 * area.shape[0] and (ink & marks.eroded(area, 3)).any()
    return _is_box(area) and not is_stripe


def _bare_ground(grey: np.ndarray, area: np.ndarray, brightness: float) -> np.ndarray:
    """The pixels of a mid-tone area that lie between its dark marks, and by no light one."""
    depth, ground = marks.depth_below_ground(np.where(area, grey, 0), _WIDE)
    least = np.maximum(marks.dilated(depth, 2) // 3, 4 + min(3 * int(marks.grain(grey).min()), 40))
    outside = Shapes.of(~area)
    holes = outside.mask(outside.is_enclosed)
    return (
        area & (depth <= least) & (ground > _DARKEST_TONE * brightness) & ~marks.dilated(holes, 8)
    )


def _edges(grey: np.ndarray) -> np.ndarray:
    steps = marks.local_range(grey, 1)
    return steps > _LEAST_STEP + min(4 * int(marks.grain(grey).min()), _LEAST_STEP)


def _outline(grey: np.ndarray, area: np.ndarray, ink: np.ndarray) -> np.ndarray:
    """The darker side of each long edge in and around the area, except those of writing."""
    is_darker = grey - marks.eroded(grey, 1) <= marks.dilated(grey, 1) - grey
    beside_writing = marks.dilated(ink, 1) & marks.eroded(area, 3)
    edges = Shapes.of(_edges(grey) & is_darker & marks.dilated(area, 1) & ~beside_writing)
    return edges.mask(edges.sides.max(0, initial=0) >= _WIDE)


def _just_outside(area: np.ndarray) -> np.ndarray:
    """A ring beyond the area's blurred edge."""
    return marks.dilated(area, 3) & ~marks.dilated(area, 2)


def _limit_of_solid(
    grey: np.ndarray, area: np.ndarray, has_letters: bool, brightness: float
) -> int:
    """The level between a dark area and the paper around it, or 0 if the area is no panel."""
    low, ground, high = np.quantile(grey[marks.eroded(area, 2)], [0.1, 0.5, 0.9])
    outside = _just_outside(area)
    paper = float(np.median(grey[outside])) if outside.any() else brightness
    contrast = paper - ground
    is_even = high - low < _MOST_SPREAD * contrast
    # Close above the ground, so that faint light marks on it show too.
    limit = int(ground + min(0.4 * contrast, max(_VISIBLE_STEP, 3 * (high - low))))
    if has_letters and is_even:
        return limit
    is_disc = _is_disc(area)  # a bubble on an answer sheet, which a pencil fills unevenly
    is_dark = contrast > (_SOLID_CONTRAST if is_even or is_disc else _BLACK_CONTRAST) * paper
    is_shaped = is_disc or marks.eroded(area, _WIDE).any() or (is_even and _is_box(area))
    return limit if is_dark and is_shaped and _is_sharp(grey, area, contrast) else 0


def _is_sharp(grey: np.ndarray, area: np.ndarray, contrast: float) -> bool:
    edge = area & ~marks.eroded(area, 1)
    steps = marks.local_range(grey, 2)[edge]
    return bool(not steps.size or np.quantile(steps, 0.25) > 0.65 * contrast)


def _is_box(area: np.ndarray) -> bool:
    return bool(np.count_nonzero(area) > 0.9 * area.any(0).sum() * area.any(1).sum())


def _is_disc(area: np.ndarray) -> bool:
    rows, columns = np.nonzero(area)
    distances = np.hypot(rows - rows.mean(), columns - columns.mean())
    return bool(distances.max() < 1.1 * np.sqrt(len(rows) / np.pi) + 0.5)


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
