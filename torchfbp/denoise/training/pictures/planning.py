"""The data and the new model of `torchfbp train`, for photographs and label maps."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchfbp.denoise.denoiser import Denoiser
from torchfbp.denoise.labels.files import NO_LABEL
from torchfbp.denoise.labels.label_denoiser import LabelDenoiser
from torchfbp.denoise.photos.noise import PhotoNoise
from torchfbp.denoise.photos.photo import PhotoDenoiser
from torchfbp.denoise.training.pictures.crops import BLANK, SAME
from torchfbp.denoise.training.pictures.label_crops import LabelMaps
from torchfbp.denoise.training.pictures.photo_crops import Photos

PHOTO_NOISES = "gaussian", "poisson", "impulse", "missing"
DATA_SETTINGS: dict[str, dict[str, Any]] = {
    "photo": dict.fromkeys(PHOTO_NOISES) | {"crop": 64},
    "labels": {"noise": [0.1, 0.1], "ignore": "auto", "crop": 64},
}


def plan_pictures(
    clean: Path | None,
    noisy: Path | None,
    notes: dict[str, Any],
    model: Denoiser | None,
    say: Callable[[str], None],
) -> tuple[Denoiser, Photos | LabelMaps, str]:
    """Return the model, the dataset, and a phrase that says what is learned from."""
    dataset: Photos | LabelMaps
    if notes["model"] == "photo":
        amounts = {name: notes[name] for name in PHOTO_NOISES if notes[name]}
        is_noiseless = bool(amounts) and not any(map(any, amounts.values()))
        dataset = Photos(clean, noisy, PhotoNoise(**amounts) if amounts else None, notes["crop"])
        model = model or PhotoDenoiser()
        added = ", ".join(f"{name} {span(ends)}" for name, ends in amounts.items())
        source = f"with added noise: {added or 'many kinds, as for the shipped model'}"
        for name in {"gaussian", "poisson"} & amounts.keys():
            if 0 < amounts[name][1] < 1:
                say(f"warning: --{name} is on the scale from 0 to 255, so this is very little")
        if dataset.channels == 1:
            say("the images are grey, so the model will denoise colour one channel at a time")
    else:
        is_noiseless = noisy is None and not any(notes["noise"])
        ignore = None if notes["ignore"] == "none" else notes["ignore"]
        if isinstance(model, LabelDenoiser) and ignore == "auto":
            ignore = model.ignore
        dataset = LabelMaps(clean, noisy, notes["noise"], notes["crop"], ignore)
        model = model or LabelDenoiser(dataset.classes, dataset.ignore)
        _check_classes(model, dataset)
        source = f"with {span([100 * end for end in notes['noise']])}% of the labels made wrong"
        ignored = (
            "no label" if dataset.ignore in (None, NO_LABEL) else f"the label {dataset.ignore}"
        )
        say(f"found {len(dataset.classes)} classes; {ignored} is ignored")

    useless = {name for finding in (BLANK, SAME) for name in dataset.findings.get(finding, ())}
    if is_noiseless:
        raise ValueError("there is nothing to learn: no noise leaves the images as they are")
    if len(useless) == len(dataset):
        reasons = [f"images {finding}" for finding in (BLANK, SAME) if finding in dataset.findings]
        raise ValueError(f"there is nothing to learn: the {', or '.join(reasons)}")
    for finding, names in dataset.findings.items():
        which = (
            f"{len(names)} of {len(dataset)} images ({next(iter(names))}{', …' * (len(names) > 1)})"
        )
        what = finding.removeprefix("warning: ")
        say(f"{finding.removesuffix(what)}{which} {what}")
    if clean is None:
        source = "from the noisy images alone, so the validation error includes their noise"
        source += ", and the intervals are not calibrated" * (notes["model"] == "photo")
    return model, dataset, "from pairs" if clean and noisy else source


def _check_classes(model: Any, dataset: LabelMaps) -> None:
    if unknown := sorted(set(dataset.classes) - set(model.classes.tolist())):
        raise ValueError(f"the maps hold the label {unknown[0]}, which the model does not know")
    if dataset.ignore != model.ignore:
        raise ValueError(f"the model's ignore label is {model.ignore}, not {dataset.ignore}")


def span(ends: list[float]) -> str:
    return " to ".join(f"{end:g}" for end in dict.fromkeys(ends))
