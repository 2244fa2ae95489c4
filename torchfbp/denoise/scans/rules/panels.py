"""Dark panels: the background of light text, and solid shapes such as redactions or chart bars.

The network sees too little of a wide dark area to tell it from a shadow or a margin, and makes it
white. What tells them apart is the whole shape: a panel is uniform, has a sharp edge, and either
carries light letters or touches no margin. One that has dark writing or several tones is outlined.
"""

from collections.abc import Iterator

import numpy as np

from torchfbp.denoise.scans.rules import light_words, marks
from torchfbp.denoise.scans.rules.marks import Box, Shapes

# Panels are found at half of the resolution, and the lengths here are in those pixels.
_LEVELS = 0.86, 0.75, 0.63, 0.5, 0.36, 0.22  # thresholds, as fractions of the page's brightness
_MIN_CORE = 16  # pixels that are at least 2 from the panel's edge
_WIDE = 12  # the radius from which an irregular shape is too wide to leave to the network
_MIN_REGULARITY = 0.9  # see `_is_regular`
_SOLID_CONTRAST, _BLACK_CONTRAST = 0.3, 0.65  # against the paper around it
_MAX_SPREAD = 0.2  # of the contrast, between the first and last deciles of a panel's grey levels
_VISIBLE_STEP = 45  # grey levels above a panel from which a pixel is white
_MIN_STEP = 14  # grey levels between two tones of a diagram
_MAX_CROSSING = 0.05  # the fraction of ink just outside a round shape
_MAX_EDGES = 0.35  # the fraction of a flat area's pixels, with its writing, that lie on an edge
_DARKEST_TONE = 0.3  # of the brightness; a darker part of a diagram may stay black
_MIN_LETTERED = 0.05  # the fraction of an area near light words above which it is all a panel
_MAX_WRITING = 0.004  # the fraction of dark marks above which a dark area is paper with writing


def with_panels(grey: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Make the panels of a grey page black, and their letters white, in the network's result."""
    panels = _Panels(marks.halved(grey), ~white[::2, ::2])
    local_max = marks.dilated(panels.grey, 2)
    is_long = marks.eroded(panels.ink, 0, _WIDE * 2) | marks.eroded(panels.ink, _WIDE * 2, 0)
    for level in _LEVELS:
        cut = int(level * panels.brightness)
        # The strokes of bold text have cores too, and are too many to examine one by one.
        core = (local_max < cut) & (~panels.ink | is_long)
        for box, area in _areas(panels.grey < cut, core):
            panels.add_if_lettered(box, area)
        # Without thin lines, a chart's bars are not joined by its axis.
        thick, is_open = marks.dilated(local_max < cut, 2), ~panels.ink & (panels.thresholds() == 0)
        for box, area in _areas(thick, (local_max < cut) & is_open, is_enclosed=True):
            panels.add_if_solid_or_diagram(box, area)
    thresholds = panels.thresholds()
    if not thresholds.any():
        return white

    def at_full_size(values: np.ndarray) -> np.ndarray:
        return marks.repeated(values, 2, grey.shape)

    is_light, is_solid = grey >= at_full_size(thresholds), panels.solid > 0
    is_inside = (panels.lettered > 0) | (marks.eroded(marks.dilated(is_solid, 3), 6) & is_solid)
    # A wide light region may hold pale writing, so only strokes are made white.
    is_stroke = marks.away_from_wide_areas(is_light) & at_full_size(is_inside)
    return is_light & (white | is_stroke | at_full_size(panels.cleared))


class _Panels:
    """Per-pixel thresholds below which a pixel is black; 0 where the network's result is kept."""

    def __init__(self, grey: np.ndarray, ink: np.ndarray) -> None:
        self.grey, self.ink, self.brightness = grey, ink, marks.brightness(grey)
        self.solid, self.lettered, self.outline = (np.zeros_like(grey) for _ in range(3))
        self.cleared = np.zeros_like(ink)  # the network's blotches on a diagram's flat tones

    def thresholds(self) -> np.ndarray:
        return np.where(self.lettered > 0, self.lettered, np.maximum(self.solid, self.outline))

    def add_if_lettered(self, box: Box, area: np.ndarray) -> None:
        grey, lettered = self.grey[box], self.lettered[box]
        is_ink = np.mean(self.ink[box][marks.eroded(area, 2)]) > 0.95
        is_doubtful = is_ink or (area & marks.margin_of(area.shape)).any()
        kind = light_words.DOUBTFUL if is_doubtful else light_words.ENCLOSED
        words = light_words.thresholds(grey, area, self.brightness, kind)
        if not words.any():
            return
        writing = _dark_marks(grey, area, self.ink[box])
        if _is_written_on(area, writing):
            words = light_words.thresholds(grey, area, self.brightness, light_words.WRITTEN_ON)
        elif np.count_nonzero(words) > _MIN_LETTERED * np.count_nonzero(area):
            self._fill(box, area, writing, _solid_threshold(grey, area, True, self.brightness))
        np.copyto(lettered, words, where=~marks.dilated(writing, 4) & (lettered == 0))

    def add_if_solid_or_diagram(self, box: Box, area: np.ndarray) -> None:
        grey = self.grey[box]
        writing = _dark_marks(grey, area, self.ink[box])
        threshold = _solid_threshold(grey, area, False, self.brightness)
        if threshold and not _is_written_on(area, writing):
            self._fill(box, area, writing, threshold)
            return
        is_flat = _has_flat_tones(grey, area)
        if is_flat and writing.any():
            cleared = _bare_background(grey, area, self.brightness)
            self.cleared[box] |= cleared
            self.ink[box] &= ~cleared
        if is_flat and _is_diagram(area, self.ink[box]):
            self.outline[box][_outline(grey, area, self.ink[box])] = 255

    def _fill(self, box: Box, area: np.ndarray, writing: np.ndarray, threshold: int) -> None:
        filled = marks.dilated(area, 1) | marks.eroded(marks.dilated(area, 8), 9)  # with its holes
        self.solid[box][filled & ~marks.dilated(writing, 4) & (self.solid[box] == 0)] = threshold


def _areas(
    mask: np.ndarray, core: np.ndarray, is_enclosed: bool = False
) -> Iterator[tuple[Box, np.ndarray]]:
    """Yield each component of `mask` with enough of `core`, as a box and a mask within the box."""
    if np.count_nonzero(core) < _MIN_CORE:
        return
    areas = Shapes.of(mask)
    chosen = areas.count(core) >= _MIN_CORE
    for index in np.flatnonzero(chosen & areas.is_enclosed if is_enclosed else chosen):
        box = marks.widened(areas.boxes[index], 5, mask.shape)
        yield box, areas.labels[box] == index + 1


def _is_written_on(area: np.ndarray, writing: np.ndarray) -> bool:
    return bool(np.count_nonzero(writing) > _MAX_WRITING * np.count_nonzero(area))


def _has_flat_tones(grey: np.ndarray, area: np.ndarray) -> bool:
    """Whether the area has an edge all round, and few inside, unlike a stain or a photograph."""
    is_edge, border = _edges(grey), area & ~marks.eroded(area, 1)
    inside = marks.eroded(area, 2)
    return bool(np.mean(is_edge[border]) >= 0.9 and np.mean(is_edge[inside]) <= _MAX_EDGES)


def _is_diagram(area: np.ndarray, ink: np.ndarray) -> bool:
    """Whether to outline it: a regular shape, but not a stripe, where that would crowd the text."""
    if marks.eroded(area, 2 * _WIDE).any():
        around = _just_outside(area)
        is_crossed_by_writing = np.mean(ink[around]) > _MAX_CROSSING  # as a round stain is
        return _is_box(area) or (_is_regular(area) and not is_crossed_by_writing)
    is_stripe = area.shape[1] > 2 * area.shape[0] and (ink & marks.eroded(area, 3)).any()
    return _is_box(area) and not is_stripe


def _bare_background(grey: np.ndarray, area: np.ndarray, brightness: float) -> np.ndarray:
    """The pixels of a mid-tone area that lie between its dark marks, away from any light mark."""
    depth, background = marks.black_top_hat(np.where(area, grey, 0), _WIDE)
    noise = 4 + min(3 * int(marks.grain(grey).min()), 40)
    tolerance = np.maximum(marks.dilated(depth, 2) // 3, noise)
    outside = Shapes.of(~area)
    near_holes = marks.dilated(outside.mask(outside.is_enclosed), 8)
    return area & (depth <= tolerance) & (background > _DARKEST_TONE * brightness) & ~near_holes


def _edges(grey: np.ndarray) -> np.ndarray:
    steps = marks.local_range(grey, 1)
    return steps > _MIN_STEP + min(4 * int(marks.grain(grey).min()), _MIN_STEP)


def _outline(grey: np.ndarray, area: np.ndarray, ink: np.ndarray) -> np.ndarray:
    """The darker side of each long edge in and around the area, except those of writing."""
    is_darker = grey - marks.eroded(grey, 1) <= marks.dilated(grey, 1) - grey
    beside_writing = marks.dilated(ink, 1) & marks.eroded(area, 3)
    edges = Shapes.of(_edges(grey) & is_darker & marks.dilated(area, 1) & ~beside_writing)
    return edges.mask(edges.sides.max(0, initial=0) >= _WIDE)


def _just_outside(area: np.ndarray) -> np.ndarray:
    """A ring beyond the area's blurred edge."""
    return marks.dilated(area, 3) & ~marks.dilated(area, 2)


def _solid_threshold(
    grey: np.ndarray, area: np.ndarray, has_letters: bool, brightness: float
) -> int:
    """The threshold between a dark area and the paper around it, or 0 if it is not a panel."""
    low, background, high = np.quantile(grey[marks.eroded(area, 2)], [0.1, 0.5, 0.9])
    outside = _just_outside(area)
    paper = float(np.median(grey[outside])) if outside.any() else brightness
    contrast = paper - background
    is_uniform = high - low < _MAX_SPREAD * contrast
    # Just above the panel's level, so that faint light marks on it show too.
    threshold = int(background + min(0.4 * contrast, max(_VISIBLE_STEP, 3 * (high - low))))
    if has_letters and is_uniform:
        return threshold
    is_disc = _is_disc(area)  # a bubble on an answer sheet, which a pencil fills unevenly
    is_dark = contrast > (_SOLID_CONTRAST if is_uniform or is_disc else _BLACK_CONTRAST) * paper
    is_shaped = is_disc or marks.eroded(area, _WIDE).any() or (is_uniform and _is_box(area))
    return threshold if is_dark and is_shaped and _is_sharp(grey, area, contrast) else 0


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
    """Compare the area with its moment ellipse: the ratio is 0.95 for a box, less for a blot."""
    coordinates = np.nonzero(area)
    ellipse = 4 * np.pi * np.sqrt(np.linalg.det(np.cov(coordinates)))
    return bool(len(coordinates[0]) > _MIN_REGULARITY * ellipse)


def _dark_marks(grey: np.ndarray, area: np.ndarray, ink: np.ndarray) -> np.ndarray:
    """Ink inside the area that is darker than the area itself, and that black would hide."""
    # Light letters are taken out first, or the gaps between them would be dark marks.
    level = np.uint8(np.median(grey[area]))
    depth, background = marks.black_top_hat(np.minimum(grey, level + (255 - level) // 32), 8)
    is_light = ~area | (grey > level + (255 - level) // 4)  # sharpening leaves a dark rim there
    return ink & ~marks.dilated(is_light, 3) & (depth > background // 6 + 14)
