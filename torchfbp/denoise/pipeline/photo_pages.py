"""Denoising the pages of a file as photographs, in their own depth, colour and alpha."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfbp.denoise.photos.files import photo_and_void
from torchfbp.denoise.photos.photo import PhotoDenoiser
from torchfbp.denoise.photos.restoring import Options
from torchfbp.denoise.photos.scaling.value_range import exact_floats
from torchfbp.io.image_writer import image_format
from torchfbp.io.images import ImageFile, list_images, read_picture, read_scan
from torchfbp.io.picture import Picture
from torchfbp.io.picture_writer import AddPicture, check_format, picture_writer

_COVERAGE = 0.9
_MIN_MARK = 0.2  # of the brightest mark, and of the marked area; a JPEG's ringing is less
_REMOVED_GAIN = 2  # the removed noise of 8 bits is shown at twice its contrast
_MEANS_IN_RANGE = 16  # and any other at a contrast that suits its mean size


@dataclass
class PhotoPages:
    model: PhotoDenoiser
    extras: list[str]
    strength: float
    progress: bool
    masks: Path | None  # one mask of missing pixels for all files, or a folder with one for each
    keep_points: bool

    writer = staticmethod(picture_writer)

    def denoise_page(
        self,
        pages: ImageFile,
        index: int,
        target: Path,
        add: dict[str, AddPicture],
        notices: list[str],
    ) -> dict[str, float]:
        picture = pages.read_picture(index).in_colours()
        notices += [
            f"warning: {what}" for what in (*picture.left_out, *check_format(picture, target))
        ]
        if picture.dpi is None and image_format(target) == "PDF":
            notices.append("it states no resolution, so the PDF's page is sized for 300 dpi")
        noisy, is_void = photo_and_void(picture)
        missing = self._missing(Path(pages.path), is_void, notices)
        is_kept = is_void & ~missing
        if picture.alpha is not None:  # filling in must not change what cannot be seen
            is_kept |= torch.from_numpy(picture.alpha == 0)
        if (is_void | missing).all():
            raise ValueError(f"{pages.path}: every pixel is transparent or missing")
        factor = self.model.calibration.factor(_COVERAGE)
        options = Options(factor, self.strength, self.keep_points, self.model.colour)
        result = self.model._denoise(noisy, None, options, self.progress, missing, void=is_kept)
        notices += result.notices
        if "confidence" in add and not result.calibrated:
            notices.append(
                "warning: this model's intervals were not calibrated on clean images, so they need "
                "not hold 90% of the true values"
            )
        for name in {"image", "lower", "upper"} & add.keys():
            values = np.moveaxis(getattr(result, name).numpy(), 0, 2)
            add[name](replace(picture, samples=values))
        if "confidence" in add:
            add["confidence"](as_picture(result.confidence.amin(0, keepdim=True), picture))
        removed = (exact_floats(noisy) - exact_floats(result.image)).masked_fill_(
            is_void | missing, 0
        )
        if "removed" in add:
            add["removed"](as_picture(0.5 + removed / _removed_range(removed, noisy), picture))
        count = len(noisy) * int(torch.count_nonzero(~(is_void | missing)))
        return {"values": count, "squares": removed.norm(dim=2).double().square().sum().item()}

    def _missing(self, source: Path, is_void: Tensor, notices: list[str]) -> Tensor:
        if self.masks is None:
            return torch.zeros_like(is_void)
        path = self.masks
        if path.is_dir():
            found = [mask for mask in list_images(path) if mask.stem == source.stem]
            if len(found) != 1:
                raise ValueError(
                    f"{source}: needs one mask of its name in {path}, not {len(found)}"
                )
            path = found[0]
        alpha = read_picture(path).in_colours().alpha
        if alpha is None or alpha.all():
            mask = read_scan(path)
            missing, marked = mask.split(None).pixels[None], "white"
            if count := _unused_marks(mask.channels().amax(0), missing[0]):
                notices.append(
                    f"warning: {count:,} darker pixels of {path} were not used; make them white"
                )
        else:  # strokes of any colour, on a transparent layer
            missing, marked = torch.from_numpy(alpha > 0)[None], "painted"
        if missing.shape != is_void.shape:
            sizes = " and ".join(f"{m.shape[2]}×{m.shape[1]}" for m in (is_void, missing))
            raise ValueError(f"{source} and its mask {path} differ in size: {sizes}")
        share = missing.count_nonzero().item() / missing.numel()
        if share == 1:
            raise ValueError(f"{path}: marks every pixel as missing")
        notice = f"filled in {share:.1%} of the pixels, where {path} is {marked}"
        notices.append(
            notice if 0 < share <= 0.5 else f"warning: {notice}; is that the right way round?"
        )
        return missing

    def summary(self, totals: Counter[str]) -> str:
        change = math.sqrt(totals["squares"] / totals["values"])
        return f"changed the values by {change:.{3 if change < 1000 else 6}g} (root mean square)"


def _unused_marks(mask: Tensor, used: Tensor) -> int:
    """Count the unused pixels of a mask that stand out from its ground, unless they are few."""
    marks = mask - mask.min()
    count = int((~used & (marks > _MIN_MARK * marks.max())).count_nonzero())
    return count if count > _MIN_MARK * used.count_nonzero() else 0


def _removed_range(removed: Tensor, noisy: Tensor) -> Tensor | float:
    """The change from black to white in the picture of what was removed."""
    if noisy.dtype == torch.uint8:
        return 255 / _REMOVED_GAIN
    return (_MEANS_IN_RANGE * removed.abs().mean((1, 2), keepdim=True)).clamp(min=1e-30)


def as_picture(levels: Tensor, like: Picture) -> Picture:
    """An 8-bit picture of `levels` [C, H, W], from 0 to 1."""
    samples = levels.clamp(0, 1).mul_(255).round_().byte().movedim(0, 2).numpy()
    return Picture(like.path, samples, dpi=like.dpi)
