"""Choosing the model, data and settings of `torchfbp train` from its flags or a resumed run."""

import zlib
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
from torchfbp.denoise.training.inspection import NOISY_ADVICE, Inspection
from torchfbp.denoise.training.loop import TrainSettings, default_lr, held_out_count
from torchfbp.denoise.training.page_datasets import PagePairs
from torchfbp.denoise.training.pictures.planning import DATA_SETTINGS, PHOTO_NOISES, plan_pictures
from torchfbp.io.images import list_images, read_scan, size_and_checksum, skipped_files_warning

_CROPS = {"page": 96, "specks": 128}  # a speck model measures the noise within its crop
_FINE_TUNING_SCALE = 0.2  # of the default learning rate, which would undo much of the pretraining


@dataclass(frozen=True)
class Recipe:
    model: Denoiser
    dataset: Dataset
    settings: TrainSettings
    notes: dict[str, Any]  # the model's kind and the data settings, stored with the run


def plan_training(flags: dict[str, Any], say: Callable[[str], None]) -> Recipe:
    """Each setting comes from `flags` if given, else from a resumed run, else from its default."""
    out, noisy = flags["out"], flags.get("noisy")
    clean: Any = flags.get("clean")  # it may be None only for photographs and label maps
    if noisy and ("noise" in flags or "white_noise" in flags):
        raise ValueError("--noisy images already have noise; leave out --noise and --white-noise")
    if noisy and (added := [name for name in PHOTO_NOISES if name in flags]):
        raise ValueError(f"--noisy images already have noise; leave out --{added[0]}")
    resumed = flags["resume"] and out.exists()
    if flags["resume"] and not resumed:
        say(f"{out} does not exist yet; starting from the first step")
    stored = (checkpoint.read(out)["training"] or {}).get("settings", {}) if resumed else {}

    def resolved(defaults: dict[str, Any]) -> dict[str, Any]:
        return {name: flags.get(name, stored.get(name, value)) for name, value in defaults.items()}

    model, kind = None, flags.get("model")
    if resumed or "init" in flags:
        start = out if resumed else flags["init"]
        model = checkpoint.load_file_or_shipped(start)
        kind = checkpoint.kind_of(model)
        if flags.get("model", kind) != kind:
            raise ValueError(f"{start}: holds a model of kind {kind}, not {flags['model']}")
    if clean is None and (noisy is None or kind not in DATA_SETTINGS):
        raise ValueError(f"training needs a folder of clean images or ground truth; {NOISY_ADVICE}")
    _refuse_flags_of_other_kinds(flags, kind)
    defaults = asdict(TrainSettings())
    if model is not None and not resumed:
        defaults["lr"] = _FINE_TUNING_SCALE * default_lr(model)
    settings = TrainSettings(**resolved(defaults))
    torch.manual_seed(settings.seed)
    # A resumed run keeps the checksum that it began with; earlier releases stored none.
    found = _checksum_of_images([clean, noisy])
    checksum = stored.get("checksum") if stored else found
    if checksum not in (None, found):
        say("warning: these are not the images that the run began with; --init starts a new run")
    if kind in DATA_SETTINGS:
        notes = resolved(DATA_SETTINGS[kind]) | {"model": kind, "paired": bool(clean and noisy)}
        notes |= {"noisy_alone": clean is None, "checksum": checksum}
        model, pictures, source = plan_pictures(clean, noisy, notes, model, say)
        say(f"{_overview(len(pictures), settings, notes)}, {source}")
        _say_what_is_left_out([clean, noisy], say)
        return Recipe(model, pictures, settings, notes)

    scans = list_images(noisy) if noisy else []
    grey_count = sum(read_scan(path).two_levels() is None for path in scans)
    kind = kind or ("page" if grey_count else "neural")
    model = model or (ColourPageDenoiser if kind == "page" else checkpoint.MODELS[kind])()

    notes = resolved({"noise": [0.1, 0.1], "white_noise": None, "crop": _CROPS.get(kind, 64)})
    notes |= {"model": kind, "paired": noisy is not None, "checksum": checksum}
    sees_colour = isinstance(model, ColourPageDenoiser)
    dataset = _dataset(clean, noisy, notes, sees_colour)
    inspection = Inspection(notes["crop"], sees_colour)
    if isinstance(dataset, CleanImages):
        for path in dataset.images:
            inspection.add(path)
    else:
        for noisy_path, clean_path in dataset.pairs:
            inspection.add(clean_path, noisy_path)
    reasons = inspection.reasons_to_refuse() + ([] if noisy else _noise_problems(notes))
    if reasons and not resumed:  # an earlier release, without this check, may have started the run
        raise ValueError(f"there is nothing to learn: {'; '.join(reasons)}")

    say(_overview(len(dataset), settings, notes) + ("" if noisy else _flips(notes)))
    _say_what_is_left_out([clean, noisy], say)
    if grey_count and kind == "page":
        uses = "their grey levels and colours" if sees_colour else "their grey levels"
        say(f"{noisy}: {grey_count} grey or colour scans; the page model uses {uses}")
    elif grey_count:
        say(
            f"{noisy}: {grey_count} grey or colour scans are split at a threshold, as the {kind} "
            "model takes black and white; the page model would use their grey levels"
        )
    for notice in inspection.notices():
        say(notice)
    return Recipe(model, dataset, settings, notes)


def _refuse_flags_of_other_kinds(flags: dict[str, Any], kind: str | None) -> None:
    own = DATA_SETTINGS.get(kind or "", {"noise", "white_noise"})
    for name in ("noise", "white_noise", "ignore", *PHOTO_NOISES):
        if name in flags and name not in own:
            advice = {"ignore": "it is for --model labels"} | dict.fromkeys(
                PHOTO_NOISES, "it is for --model photo"
            )
            usual = "give --gaussian, --poisson or --impulse" if kind == "photo" else "leave it out"
            flag = name.replace("_", "-")
            raise ValueError(f"--{flag} does not apply to this model; {advice.get(name, usual)}")


def _checksum_of_images(folders: list[Path | None]) -> int:
    files = (path for folder in filter(None, folders) for path in list_images(folder))
    return zlib.crc32(str([size_and_checksum(path) for path in files]).encode())


def _say_what_is_left_out(folders: list[Path | None], say: Callable[[str], None]) -> None:
    for folder in filter(None, folders):
        if left_out := skipped_files_warning(folder, list_images(folder)):
            say(left_out)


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


def _noise_problems(notes: dict[str, Any]) -> list[str]:
    black, white = notes["noise"], notes["white_noise"] or notes["noise"]
    if max(*black, *white) == 0:
        return ["--noise 0 leaves the images as they are"]
    if black[0] + white[0] == black[1] + white[1] == 1:
        return ["flips at that rate leave no trace of the images"]
    return []


def _overview(count: int, settings: TrainSettings, notes: dict[str, Any]) -> str:
    held = held_out_count(count, settings)
    text = f"training the {notes['model']} model on {count - held} of {count} images"
    text += f", with {held} held out" if held else ", and validating on the same ones"
    return f"{text}: random {notes['crop']}×{notes['crop']} crops, mirrored at random"


def _flips(notes: dict[str, Any]) -> str:
    def rate(ends: list[float]) -> str:
        return " to ".join(f"{100 * end:g}%" for end in dict.fromkeys(ends))

    flips = f", with {rate(notes['noise'])} of the"
    if notes["white_noise"]:
        return f"{flips} black pixels flipped, and {rate(notes['white_noise'])} of the white"
    return f"{flips} pixels flipped"
