"""Checkpoints: versioned, written atomically, and loaded without running code."""

from importlib.resources import as_file, files
from pathlib import Path
from typing import Any

import torch

from torchfbp._core.atomic import PathLike, atomic_write
from torchfbp._core.checks import check_choice
from torchfbp.denoise.denoiser import Denoiser
from torchfbp.denoise.ising import IsingDenoiser
from torchfbp.denoise.labels.label_denoiser import LabelDenoiser
from torchfbp.denoise.neural import Backbone, NeuralDenoiser
from torchfbp.denoise.photos.photo import PhotoDenoiser
from torchfbp.denoise.scans.colour_page import ColourPageDenoiser
from torchfbp.denoise.scans.page import PageDenoiser
from torchfbp.denoise.scans.specks import SpeckDenoiser
from torchfbp.errors import warn

FORMAT_VERSION = 3
# Each kind is saved in the version that introduced it, so that older releases can still load it.
_VERSION_OF_KIND = {"ising": 1, "neural": 1, "custom": 1, "page": 2, "specks": 2}
_VERSION_OF_KIND |= {"photo": 3, "labels": 3}
_COLOUR_PAGE_VERSION = 3  # from this version on, a page model sees colour
MODELS: dict[str, type[Denoiser]] = {
    "ising": IsingDenoiser,
    "neural": NeuralDenoiser,
    "page": PageDenoiser,
    "specks": SpeckDenoiser,
    "photo": PhotoDenoiser,
    "labels": LabelDenoiser,
}
SHIPPED = {"flips": "pretrained.pt", "page": "page.pt", "specks": "specks.pt", "photo": "photo.pt"}


def kind_of(model: Denoiser) -> str:
    if isinstance(model, NeuralDenoiser) and not isinstance(model.backbone, Backbone):
        return "custom"
    return next((kind for kind, cls in MODELS.items() if isinstance(model, cls)), "ising")


def write(model: Denoiser, path: PathLike, training: dict[str, Any] | None) -> None:
    if type(model) not in (*MODELS.values(), ColourPageDenoiser):
        warn(
            f"{path} holds the weights of a {type(model).__name__}, but `load` will not rebuild "
            'that class; load the checkpoint\'s "state_dict" into one of your own',
            UserWarning,
        )
    sees_colour = isinstance(model, ColourPageDenoiser)
    contents = {
        "format_version": _COLOUR_PAGE_VERSION if sees_colour else _VERSION_OF_KIND[kind_of(model)],
        "kind": kind_of(model),
        "config": model.config(),
        "state_dict": {name: value.cpu() for name, value in model.state_dict().items()},
        "training": training,
    }
    with atomic_write(path) as file:
        torch.save(contents, file)


def read(path: PathLike) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged file can make the unpickler raise anything
            raise ValueError(f"{path}: not a torchfbp checkpoint, or damaged") from error
    version = contents.get("format_version") if isinstance(contents, dict) else None
    if not isinstance(version, int):
        raise ValueError(f"{path}: not a torchfbp checkpoint: it has no format version")
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"{path}: has format version {version}, and this release reads 1 to "
            f"{FORMAT_VERSION}; upgrade torchfbp"
        )
    if not {"kind", "config", "state_dict", "training"} <= contents.keys():
        raise ValueError(f"{path}: the checkpoint is incomplete")
    if contents["kind"] not in list(_VERSION_OF_KIND):
        raise ValueError(f"{path}: holds an unknown kind of model, {contents['kind']!r}")
    return contents


def save(model: Denoiser, path: PathLike) -> None:
    """Write a denoiser's weights and settings, atomically.

    Args:
        model: any of the denoisers.
        path: the checkpoint, for `load` or for `torchfbp denoise --model`.

    Examples:
        >>> torchfbp.denoise.save(torchfbp.IsingDenoiser(), "mine.pt")
    """
    write(model, path, None)


def load(path: PathLike, backbone: torch.nn.Module | None = None) -> Denoiser:
    """Load a checkpoint, with `weights_only=True`.

    Args:
        path: a file from `save` or `train`.
        backbone: if the model had your own backbone, a new one to load its weights into.

    Returns:
        The model, on the CPU.

    Examples:
        >>> torchfbp.denoise.save(torchfbp.IsingDenoiser(coupling=0.25), "mine.pt")
        >>> torchfbp.denoise.load("mine.pt").coupling.item()
        0.25
    """
    contents = read(path)
    kind = contents["kind"]
    if (kind == "custom") != (backbone is not None):
        need = "needs its own backbone: load(path, backbone=...)"
        raise ValueError(f"{path}: this model {need if backbone is None else 'takes no backbone'}")
    try:
        model: Denoiser
        if kind == "custom":
            model = NeuralDenoiser(backbone, **contents["config"])
        elif kind == "page" and contents["format_version"] >= _COLOUR_PAGE_VERSION:
            model = ColourPageDenoiser(**contents["config"])
        else:
            model = MODELS[kind](**contents["config"])
        if any(value.dtype == torch.float64 for value in contents["state_dict"].values()):
            model.double()
        model.load_state_dict(contents["state_dict"])
    except (TypeError, RuntimeError, AttributeError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"{path}: the weights do not fit the model: {cause}") from error
    return model.eval()


def pretrained(name: str = "flips") -> Denoiser:
    """Load a model that ships with torchfbp.

    Args:
        name: "page" is a `ColourPageDenoiser` for colour and grey scans, and "specks" a
            `SpeckDenoiser` for two-level ones. "flips" is a `NeuralDenoiser` for 0–30 % of
            independent flips, spread evenly. "photo" is a `PhotoDenoiser` for grey and colour
            photographs.

    Returns:
        The model, on the CPU. Nothing is downloaded.

    Examples:
        >>> type(torchfbp.denoise.pretrained("photo")).__name__
        'PhotoDenoiser'
    """
    if name == "labels":
        raise ValueError("no label model ships: a LabelDenoiser is fitted to your own maps")
    check_choice("name", name, SHIPPED)
    with as_file(files(__package__) / SHIPPED[name]) as path:
        return load(path)


def load_file_or_shipped(name: PathLike) -> Denoiser:
    """Load a checkpoint file or a shipped model by name. If both exist, the file wins."""
    is_shipped = str(name) in (*SHIPPED, "labels") and not Path(name).is_file()
    return pretrained(str(name)) if is_shipped else load(name)
