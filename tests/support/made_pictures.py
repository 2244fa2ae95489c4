"""What the tests of photographs and label maps share."""

import numpy as np
import skimage.data
import torch


def photograph(colour=False, side=64):
    """uint8 [C, side, side], from photographs that no shipped model has seen."""
    pixels = (
        skimage.data.astronaut()[60:, 160:] if colour else skimage.data.camera()[90:, 180:, None]
    )
    return torch.tensor(pixels[: 2 * side : 2, : 2 * side : 2]).movedim(2, 0)


def grainy(clean, sigma=25):
    return (clean + sigma * torch.randn(clean.shape)).round().clamp(0, 255).byte()


def psnr(image, clean, white=255):
    image, clean = (np.asarray(values, np.float64) for values in (image, clean))
    return -10 * np.log10(np.mean((image - clean) ** 2) / white**2)


def regions(count=4, side=72):
    """A map of `count` classes: the cells nearest to random points."""
    points = side * torch.rand(2 * count, 2, generator=torch.Generator().manual_seed(1))
    places = torch.cartesian_prod(torch.arange(side), torch.arange(side)).float()
    return (torch.cdist(places, points).argmin(1) % count).view(side, side)


def mislabelled(clean, count, rate=0.15):
    others = (clean + torch.randint_like(clean, 1, count)) % count
    return others.where(torch.rand(clean.shape) < rate, clean)
