"""Cleaning the pages of scans into black and white, with the extra pictures and a summary."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from torchfbp.denoise.pipeline import guard
from torchfbp.denoise.pipeline.routing import Cleaned, Cleaner
from torchfbp.denoise.scans.rules.marks import mean_grey
from torchfbp.io.image_writer import DEFAULT_PDF_DPI, AddPage, image_format, page_writer
from torchfbp.io.images import ImageFile

_CHANGE_TOLERANCE = 0.25  # of the page's range of grey levels; JPEG ringing is less


@dataclass
class ScanPages:
    cleaner: Cleaner
    extras: list[str]

    writer = staticmethod(page_writer)

    def denoise_page(
        self,
        pages: ImageFile,
        index: int,
        target: Path,
        add: dict[str, AddPage],
        notices: list[str],
    ) -> dict[str, float]:
        scan = pages.read(index)
        notices += [f"warning: {what}" for what in scan.left_out]
        if scan.dpi is None and image_format(target) == "PDF":
            notices.append("it states no resolution, so the PDF's page is sized for 300 dpi")
            scan = replace(scan, dpi=(DEFAULT_PDF_DPI, DEFAULT_PDF_DPI))
        cleaned = self.cleaner.clean(scan, notices)
        _check_and_write(cleaned, add, notices)
        white = cleaned.at_input_size
        grey = 0 if cleaned.is_two_level else white.numel()
        return {
            "pixels": white.numel(),
            "changed": _count_changed(mean_grey(cleaned.as_it_came), white.numpy()),
            "grey": grey,
            "ink": grey and grey - int(torch.count_nonzero(white)),
        }

    def summary(self, totals: Counter[str]) -> str:
        ink, grey = totals["ink"], totals["grey"]
        return changed_share(totals) + (
            f", found ink on {ink / grey:.2%} of the paper" if grey else ""
        )


def changed_share(totals: Counter[str]) -> str:
    fraction = totals["changed"] / totals["pixels"]
    return f"changed {'under 0.01%' if 0 < fraction < 0.00005 else f'{fraction:.2%}'} of the pixels"


def _check_and_write(cleaned: Cleaned, add: dict[str, AddPage], notices: list[str]) -> None:
    white = cleaned.at_input_size.numpy()
    boxes = guard.lost_marks(mean_grey(cleaned.page), white, cleaned.is_two_level)
    if boxes:
        notices.append(f"warning: {guard.describe(boxes)}")
    add["image"](cleaned.result.image, cleaned.dpi)
    if "confidence" in add:
        levels = cleaned.result.confidence.sub_(0.5).mul_(510).round_().byte()
        add["confidence"](levels, cleaned.dpi)
    if "removed" in add:
        picture = guard.removed_picture(cleaned.page.numpy(), white, boxes, cleaned.is_two_level)
        add["removed"](picture, cleaned.input_dpi)


def _count_changed(grey: np.ndarray, white: np.ndarray) -> int:
    darkest, lightest = int(grey.min()), int(grey.max())
    if darkest == lightest:
        darkest, lightest = 0, 255
    tolerance = int(_CHANGE_TOLERANCE * (lightest - darkest))
    whitened = white & (grey < lightest - tolerance)
    blackened = ~white & (grey > darkest + tolerance)
    return int(np.count_nonzero(whitened | blackened))
