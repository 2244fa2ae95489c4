"""Denoising the pages of a file as maps of classes, keeping their numbers and palette."""

from collections import Counter
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from torchfbp.denoise.labels.files import NO_LABEL, Ignore, LabelMap, chosen_ignore_label
from torchfbp.denoise.labels.label_denoiser import MAX_CLASSES, LabelDenoiser
from torchfbp.denoise.pipeline.photo_pages import as_picture
from torchfbp.denoise.pipeline.scan_pages import changed_share
from torchfbp.io.image_writer import image_format
from torchfbp.io.images import ImageFile
from torchfbp.io.picture_writer import LOSSY_FORMATS, AddPicture, check_format, picture_writer

_LITTLE_NOISE, _MUCH_NOISE = 0.002, 0.5
_FEW_CORRECTED = 0.5  # of the errors that the fit expects
_MAX_LISTED_CLASSES = 8


@dataclass
class LabelPages:
    model: LabelDenoiser | None  # by default, one is fitted to each page
    extras: list[str]
    strength: float
    progress: bool
    ignore: Ignore
    device: torch.device

    writer = staticmethod(picture_writer)

    def denoise_page(
        self,
        pages: ImageFile,
        index: int,
        target: Path,
        add: dict[str, AddPicture],
        notices: list[str],
    ) -> dict[str, float]:
        if image_format(target) in LOSSY_FORMATS:
            raise ValueError(
                f"{target}: that format would change the class numbers; use .png or .tif"
            )
        noisy = LabelMap.of(pages.read_picture(index))
        picture, labels = noisy.picture, noisy.labels()
        notices += [
            f"warning: {what}" for what in (*picture.left_out, *check_format(picture, target))
        ]
        ignored = self._ignored(labels, notices)
        is_kept = noisy.is_void | np.isin(noisy.numbers, ignored)
        given = torch.from_numpy(np.where(is_kept, NO_LABEL, noisy.numbers))
        classes = [label for label in labels if label not in ignored]
        numbers, confidence = given, torch.ones(given.shape)
        if self.model is None and len(classes) < 2:
            notices.append("it has fewer than two classes, so there is nothing to correct")
        else:
            model = self._model_for(given, classes, Path(pages.path))
            result = model.denoise(given, strength=self.strength, progress=self.progress)
            numbers, confidence = result.image, result.confidence
            notices += self._findings(model, given, numbers, classes, noisy)
        is_changed = numbers != given
        add["image"](noisy.with_numbers(np.where(is_kept, noisy.numbers, numbers.numpy())))
        if "confidence" in add:
            add["confidence"](as_picture(2 * confidence[None] - 1, picture))
        if "removed" in add:
            add["removed"](as_picture(1 - is_changed[None].float(), picture))
        return {"pixels": given.numel(), "changed": int(is_changed.count_nonzero())}

    def _ignored(self, labels: list[int], notices: list[str]) -> list[int]:
        label = chosen_ignore_label(self.ignore, labels)
        if self.model is not None and self.ignore == "auto":
            label = None if label in self.model.classes.tolist() else label
        elif label is not None and self.ignore == "auto":
            notices.append(f"{label} is taken for an ignore label and kept; see --ignore")
        elif label is not None and label not in labels:
            notices.append(f"it does not hold the ignore label {label}")
        own = None if self.model is None else self.model.ignore
        return [number for number in (label, own) if number is not None]

    def _model_for(self, given: torch.Tensor, classes: list[int], source: Path) -> LabelDenoiser:
        if self.model is None:
            if len(classes) > MAX_CLASSES:
                raise ValueError(f"{source}: has {len(classes)} classes, of at most {MAX_CLASSES}")
            model = LabelDenoiser(classes, NO_LABEL).to(self.device)
            return model.fit(
                given, generator=torch.Generator().manual_seed(0), progress=self.progress
            )
        if unknown := sorted(set(classes) - set(self.model.classes.tolist())):
            raise ValueError(
                f"{source}: the model was not trained on its labels {_listed(unknown)}"
            )
        if isinstance(self.ignore, int) and self.ignore in self.model.classes.tolist():
            raise ValueError(f"{source}: --ignore {self.ignore} is one of the model's classes")
        model = deepcopy(self.model).to(self.device)
        model.ignore = NO_LABEL
        return model

    def _findings(
        self,
        model: LabelDenoiser,
        given: torch.Tensor,
        numbers: torch.Tensor,
        classes: list[int],
        noisy: LabelMap,
    ) -> list[str]:
        sizes = (
            model.states(numbers).add(1).flatten().bincount(minlength=len(model.classes) + 1)[1:]
        )
        findings = []
        if self.model is None:
            noise = 1 - (model.confusion.diag().cpu() @ (sizes / sizes.sum())).item()
            findings.append(f"fitted {len(classes)} classes, with {noise:.1%} of the labels wrong")
            if noise < _LITTLE_NOISE:
                findings.append(
                    "errors that come in clumps look like regions; `torchfbp train` learns those "
                    "from pairs"
                )
            elif (numbers != given).count_nonzero() < _FEW_CORRECTED * noise * sizes.sum():
                findings.append(
                    "it corrected far fewer, as they look like its fine detail; a larger "
                    "--strength corrects more"
                )
            if noise > _MUCH_NOISE:
                findings.append("warning: that is most of them; is this a map of regions?")
        corner = numbers[1:, 1:]
        is_block = (corner == numbers[:-1, 1:]) & (corner == numbers[1:, :-1])
        thin = int((sizes > 0).sum()) - len(corner[is_block & (corner != NO_LABEL)].unique())
        if thin > max(len(classes) / 2, _MAX_LISTED_CLASSES):
            findings.append(
                f"warning: {thin} of its classes are only rims or points; was the map resized "
                "with interpolation?"
            )
        left = set(model.classes.cpu()[sizes > 0].tolist())
        if gone := [label for label in classes if label not in left]:
            names = gone if noisy.is_grey else [f"#{label:06x}" for label in gone]
            findings.append(f"warning: no pixel is left of the classes {_listed(names)}")
        return findings

    def summary(self, totals: Counter[str]) -> str:
        return changed_share(totals)


def _listed(labels: list[int] | list[str]) -> str:
    more = len(labels) - _MAX_LISTED_CLASSES
    return ", ".join(map(str, labels[:_MAX_LISTED_CLASSES])) + f" and {more} more" * (more > 0)
