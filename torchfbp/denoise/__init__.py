"""Denoisers for scans, photographs and label maps; their data, training and checkpoints."""

from typing import TYPE_CHECKING, Any

from torchfbp._core import late
from torchfbp.denoise.checkpoint import load, pretrained, save
from torchfbp.denoise.denoiser import Denoised, Denoiser
from torchfbp.denoise.ising import IsingDenoiser
from torchfbp.denoise.labels.label_denoiser import LabelDenoiser
from torchfbp.denoise.metrics import f_measure
from torchfbp.denoise.neural import NeuralDenoiser
from torchfbp.denoise.photos.level_sets import PhotoBeliefs
from torchfbp.denoise.photos.photo import DenoisedPhoto, PhotoDenoiser
from torchfbp.denoise.scans.colour_page import ColourPageDenoiser
from torchfbp.denoise.scans.page import PageDenoiser
from torchfbp.denoise.scans.specks import SpeckDenoiser

if TYPE_CHECKING:
    from torchfbp.denoise.augment import Binarize, FlipNoise
    from torchfbp.denoise.photos.noise import PhotoNoise
    from torchfbp.denoise.training.datasets import CleanImages, PairedImages
    from torchfbp.denoise.training.loop import TrainSettings, train
    from torchfbp.denoise.training.page_datasets import PagePairs
    from torchfbp.denoise.training.pictures.label_crops import LabelMaps
    from torchfbp.denoise.training.pictures.photo_crops import Photos

_LATE = {
    "augment": ("Binarize", "FlipNoise"),
    "training.datasets": ("CleanImages", "PairedImages"),
    "training.page_datasets": ("PagePairs",),
    "photos.noise": ("PhotoNoise",),
    "training.pictures.label_crops": ("LabelMaps",),
    "training.pictures.photo_crops": ("Photos",),
    "training.loop": ("TrainSettings", "train"),
}

__all__ = [
    "Binarize",
    "CleanImages",
    "ColourPageDenoiser",
    "Denoised",
    "DenoisedPhoto",
    "Denoiser",
    "FlipNoise",
    "IsingDenoiser",
    "LabelDenoiser",
    "LabelMaps",
    "NeuralDenoiser",
    "PageDenoiser",
    "PagePairs",
    "PairedImages",
    "PhotoBeliefs",
    "PhotoDenoiser",
    "PhotoNoise",
    "Photos",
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
