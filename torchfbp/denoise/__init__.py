"""Denoisers for scans and black-and-white images, their data, training and checkpoints."""

from typing import TYPE_CHECKING, Any

from torchfbp import late
from torchfbp.denoise.checkpoint import load, pretrained, save
from torchfbp.denoise.colour_page import ColourPageDenoiser
from torchfbp.denoise.denoiser import Denoised, Denoiser
from torchfbp.denoise.ising import IsingDenoiser
from torchfbp.denoise.metrics import f_measure
from torchfbp.denoise.neural import NeuralDenoiser
from torchfbp.denoise.page import PageDenoiser
from torchfbp.denoise.specks import SpeckDenoiser

if TYPE_CHECKING:
    from torchfbp.denoise.augment import Binarize, FlipNoise
    from torchfbp.denoise.data import CleanImages, PairedImages
    from torchfbp.denoise.page_data import PagePairs
    from torchfbp.denoise.training import TrainSettings, train

_LATE = {
    "augment": ("Binarize", "FlipNoise"),
    "data": ("CleanImages", "PairedImages"),
    "page_data": ("PagePairs",),
    "training": ("TrainSettings", "train"),
}

__all__ = [
    "Binarize",
    "CleanImages",
    "ColourPageDenoiser",
    "Denoised",
    "Denoiser",
    "FlipNoise",
    "IsingDenoiser",
    "NeuralDenoiser",
    "PageDenoiser",
    "PagePairs",
    "PairedImages",
    "SpeckDenoiser",
    "TrainSettings",
    "f_measure",
    "load",
    "pretrained",
    "save",
    "train",
]


def __getattr__(name: str) -> Any:
    return late.attribute(__name__, name, _LATE)


def __dir__() -> list[str]:
    return __all__
