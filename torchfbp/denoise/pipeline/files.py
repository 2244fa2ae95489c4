"""Denoising one file: its pages, its outputs, and the messages for the user."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from torchfbp._core.progress import progress_bar
from torchfbp.denoise.pipeline.existing import check_before_replacing, skip_warnings
from torchfbp.denoise.pipeline.outputs import Job
from torchfbp.io.images import ImageFile, open_pages

_MAX_LISTED_FILES = 4

Add = Callable[..., None]


class PageMethod(Protocol):
    """How the pages of one kind are denoised: scans, photographs or label maps."""

    extras: list[str]  # the outputs besides the "image"

    def writer(self, path: Path, pages: int) -> AbstractContextManager[Add]: ...

    def denoise_page(
        self, pages: ImageFile, index: int, target: Path, add: dict[str, Add], notices: list[str]
    ) -> dict[str, float]:
        """Pass each output to `add`, and append to `notices`. Returns counts for `summary`."""

    def summary(self, totals: Counter[str]) -> str: ...


def denoise_file(job: Job, method: PageMethod, skip_existing: bool, progress: bool) -> list[str]:
    """Denoise every page, holding one at a time. Returns notices for the user, the outcome last."""
    with open_pages(job.source) as pages, ExitStack() as outputs:
        count = len(pages)
        paths = job.paths(count, method.extras)
        files = [path for kind in paths.values() for path in kind]
        if skip_existing and all(path.is_file() and path.stat().st_size for path in files):
            return [*skip_warnings(job, files), f"skipped; found {_format_files(files)}"]
        replaced = check_before_replacing(job, paths["image"])
        add = {kind: outputs.enter_context(_writer(method, paths[kind], count)) for kind in paths}
        totals: Counter[str] = Counter()
        pages_of_notice: dict[str, list[int]] = {}
        with progress_bar("pages", count, "page", progress and count > 1) as bar:
            for index in range(count):
                notices: list[str] = []
                totals.update(method.denoise_page(pages, index, job.target, add, notices))
                for notice in notices:
                    pages_of_notice.setdefault(notice, []).append(index + 1)
                bar.update()
    notices = [
        notice if len(numbers) == count else f"{_format_pages(numbers)}: {notice}"
        for notice, numbers in pages_of_notice.items()
    ]
    summary = f"{count} pages, " * (count > 1) + method.summary(totals)
    return [*replaced, *notices, f"{summary}; wrote {_format_files(files)}"]


def _format_files(files: list[Path]) -> str:
    if len(files) > _MAX_LISTED_FILES:
        return f"{len(files)} files, from {files[0]} to {files[-1]}"
    return ", ".join(map(str, files))


@contextmanager
def _writer(method: PageMethod, paths: list[Path], pages: int) -> Iterator[Add]:
    """Yield a function that writes each page to the next path, or all pages to a single path."""
    if len(paths) == 1:
        with method.writer(paths[0], pages) as add:
            yield add
        return
    remaining = iter(paths)

    def add_file(*page: Any) -> None:
        with method.writer(next(remaining), 1) as add:
            add(*page)

    yield add_file


def _format_pages(pages: list[int]) -> str:
    """Format page numbers as in "pages 1–3, 7"."""
    runs = np.split(pages, np.flatnonzero(np.diff(pages) > 1) + 1)
    spans = (f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"page{'s' * (len(pages) > 1)} {', '.join(spans)}"
