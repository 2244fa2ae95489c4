"""Checking the training images before a run: how they will be changed, and if they are usable."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from torchfbp.denoise.image_checks import LOOK_NOISY, looks_noisy
from torchfbp.denoise.scans.preparation import Preparation
from torchfbp.denoise.scans.rules import marks
from torchfbp.io.images import read_scan
from torchfbp.io.scan import Scan

NOISY_ADVICE = (
    "with noisy images alone, `torchfbp denoise NOISY -o OUT` needs no training, and with --fit it "
    "learns J, h and λ from each black-and-white image itself; `train --noisy DIR` takes them "
    "alone with --model photo or --model labels"
)
_MAX_CLASSES = 200
_MAX_CLASS_NUMBER = 63  # a real picture would not be this dark throughout
_FLAT_FRACTION = 0.98  # of a label map's pixels have the value of some flat region
_MIN_CORRELATION = 0.04  # between a pair's pixels; flips at a rate of 45 % leave 0.1

# The message for each finding. A run is refused if every file has one of those in _USELESS.
_FINDINGS = {
    "split": "{} are grey or colour, and are split into black and white at a threshold; the model "
    "will return two levels, where --model photo keeps them all",
    "labels": "warning: {} look like maps of several labels, which are merged into black and white "
    "by their brightness; use --model labels, or save one class as a two-level mask",
    "blank": "{} are of one colour throughout",
    "same": "{} are identical to their noisy images, so a model would only copy; " + NOISY_ADVICE,
    "unrelated": "warning: {} do not resemble the noisy images of the same names; check the pairs",
    "swapped": "warning: {} are grey while their noisy images are not; are the folders swapped?",
    "speckled": "warning: {} " + LOOK_NOISY,
    "opposite": "warning: {} are white where their noisy images are dark; ink should be black",
    "small": "{} are smaller than the crop, and are padded by repeating their edges",
    "negative": "the scans of {} are negatives, and are inverted, as in `denoise`",
    "enlarged": "{} have small text, and are enlarged with their scans, as in `denoise`",
}
_USELESS = "blank", "same"


@dataclass
class Inspection:
    """Findings about the clean images of a run, each with the files that it applies to."""

    crop: int
    prepares_pages: bool  # as a `ColourPageDenoiser` does
    count: int = 0
    files: dict[str, list[Path]] = field(default_factory=lambda: defaultdict(list))

    def add(self, clean_path: Path, noisy_path: Path | None = None) -> None:
        """Read and check both files now, so that a damaged file cannot stop the run hours in."""
        clean = read_scan(clean_path)
        white = clean.split(None).pixels.numpy()
        found = {"blank": white.all() or not white.any(), "small": min(white.shape) < self.crop}
        is_grey = clean.two_levels() is None
        if is_grey:
            found["labels" if _is_label_map(clean) else "split"] = True
        if noisy_path is None:
            found["speckled"] = not is_grey and looks_noisy(torch.from_numpy(white))
        else:
            found |= self._pair_findings(read_scan(noisy_path), clean, white, is_grey)
        self.count += 1
        for name, holds in found.items():
            if holds:
                self.files[name].append(clean_path)

    def _pair_findings(
        self, noisy: Scan, clean: Scan, white: np.ndarray, is_grey: bool
    ) -> dict[str, bool]:
        two_levels = noisy.two_levels()
        is_same = np.array_equal(noisy.levels, clean.levels)
        found = {"same": is_same or (two_levels is not None and np.array_equal(two_levels, white))}
        found["swapped"] = two_levels is not None and is_grey
        found["speckled"] = not is_grey and looks_noisy(torch.from_numpy(white), two_levels)
        page = noisy.channels()
        if self.prepares_pages:
            preparation = Preparation.of(page)
            page = preparation.inverted(page)
            found |= {"negative": preparation.is_negative, "enlarged": preparation.factor > 1}
        grey = marks.mean_grey(page)
        if white.any() and not white.all():
            spread = grey.std(dtype=np.float32)
            gap = grey[white].mean() - grey[~white].mean()
            correlation = gap * white.std(dtype=np.float32) / spread if spread else 0
            found["unrelated"] = abs(correlation) < _MIN_CORRELATION
            found["opposite"] = correlation <= -_MIN_CORRELATION
        return found

    def reasons_to_refuse(self) -> list[str]:
        useless = {path for name in _USELESS for path in self.files[name]}
        if len(useless) < self.count:
            return []
        return [self._message(name) for name in _USELESS if self.files[name]]

    def notices(self) -> list[str]:
        return [self._message(name) for name in _FINDINGS if self.files[name]]

    def _message(self, name: str) -> str:
        files = self.files[name]
        which = f"{len(files)} of {self.count} clean images ({files[0]}{', …' * (len(files) > 1)})"
        return _FINDINGS[name].format(which)


def _is_label_map(scan: Scan) -> bool:
    """Whether it consists of flat regions of three or more values. Raises for class numbers."""
    values = scan.levels
    if scan.colours is not None:
        values = scan.colours.astype(np.int32) @ np.array([2**16, 2**8, 1], np.int32)
    around = np.stack([values[1:-1, :-2], values[1:-1, 2:], values[:-2, 1:-1], values[2:, 1:-1]])
    is_flat = (around == values[1:-1, 1:-1]).all(0)
    classes = np.unique(values[1:-1, 1:-1][is_flat])
    if not 3 <= len(classes) <= _MAX_CLASSES or is_flat.mean() < 0.5:
        return False
    is_numbered = scan.colours is None and classes[-2] <= _MAX_CLASS_NUMBER
    if is_numbered and np.mean(values <= _MAX_CLASS_NUMBER) > 0.5:
        raise ValueError(
            f"{scan.path}: is a map of {len(classes)} labels, which training would merge into "
            "black and white; use --model labels, or save one class as a two-level mask"
        )
    return bool(np.isin(values, classes).mean() >= _FLAT_FRACTION)
