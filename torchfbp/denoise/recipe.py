"""What `torchfbp train` trains, and on what: from its flags, its folders and any stored run."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import Dataset

from torchfbp.denoise import checkpoint
from torchfbp.denoise.augment import FlipNoise
from torchfbp.denoise.data import CleanImages, PairedImages
from torchfbp.denoise.denoiser import Denoiser
from torchfbp.denoise.page_data import PagePairs
from torchfbp.denoise.training import TrainSettings, default_lr
from torchfbp.io.images import list_images, read_image, read_scan

_CROPS = {"page": 96, "specks": 128}  # a speck model measures the noise within its crop
_FINE_TUNING = 0.2  # of the usual learning rate, which would undo much of what a model knows


@dataclass(frozen=True)
class Recipe:
    model: Denoiser
    dataset: Dataset
    settings: TrainSettings
    notes: dict[str, Any]  # what describes the model and the data


def plan_training(flags: dict[str, Any], say: Callable[[str], None]) -> Recipe:
    """`flags` holds those that were given. A resumed run supplies the others, then the defaults."""
    out, clean, noisy = flags["out"], flags["clean"], flags.get("noisy")
    if noisy and ("noise" in flags or "white_noise" in flags):
        raise ValueError("--noisy brings its own noise; leave out --noise and --white-noise")
    resumed = flags["resume"] and out.exists()
    if flags["resume"] and not resumed:
        say(f"{out} does not exist yet; starting from the first step")
    stored = (checkpoint.read(out)["training"] or {}).get("settings", {}) if resumed else {}

    def chosen(defaults: dict[str, Any]) -> dict[str, Any]:
        return {name: flags.get(name, stored.get(name, value)) for name, value in defaults.items()}

    model, grey_count = None, _count_grey(noisy) if noisy else 0
    kind = flags.get("model", stored.get("model", "page" if grey_count else "neural"))
    if resumed or "init" in flags:
        start = out if resumed else flags["init"]
        model = checkpoint.load_file_or_shipped(start)
        kind = checkpoint.kind_of(model)
        if flags.get("model", kind) != kind:
            raise ValueError(f"{start}: holds a model of kind {kind}, not {flags['model']}")
    defaults = asdict(TrainSettings())
    if model is not None and not resumed:
        defaults["lr"] = _FINE_TUNING * default_lr(model)
    settings = TrainSettings(**chosen(defaults))
    torch.manual_seed(settings.seed)
    model = model or checkpoint.MODELS[kind]()

    notes = chosen({"noise": [0.1, 0.1], "white_noise": None, "crop": _CROPS.get(kind, 64)})
    notes |= {"model": kind, "paired": noisy is not None}
    dataset = _dataset(clean, noisy, notes)
    if grey_count and kind == "page":
        say(f"{noisy}: {grey_count} grey or colour scans; the page model uses their grey levels")
    elif grey_count:
        say(
            f"{noisy}: {grey_count} grey or colour scans are split at a threshold, as the {kind} "
            "model takes two levels; the page model would use their grey levels"
        )
    return Recipe(model, dataset, settings, notes)


def _count_grey(folder: Path) -> int:
    return sum(read_scan(path).two_levels() is None for path in list_images(folder))


def _dataset(clean: Path, noisy: Path | None, notes: dict[str, Any]) -> Dataset:
    is_page = notes["model"] == "page"
    if noisy is not None:
        return (PagePairs if is_page else PairedImages)(noisy, clean, notes["crop"])
    if is_page:
        raise ValueError("a page model learns from pairs: give the scans as --noisy DIR")
    for path in list_images(clean):
        read_image(path)  # a damaged file should stop the run now, not hours in
    return CleanImages(clean, FlipNoise(notes["noise"], notes["white_noise"]), notes["crop"])
