"""Between an image file's pixels and class numbers."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from torchfbp.denoise.labels.label_denoiser import MAX_CLASSES
from torchfbp.io.picture import Picture

Ignore = int | Literal["auto"] | None

NO_LABEL = -(2**62)  # stands for void pixels, and is in no file
_USUAL_IGNORE_LABELS = 255, 65535
_MIN_AGREEMENT = 0.08  # between neighbours; 70 % of wrong labels leave about this
_MIN_SHADING = 0.08  # the share of neighbours that differ slightly, beyond chance
_SHADES_FROM, _NEAR = 32, 2  # a picture has many levels, and neighbours differ by few


@dataclass(frozen=True)
class LabelMap:
    """`numbers` is int64 [H, W]: grey values, palette indices, or colours as 0xRRGGBB.

    `is_void` marks the pixels that have no label: NaN, a GeoTIFF's no-data value, and what is cut
    out by alpha. If each label has its own opacity, as in an overlay, `alpha_follows` it instead.
    """

    picture: Picture
    numbers: np.ndarray
    is_void: np.ndarray
    alpha_follows: bool
    is_grey: bool

    @classmethod
    def of(cls, picture: Picture) -> Self:
        if picture.is_lossy:
            raise ValueError(
                f"{picture.path}: its format does not keep class numbers; use a PNG or a TIFF that "
                "has never been a JPEG"
            )
        samples, alpha, is_void = picture.samples, picture.alpha, picture.without_data()
        samples = np.where(is_void[..., None], 0, samples)
        is_grey = bool((samples == samples[..., :1]).all())
        if samples.dtype.kind == "f" and (samples != samples.round()).any():
            raise ValueError(f"{picture.path}: holds fractions, which are not class numbers")
        if not is_grey and samples.dtype != np.uint8:
            raise ValueError(f"{picture.path}: a map of colours must have 8 bits")
        weights = [1] if is_grey else [2**16, 2**8, 1]
        numbers = samples[..., : len(weights)].astype(np.int64) @ np.array(weights)
        alpha_follows = False
        if alpha is not None:
            _, first, inverse = np.unique(numbers.ravel(), return_index=True, return_inverse=True)
            alpha_follows = np.array_equal(alpha.ravel()[first][inverse], alpha.ravel())
            is_void = is_void if alpha_follows else is_void | (alpha == 0)
        return cls(picture, numbers, is_void, alpha_follows, is_grey)

    def labels(self) -> list[int]:
        """The numbers that occur. Raises if this is no map of regions."""
        labels = np.unique(self.numbers[~self.is_void])
        advice = "for a photograph, use --model photo"
        if len(labels) > MAX_CLASSES + 1:
            raise ValueError(
                f"{self.picture.path}: has {len(labels):,} different values, and a map of classes "
                f"at most {MAX_CLASSES}; {advice}"
            )
        if len(labels) > _SHADES_FROM and self._has_shades(labels):
            raise ValueError(f"{self.picture.path}: has shades, not regions of classes; {advice}")
        return labels.tolist()

    def _has_shades(self, labels: np.ndarray) -> bool:
        picture = self.picture
        if picture.palette is not None:  # neighbouring shades may have any indices
            brightness = picture.in_colours().samples.sum(2)
            ranks = np.searchsorted(np.unique(brightness), brightness)
        else:
            ranks = np.searchsorted(labels, self.numbers)
        is_pair = ~(self.is_void[1:] | self.is_void[:-1])
        steps = abs(ranks[1:] - ranks[:-1])[is_pair]
        if steps.size < _SHADES_FROM * len(labels):
            return False
        same, near = np.mean(steps == 0), np.mean((steps > 0) & (steps <= _NEAR))
        by_chance = (1 - same) * 2 * _NEAR / len(labels)
        return bool(same < _MIN_AGREEMENT or near > _MIN_SHADING + 2 * by_chance)

    def with_numbers(self, numbers: np.ndarray) -> Picture:
        """The picture with other labels. Its void pixels stay as they are."""
        picture, is_changed = self.picture, (numbers != self.numbers) & ~self.is_void
        new, samples, alpha = numbers[is_changed], picture.samples.copy(), picture.alpha
        values = new[:, None] if self.is_grey else (new[:, None] >> np.array([16, 8, 0])) & 255
        samples[is_changed] = values
        if (samples[is_changed] != values).any():
            raise ValueError(f"{picture.path}: its pixels cannot hold the model's class numbers")
        if alpha is not None and self.alpha_follows:
            labels, first = np.unique(self.numbers, return_index=True)
            position = np.searchsorted(labels, new).clip(max=len(labels) - 1)
            of_label, alpha = alpha.flat[first[position]], alpha.copy()
            alpha[is_changed] = np.where(labels[position] == new, of_label, alpha.max())
        white = picture.white if picture.white and samples.max() <= picture.white else None
        return replace(picture, samples=samples, alpha=alpha, white=white)


def chosen_ignore_label(ignore: Ignore, labels: list[int]) -> int | None:
    """Resolve "auto", given the sorted `labels`: a lone negative one, or else 255 or 65535.

    White is a class where the labels are shades spread evenly up to it, as in 0, 128 and 255.
    """
    if ignore != "auto":
        return ignore
    if len(labels) < 3:
        return None
    if labels[0] < 0 <= labels[1]:
        return labels[0]
    steps = np.diff(labels)
    is_even = steps.max() - steps.min() <= 2 and steps[-1] > 1
    return labels[-1] if labels[-1] in _USUAL_IGNORE_LABELS and not is_even else None
