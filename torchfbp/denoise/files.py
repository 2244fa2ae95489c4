"""Denoising image files: where each result goes, and writing it there."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from torchfbp.denoise.progress import progress_bar
from torchfbp.denoise.routing import Cleaner
from torchfbp.io.image_writer import AddPage, image_format, page_writer, write_image
from torchfbp.io.images import FORMATS, Scan, list_images, open_pages

_LOSSY = (".jpg", ".jpeg")


@dataclass(frozen=True)
class Job:
    source: Path
    target: Path
    confidence: bool
    inputs: frozenset[tuple[int, int]]  # every input of the call, by device and inode


def _identity(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else None


def plan_outputs(given: list[Path], out: str, confidence: bool) -> list[Job | Exception]:
    """A job for each image, or the error that stands in its place."""
    folder = Path(out)
    is_file = not (folder.is_dir() or out.endswith(("/", os.sep))) and folder.suffix != ""
    if is_file and len(given) == 1 and not given[0].is_dir():
        image_format(folder)
        return [Job(given[0], folder, confidence, frozenset(filter(None, [_identity(given[0])])))]
    if folder.is_file() or (is_file and folder.suffix.lower() in FORMATS):
        raise ValueError(f"{out}: several images need a folder as their output")

    jobs: list[Job | Exception] = []
    sources = []
    for path in dict.fromkeys(given):
        try:
            sources += list_images(path) if path.is_dir() else [path]
        except (ValueError, OSError) as error:
            jobs.append(error)
    inputs = frozenset(filter(None, map(_identity, sources)))
    owners: dict[str, Path] = {}
    for source in sources:
        keeps_ending = source.suffix.lower() in FORMATS.keys() - _LOSSY
        name = source.name if keeps_ending else f"{source.stem}.png"
        if name.casefold() in owners or (not keeps_ending and source.with_name(name) in sources):
            name = f"{source.name}.png"
        if owners.setdefault(name.casefold(), source) != source:
            jobs.append(ValueError(f"{source}: its output's name is taken by another image"))
        else:
            jobs.append(Job(source, folder / name, confidence, inputs))
    return jobs


def denoise_file(job: Job, cleaner: Cleaner) -> list[str]:
    """Denoise every page, holding one at a time. Returns notices for the user."""
    notices: list[str] = []
    tally = _Tally()
    with open_pages(job.source) as pages, ExitStack() as outputs:
        count = len(pages)
        targets, maps = _output_paths(job, count)
        add_image = outputs.enter_context(_writer(targets, count))
        add_map = outputs.enter_context(_writer(maps, count)) if maps else None

        def clean(scan: Scan) -> None:  # a function, so that a page is freed before the next
            pixels, result = cleaner.clean(scan, notices)
            tally.add(pixels, result.image)
            add_image(result.image, scan.dpi)
            if add_map is not None:
                add_map(result.confidence.sub_(0.5).mul_(510).round_().byte(), scan.dpi)

        with progress_bar("pages", count, "page", cleaner.progress and count > 1) as bar:
            for _ in map(clean, pages):
                bar.update()
    shares = [f"{count} pages"] * (count > 1) + tally.shares()
    written = ", ".join(map(str, targets + maps))
    return [*dict.fromkeys(notices), f"{', '.join(shares)}; wrote {written}"]


def _output_paths(job: Job, pages: int) -> tuple[list[Path], list[Path]]:
    """Where the images go, and where the confidence maps."""
    target = job.target
    one_file = pages == 1 or image_format(target) == "TIFF"
    numbered = [target.with_stem(f"{target.stem}-{n + 1}") for n in range(pages)]
    targets = [target] if one_file else numbered
    ending = ".confidence.tif" if one_file and pages > 1 else ".confidence.png"
    # The stem alone would give a.png and a.tif one map.
    maps = [p.with_name(p.name.removesuffix(".png") + ending) for p in targets if job.confidence]
    for path in targets + maps:
        if _identity(path) in job.inputs:
            raise ValueError(f"{path}: is an input, and would be lost; choose another output")
    return targets, maps


@contextmanager
def _writer(paths: list[Path], pages: int) -> Iterator[AddPage]:
    """Writes each page to the next of the paths, or all of them to the only one."""
    if len(paths) == pages:
        remaining = iter(paths)
        yield lambda page, dpi: write_image(next(remaining), page, dpi)
    else:
        with page_writer(paths[0], pages) as add:
            yield add


@dataclass
class _Tally:
    two_level: int = 0
    changed: int = 0
    grey: int = 0
    ink: int = 0

    def add(self, before: Tensor, after: Tensor) -> None:
        if before.dtype == torch.bool:
            self.two_level += before.numel()
            self.changed += int(torch.count_nonzero(after != before))
        else:
            self.grey += before.numel()
            self.ink += before.numel() - int(torch.count_nonzero(after))

    def shares(self) -> list[str]:
        shares = []
        if self.two_level:
            shares.append(f"changed {self.changed / self.two_level:.2%} of the pixels")
        if self.grey:
            shares.append(f"found ink on {self.ink / self.grey:.2%} of the paper")
        return shares
