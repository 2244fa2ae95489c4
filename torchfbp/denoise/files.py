"""Denoising image files: where each result goes, and writing it there."""

import os
from dataclasses import dataclass
from pathlib import Path

import torch

from torchfbp.denoise.denoiser import Denoiser
from torchfbp.denoise.ising import IsingDenoiser
from torchfbp.io.images import SUFFIXES, image_format, list_images, read_pages, write_image

# Compiling takes some seconds, which only this many pixels of Ising sweeps earn back.
_COMPILE_FROM_PIXELS = 100_000_000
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
    if folder.is_file() or (is_file and folder.suffix.lower() in SUFFIXES):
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
        keeps_ending = source.suffix.lower() in SUFFIXES.difference(_LOSSY)
        name = source.name if keeps_ending else f"{source.stem}.png"
        if name.casefold() in owners or (not keeps_ending and source.with_name(name) in sources):
            name = f"{source.name}.png"
        if owners.setdefault(name.casefold(), source) != source:
            jobs.append(ValueError(f"{source}: its output's name is taken by another image"))
        else:
            jobs.append(Job(source, folder / name, confidence, inputs))
    return jobs


def denoise_file(
    job: Job, model: Denoiser | None, device: torch.device, threshold: float | None
) -> list[str]:
    """Denoise every page, fitting each if `model` is None. Returns notices for the user."""
    pages, target = read_pages(job.source, threshold), job.target
    one_file = len(pages) == 1 or image_format(target) == "TIFF"
    numbered = [target.with_stem(f"{target.stem}-{n + 1}") for n in range(len(pages))]
    targets = [target] if one_file else numbered
    ending = ".confidence.tif" if one_file and len(pages) > 1 else ".confidence.png"
    # The stem alone would give a.png and a.tif one map.
    maps = [p.with_name(p.name.removesuffix(".png") + ending) for p in targets if job.confidence]
    for path in targets + maps:
        if _identity(path) in job.inputs:
            raise ValueError(f"{path}: is an input, and would be lost; choose another output")

    notices, images, confidences, changed = [], [], [], 0
    for page in pages:
        if page.threshold is not None:
            notices.append(f"not black and white; split at threshold {page.threshold:.4g} of 255")
        denoiser = model
        if denoiser is None:
            denoiser = IsingDenoiser(compile=page.pixels.numel() >= _COMPILE_FROM_PIXELS).to(device)
            denoiser.fit(noisy=page.pixels, generator=torch.Generator().manual_seed(0))
            notices.append(
                f"fitted J = {denoiser.coupling.item():.3f}, λ = {denoiser.lam:.3f}, "
                f"noise {denoiser.noise:.1%}"
            )
        result = denoiser.to(device).denoise(page.pixels)
        images.append(result.image)
        changed += int(torch.count_nonzero(result.image != page.pixels))
        if job.confidence:
            confidences.append(result.confidence.sub_(0.5).mul_(510).round_().byte())
    for paths, results in ((targets, images), (maps, confidences)):
        for number, path in enumerate(paths):
            write_image(path, results if one_file else results[number], pages[number].dpi)
    share = changed / sum(page.pixels.numel() for page in pages)
    count = f"{len(pages)} pages, " if len(pages) > 1 else ""
    written = ", ".join(map(str, targets + maps))
    return [*dict.fromkeys(notices), f"{count}changed {share:.2%} of the pixels; wrote {written}"]
