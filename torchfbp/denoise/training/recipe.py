"""What `torchfbp train` trains, and on what: from its flags, its folders and any stored run."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import Dataset

from torchfbp.denoise import checkpoint
from torchfbp.denoise.augment import FlipNoise
from torchfbp.denoise.denoiser import Denoiser
from torchfbp.denoise.scans.colour_page import ColourPageDenoiser
from torchfbp.denoise.training.datasets import CleanImages, PairedImages
from torchfbp.denoise.training.inspection import NOISY_ALONE, Inspection
from torchfbp.denoise.training.loop import TrainSettings, default_lr, held_out_count
from torchfbp.denoise.training.page_datasets import PagePairs
from torchfbp.io.images import list_images, passed_over, read_scan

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
    out, clean, noisy = flags["out"], flags.get("clean"), flags.get("noisy")
    if clean is None:
        raise ValueError(f"training needs a folder of clean images or ground truth; {NOISY_ALONE}")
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
    model = model or (ColourPageDenoiser if kind == "page" else checkpoint.MODELS[kind])()

    notes = chosen({"noise": [0.1, 0.1], "white_noise": None, "crop": _CROPS.get(kind, 64)})
    notes |= {"model": kind, "paired": noisy is not None}
    sees_colour = isinstance(model, ColourPageDenoiser)
    dataset = _dataset(clean, noisy, notes, sees_colour)
    inspection = Inspection(notes["crop"], sees_colour)
    if isinstance(dataset, CleanImages):
        for path in dataset.images:
            inspection.add(path)
    else:
        for noisy_path, clean_path in dataset.pairs:
            inspection.add(clean_path, noisy_path)
    reasons = inspection.reasons_to_refuse() + ([] if noisy else _useless_noise(notes))
    if reasons and not resumed:  # an earlier release may have started it
        raise ValueError(f"there is nothing to learn: {'; '.join(reasons)}")

    say(_overview(len(dataset), settings, notes))
    for folder in filter(None, (clean, noisy)):
        if left_out := passed_over(folder, list_images(folder)):
            say(left_out)
    if grey_count and kind == "page":
        uses = "their grey levels and colours" if sees_colour else "their grey levels"
        say(f"{noisy}: {grey_count} grey or colour scans; the page model uses {uses}")
    elif grey_count:
        say(
            f"{noisy}: {grey_count} grey or colour scans are split at a threshold, as the {kind} "
            "model takes two levels; the page model would use their grey levels"
        )
    for notice in inspection.notices():
        say(notice)
    return Recipe(model, dataset, settings, notes)


def _count_grey(folder: Path) -> int:
    return sum(read_scan(path).two_levels() is None for path in list_images(folder))


def _dataset(
    clean: Path, noisy: Path | None, notes: dict[str, Any], colour: bool
) -> CleanImages | PairedImages | PagePairs:
    is_page = notes["model"] == "page"
    if noisy is not None and is_page:
        return PagePairs(noisy, clean, notes["crop"], colour=colour)
    if noisy is not None:
        return PairedImages(noisy, clean, notes["crop"])
    if is_page:
        raise ValueError("a page model learns from pairs: give the scans as --noisy DIR")
    return CleanImages(clean, FlipNoise(notes["noise"], notes["white_noise"]), notes["crop"])


def _useless_noise(notes: dict[str, Any]) -> list[str]:
    black, white = notes["noise"], notes["white_noise"] or notes["noise"]
    if max(*black, *white) == 0:
        return ["--noise 0 leaves the images as they are"]
    if black[0] + white[0] == black[1] + white[1] == 1:
        return ["flips at that rate leave no trace of the images"]
    return []


def _overview(count: int, settings: TrainSettings, notes: dict[str, Any]) -> str:
    def rate(ends: list[float]) -> str:
        return " to ".join(f"{100 * end:g}%" for end in dict.fromkeys(ends))

    held = held_out_count(count, settings)
    text = f"training the {notes['model']} model on {count - held} of {count} images"
    text += f", with {held} held out" if held else ", and validating on the same ones"
    text += f": random {notes['crop']}×{notes['crop']} crops, mirrored at random"
    if notes["paired"]:
        return text
    flips = f"{text}, with {rate(notes['noise'])} of the"
    if notes["white_noise"]:
        return f"{flips} black pixels flipped, and {rate(notes['white_noise'])} of the white"
    return f"{flips} pixels flipped"
