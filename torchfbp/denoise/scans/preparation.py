"""Converting a page to what the network was trained on: dark text, 20 pixels or more in size."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d

from torchfbp.denoise.denoiser import Denoised, as_levels
from torchfbp.denoise.scans.page import looks_like_a_negative
from torchfbp.denoise.scans.rules import marks

_MAX_ENLARGED_PIXELS = 80_000_000  # a 4K screenshot can still be tripled
_SURE_NEGATIVE_RATIO = 2.0
_MAX_DARK_MARKS = 0.2  # of the area of a negative's light strokes
_WINDOW, _WINDOWS = 320, 12  # text is measured in the busiest windows only, to save time
# Heights of words in pixels. The taller words are about nine tenths of the font size.
_MIN_WORD, _SMALL_WORD, _TALLEST_WORD, _ENLARGED_WORD = 4, 16, 20, 34
_MIN_SMALL_FRACTION = 0.4  # of the marks' area
_MIN_WORDS = 3


@dataclass(frozen=True)
class Preparation:
    """What to do to a page [C, H, W] before the network sees it."""

    is_negative: bool
    factor: int

    @classmethod
    def of(cls, page: Tensor) -> "Preparation":
        grey = marks.mean_grey(page)
        is_negative = _is_negative(grey)
        height = _small_word_height(~grey if is_negative else grey)
        wanted = min(round(_ENLARGED_WORD / height), 4) if height else 1
        allowed = int((_MAX_ENLARGED_PIXELS / grey.size) ** 0.5)
        return cls(is_negative, max(min(wanted, allowed), 1))

    def inverted(self, page: Tensor) -> Tensor:
        if not self.is_negative:
            return page
        return 255 - page if page.dtype == torch.uint8 else 1 - as_levels(page[None])[0]

    def enlarged(self, page: Tensor) -> Tensor:
        if self.factor == 1:
            return page
        large = (
            interpolate(as_levels(channel[None]), scale_factor=self.factor, mode="bicubic")[0]
            for channel in page
        )
        return torch.cat([levels.clamp_(0, 1).mul_(255).round_().byte() for levels in large])

    def reduced(self, result: Denoised) -> Denoised:
        """Reduce a result [H·factor, W·factor] to the page's own size, keeping thin strokes."""
        if self.factor == 1:
            return result
        ink = avg_pool2d((~result.image)[None].float(), self.factor)
        across, down = max_pool2d(ink, (1, 3), 1, (0, 1)), max_pool2d(ink, (3, 1), 1, (1, 0))
        is_ink = (ink > 0.5) | ((ink > 0.3) & (ink == torch.minimum(across, down)))
        return Denoised(~is_ink[0], avg_pool2d(result.confidence[None], self.factor)[0])


def _is_negative(grey: np.ndarray) -> bool:
    """Inverting a page by mistake would ruin it, so three tests must agree."""
    low, median, high = np.quantile(grey[::3, ::3], [0.002, 0.5, 0.998])
    if median > (low + high) / 2:
        return False
    if not looks_like_a_negative(torch.from_numpy(grey.copy()), _SURE_NEGATIVE_RATIO):
        return False
    # Dark paper with light holes passes both tests above, but has dark text away from the holes.
    half = marks.halved(grey)
    level = np.uint8(median)
    is_light = half > median + (high - median) / 3
    depth, _ = marks.black_top_hat(np.minimum(half, level), 8)
    is_dark = (depth > 0.25 * median + 12) & ~marks.dilated(is_light, 3)
    strokes = is_light & marks.away_from_wide_areas(is_light)
    return bool(np.count_nonzero(is_dark) < _MAX_DARK_MARKS * np.count_nonzero(strokes))


def _small_word_height(grey: np.ndarray) -> float | None:
    """The height of the page's taller words if much of its writing is small, or else None.

    Words are measured rather than letters, since grain and halftone dots are as small as those.
    """
    windows = [
        grey[top : top + _WINDOW, left : left + _WINDOW]
        for top in range(0, grey.shape[0], _WINDOW)
        for left in range(0, grey.shape[1], _WINDOW)
    ]
    windows.sort(key=lambda window: -abs(np.diff(window[::8].astype(np.int16))).sum())
    masks = [_ink(window) for window in windows[:_WINDOWS]]
    total = sum(int(mask.sum()) for mask in masks)
    for lines in (masks, [mask.T for mask in masks]):  # the page may lie on its side
        heights, areas = np.concatenate([_small_words(mask) for mask in lines], 1)
        if len(heights) >= _MIN_WORDS and areas.sum() > _MIN_SMALL_FRACTION * total:
            height = float(np.quantile(heights, 0.85))
            return height if height <= _SMALL_WORD else None
    return None


def _ink(grey: np.ndarray) -> np.ndarray:
    """Mask the pixels about half as dark as the marks nearby or darker, except long lines."""
    depth, background = marks.black_top_hat(grey, 6)
    peak = marks.dilated(depth, 6)
    noise = float(marks.grain(grey).min())
    ink = (depth > 0.45 * peak) & (peak > np.maximum(0.12 * background, 7 * noise))
    for radii in ((0, 25), (14, 0)):
        ink &= ~marks.dilated(marks.eroded(ink, *radii), *radii)
    return ink


def _small_words(ink: np.ndarray) -> np.ndarray:
    """Return the heights and ink areas, [2, count], of components shaped like small words."""
    words = marks.Shapes.of(marks.eroded(marks.dilated(ink, 0, 2), 0, 2))
    heights, widths = words.sides
    area = words.count(ink)
    strokes = words.count(ink & ~np.roll(ink, 1, 1)) / heights  # crossed per row
    is_word = (heights >= _MIN_WORD) & (heights <= _TALLEST_WORD) & (strokes >= 2.5)
    return np.stack([heights, area])[:, is_word & (widths >= 1.5 * heights)]
