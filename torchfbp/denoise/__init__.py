"""Denoisers for scans and black-and-white images, their data, training and checkpoints."""

from torchfbp.denoise.augment import Binarize, FlipNoise
from torchfbp.denoise.checkpoint import load, pretrained, save
from torchfbp.denoise.data import CleanImages, PairedImages
from torchfbp.denoise.denoiser import Denoised, Denoiser
from torchfbp.denoise.ising import IsingDenoiser
from torchfbp.denoise.metrics import f_measure
from torchfbp.denoise.neural import NeuralDenoiser
from torchfbp.denoise.page import PageDenoiser
from torchfbp.denoise.page_data import PagePairs
from torchfbp.denoise.specks import SpeckDenoiser
from torchfbp.denoise.training import TrainSettings, train

__all__ = [
    "Binarize",
    "CleanImages",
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
