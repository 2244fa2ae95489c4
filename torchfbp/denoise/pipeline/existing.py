"""Checking whether an existing output came from this input, or from another of the same name."""

from pathlib import Path

import numpy as np
from PIL import Image

from torchfbp.denoise.pipeline.outputs import Job
from torchfbp.denoise.scans.rules.marks import mean_grey
from torchfbp.io.images import open_pages
from torchfbp.io.scan import Scan

_MIN_CORRELATION = 0.2  # between the horizontal gradients of the input and of the output
_SIDE = 900  # pages are compared at this size in pixels, at which words can still be told apart


def skip_warnings(job: Job, files: list[Path]) -> list[str]:
    """Return warnings for an input that is skipped because `files` exist."""
    advice = "delete the output to redo it"
    if not _is_result_of(job.source, files[0]):
        return [f"warning: {files[0]} does not look like its result; {advice}"]
    if job.source.stat().st_mtime > min(path.stat().st_mtime for path in files):
        return [f"warning: it is newer than its output; {advice}"]
    return []


def check_before_replacing(job: Job, images: list[Path]) -> list[str]:
    """Return notices about files that `images` replace. Raises for a scan in the input's folder."""
    notices = []
    existing = [path for path in images if path.is_file()]
    is_named_by_user = job.is_named and images == [job.target]
    if existing and not is_named_by_user:
        is_beside = job.target.parent.resolve() == job.source.parent.resolve()
        for path in existing if is_beside else existing[:1]:
            if _is_result_of(job.source, path, images.index(path)):
                continue
            if is_beside:
                raise ValueError(f"{path}: {job.source} would replace it; choose another output")
            notices.append(f"{path} held another picture, which is replaced")
    after_last = job.target.with_stem(f"{job.target.stem}-{len(images) + 1}")
    if len(images) > 1 and after_last.exists():
        notices.append(f"warning: {after_last} was there before, and is not a page of this file")
    return notices


def _is_result_of(source: Path, output: Path, page: int = 0) -> bool:
    """Whether the output's first page is black and white, with the marks of the source's `page`."""
    try:
        with open_pages(source) as sources, open_pages(output) as outputs:
            before, after = sources.read(page), outputs.read(0)
    except ValueError:
        return False
    if ((after.levels > 0) & (after.levels < 255)).any():
        return False
    height, width = before.levels.shape
    scale = min(_SIDE / max(height, width), 1)
    size = max(round(scale * width), 1), max(round(scale * height), 1)
    first, second = _gradients(before, size), _gradients(after, size)
    if not second.any():  # a blank page: its input has grain at most
        return bool(np.mean(abs(first) > 80) < 0.002) if first.size else True
    norms = np.linalg.norm(first) * np.linalg.norm(second)
    return bool(abs(first @ second) > _MIN_CORRELATION * norms)


def _gradients(scan: Scan, size: tuple[int, int]) -> np.ndarray:
    small = Image.fromarray(mean_grey(scan.channels())).resize(size, Image.Resampling.BOX)
    grey = np.asarray(small, np.float32)
    return (grey[:, 2:] - grey[:, :-2]).ravel()
