"""Denoising one file: its pages, the extra pictures, and the messages for the user."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchfbp._core.progress import progress_bar
from torchfbp.denoise.pipeline import guard
from torchfbp.denoise.pipeline.existing import check_before_replacing, skip_warnings
from torchfbp.denoise.pipeline.outputs import Job
from torchfbp.denoise.pipeline.routing import Cleaned, Cleaner
from torchfbp.denoise.scans.rules.marks import mean_grey
from torchfbp.io.image_writer import DEFAULT_PDF_DPI, AddPage, image_format, page_writer
from torchfbp.io.images import open_pages
from torchfbp.io.scan import Dpi, Scan

_CHANGE_TOLERANCE = 0.25  # of the page's range of grey levels; JPEG ringing is less
_MAX_LISTED_FILES = 4


def denoise_file(job: Job, cleaner: Cleaner, extras: list[str], skip_existing: bool) -> list[str]:
    """Denoise every page, holding one at a time. Returns notices for the user, the outcome last.

    `extras` may name "confidence" and "removed".
    """
    with open_pages(job.source) as pages, ExitStack() as outputs:
        count = len(pages)
        paths = job.paths(count, extras)
        files = [path for kind in paths.values() for path in kind]
        if skip_existing and all(path.is_file() and path.stat().st_size for path in files):
            return [*skip_warnings(job, files), f"skipped; found {_format_files(files)}"]
        replaced = check_before_replacing(job, paths["image"])
        add = {kind: outputs.enter_context(_writer(paths[kind], count)) for kind in paths}
        report = _Report(count)

        def clean(scan: Scan) -> None:  # a function, so that a page is freed before the next
            notices = [f"warning: {what}" for what in scan.left_out]
            if scan.dpi is None and image_format(job.target) == "PDF":
                notices.append("it states no resolution, so the PDF's page is sized for 300 dpi")
                scan = replace(scan, dpi=(DEFAULT_PDF_DPI, DEFAULT_PDF_DPI))
            cleaned = cleaner.clean(scan, notices)
            _check_and_write(cleaned, add, notices)
            report.add(cleaned, notices)

        with progress_bar("pages", count, "page", cleaner.progress and count > 1) as bar:
            for _ in map(clean, pages):
                bar.update()
    return [*replaced, *report.notices(), f"{report.summary()}; wrote {_format_files(files)}"]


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


def _format_files(files: list[Path]) -> str:
    if len(files) > _MAX_LISTED_FILES:
        return f"{len(files)} files, from {files[0]} to {files[-1]}"
    return ", ".join(map(str, files))


@contextmanager
def _writer(paths: list[Path], pages: int) -> Iterator[AddPage]:
    """Yield a function that writes each page to the next path, or all pages to a single path."""
    if len(paths) == 1:
        with page_writer(paths[0], pages) as add:
            yield add
        return
    remaining = iter(paths)

    def add_file(page: Tensor | Image.Image, dpi: Dpi) -> None:
        with page_writer(next(remaining), 1) as add:
            add(page, dpi)

    yield add_file


@dataclass
class _Report:
    """Collects the notices for each page of a file, and pixel counts for its summary."""

    page_count: int
    pages_done: int = 0
    pages_of_notice: dict[str, list[int]] = field(default_factory=dict)
    pixels: int = 0
    changed: int = 0
    grey: int = 0
    ink: int = 0

    def add(self, cleaned: Cleaned, notices: list[str]) -> None:
        self.pages_done += 1
        for notice in notices:
            self.pages_of_notice.setdefault(notice, []).append(self.pages_done)
        white = cleaned.at_input_size
        self.pixels += white.numel()
        self.changed += _count_changed(mean_grey(cleaned.as_it_came), white.numpy())
        if not cleaned.is_two_level:
            self.grey += white.numel()
            self.ink += white.numel() - int(torch.count_nonzero(white))

    def notices(self) -> list[str]:
        return [
            notice if len(pages) == self.page_count else f"{_format_pages(pages)}: {notice}"
            for notice, pages in self.pages_of_notice.items()
        ]

    def summary(self) -> str:
        pages = f"{self.page_count} pages, " if self.page_count > 1 else ""
        fraction = self.changed / self.pixels
        changed = "under 0.01%" if 0 < fraction < 0.00005 else f"{fraction:.2%}"
        ink = f", found ink on {self.ink / self.grey:.2%} of the paper" if self.grey else ""
        return f"{pages}changed {changed} of the pixels{ink}"


def _count_changed(grey: np.ndarray, white: np.ndarray) -> int:
    darkest, lightest = int(grey.min()), int(grey.max())
    if darkest == lightest:
        darkest, lightest = 0, 255
    tolerance = int(_CHANGE_TOLERANCE * (lightest - darkest))
    whitened = white & (grey < lightest - tolerance)
    blackened = ~white & (grey > darkest + tolerance)
    return int(np.count_nonzero(whitened | blackened))


def _format_pages(pages: list[int]) -> str:
    """Format page numbers as in "pages 1–3, 7"."""
    runs = np.split(pages, np.flatnonzero(np.diff(pages) > 1) + 1)
    spans = (f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"page{'s' * (len(pages) > 1)} {', '.join(spans)}"
