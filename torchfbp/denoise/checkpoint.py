"""Checkpoints: versioned, written atomically, and loaded without running code."""

from importlib.resources import as_file, files
from typing import Any

import torch

from torchfbp.denoise.denoiser import Denoiser
from torchfbp.denoise.ising import IsingDenoiser
from torchfbp.denoise.neural import Backbone, NeuralDenoiser
from torchfbp.io.atomic import PathLike, atomic_write

FORMAT_VERSION = 1


def kind_of(model: Denoiser) -> str:
    if isinstance(model, NeuralDenoiser):
        return "neural" if isinstance(model.backbone, Backbone) else "custom"
    return "ising"


def write(model: Denoiser, path: PathLike, training: dict[str, Any] | None) -> None:
    contents = {
        "format_version": FORMAT_VERSION,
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
        except Exception as error:  # the unpickler raises whatever the damage leads it to
            raise ValueError(f"{path}: not a torchfbp checkpoint, or damaged") from error
    version = contents.get("format_version") if isinstance(contents, dict) else None
    if not isinstance(version, int):
        raise ValueError(f"{path}: not a torchfbp checkpoint: it has no format version")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path}: has format version {version}, and this release reads {FORMAT_VERSION}; "
            "upgrade torchfbp"
        )
    if not {"kind", "config", "state_dict", "training"} <= contents.keys():
        raise ValueError(f"{path}: the checkpoint is incomplete")
    return contents


def save(model: Denoiser, path: PathLike) -> None:
    """Write a denoiser's weights and settings."""
    write(model, path, None)


def load(path: PathLike, backbone: torch.nn.Module | None = None) -> Denoiser:
    """Open a checkpoint on the CPU. One with your own backbone needs a fresh `backbone` to fill."""
    contents = read(path)
    kind = contents["kind"]
    if (kind == "custom") != (backbone is not None):
        need = "needs its own backbone: load(path, backbone=...)"
        raise ValueError(f"{path}: this model {need if backbone is None else 'takes no backbone'}")
    try:
        model: Denoiser
        if kind == "ising":
            model = IsingDenoiser(**contents["config"])
        else:
            model = NeuralDenoiser(backbone, **contents["config"])
        if any(value.dtype == torch.float64 for value in contents["state_dict"].values()):
            model.double()
        model.load_state_dict(contents["state_dict"])
    except (TypeError, RuntimeError, AttributeError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"{path}: the weights do not fit the model: {cause}") from error
    return model.eval()


def pretrained() -> Denoiser:
    """The `NeuralDenoiser` that ships with torchfbp, for 0–30 % flips at an unknown level."""
    with as_file(files(__package__) / "pretrained.pt") as path:
        return load(path)
