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
_COARSE_SIZE, _MIN_COARSE_CORRELATION = (24, 24), 0.5  # so coarse that the noise averages out


def skip_warnings(job: Job, files: list[Path]) -> list[str]:
    """Return warnings for an input that is skipped because `files` exist."""
    advice = "delete the output to redo it"
    if not _is_result_of(job, files[0]):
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
            # A photograph's result cannot be told from another copy of the same photograph.
            is_in_doubt = is_beside and job.keeps_levels
            if not is_in_doubt and _is_result_of(job, path, images.index(path)):
                continue
            if is_beside:
                raise ValueError(f"{path}: {job.source} would replace it; choose another output")
            notices.append(f"{path} held another picture, which is replaced")
    after_last = job.target.with_stem(f"{job.target.stem}-{len(images) + 1}")
    if len(images) > 1 and after_last.exists():
        notices.append(f"warning: {after_last} was there before, and is not a page of this file")
    return notices


def _is_result_of(job: Job, output: Path, page: int = 0) -> bool:
    """Whether the output's first page is a result of this kind, like the source's `page`."""
    try:
        with open_pages(job.source) as sources, open_pages(output) as outputs:
            before, after = sources.read(page), outputs.read(0)
    except ValueError:
        return False
    if job.keeps_levels:
        is_same_size = before.levels.shape == after.levels.shape
        first, second = (_gradients(scan, _COARSE_SIZE) for scan in (before, after))
        norms = np.linalg.norm(first) * np.linalg.norm(second)
        return is_same_size and bool(first @ second >= _MIN_COARSE_CORRELATION * norms)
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
