"""Noise to add to clean photographs for training."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import conv2d, interpolate
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

from torchfbp._core.checks import MAX_UNIT_FLOAT, check_tensor
from torchfbp.denoise.augment import Rate, as_range

_PHOTONS_FOR_GAUSSIAN = 100  # above this mean, a Poisson count is as good as Gaussian, and slower


@dataclass(frozen=True)
class PhotoNoise:
    """Adds noise to a clean image [C, H, W] from 0 to 1. Returns (noisy, missing [1, H, W]).

    Each amount is a number or a range (low, high), from which each call draws one. The kinds are
    applied in this order, and the result is clipped to [0, 1], as a file would be.

    Args:
        poisson: the standard deviation of photon noise at white, from 0 to 255. It falls with the
            square root of the brightness; white is (255 / `poisson`)² photons.
        gaussian: the standard deviation, from 0 to 255.
        impulse: the fraction of the values that become black or white.
        missing: the fraction of the pixels that are lost. They are 0 in `noisy`.

    Examples:
        >>> noise = torchfbp.denoise.PhotoNoise(gaussian=(5, 50), impulse=0.1)
        >>> noisy, missing = noise(torch.rand(3, 32, 32))
    """

    gaussian: Rate = 0.0
    poisson: Rate = 0.0
    impulse: Rate = 0.0
    missing: Rate = 0.0

    def __post_init__(self) -> None:
        for name, limit in {"gaussian": 255, "poisson": 255, "impulse": 1, "missing": 1}.items():
            low, high = as_range(getattr(self, name))
            if not 0 <= low <= high <= limit:
                given = getattr(self, name)
                raise ValueError(f"{name} must be in [0, {limit}], low before high, not {given}")

    def __call__(self, clean: Tensor) -> tuple[Tensor, Tensor]:
        if not check_tensor("clean", clean).is_floating_point() or clean.max() > MAX_UNIT_FLOAT:
            raise ValueError("clean must be floats from 0 to 1; divide an 8-bit image by 255")
        noisy = clean
        if spread := _draw(self.poisson) / 255:
            photons = clean / spread**2
            counts = torch.poisson(photons.clamp(max=_PHOTONS_FOR_GAUSSIAN))
            many = photons + photons.sqrt() * torch.randn_like(clean)
            noisy = spread**2 * counts.where(photons <= _PHOTONS_FOR_GAUSSIAN, many)
        if spread := _draw(self.gaussian) / 255:
            noisy = noisy + spread * torch.randn_like(clean)
        if rate := _draw(self.impulse):
            draws = torch.rand_like(clean)
            noisy = noisy.where(draws >= rate, (draws < rate / 2).to(clean.dtype))
        missing = torch.rand_like(clean[:1]) < _draw(self.missing)
        return noisy.clamp(0, 1).masked_fill(missing, 0), missing


def varied_noise(clean: Tensor) -> tuple[Tensor, Tensor]:
    """Like `PhotoNoise`, but each call also draws the kind. The shipped model learned this."""
    kind = uniform(0, 1)
    sigma = uniform(0, 60) if chance(0.75) else log_uniform(2, 80)
    missing = torch.zeros_like(clean[:1], dtype=torch.bool)
    if kind < 0.6:
        is_uneven = len(clean) == 3 and chance(0.25)  # white balance amplifies some channels
        shares = 0.3 + 0.7 * torch.rand(3, 1, 1) if is_uneven else 1
        noisy = clean + shares * sigma / 255 * torch.randn_like(clean)
    elif kind < 0.71:
        noisy, _ = PhotoNoise(gaussian=(0, 8 * chance(0.5)), poisson=log_uniform(8, 110))(clean)
    elif kind < 0.76:
        noisy = _correlated(clean, min(sigma, 35) / 255)
    elif kind < 0.79:
        noisy = clean
    else:
        noisy = clean + chance(0.4) * uniform(0, 35) / 255 * torch.randn_like(clean)
        if kind < 0.93:
            noisy = _with_impulses(noisy)
        else:
            missing = _holes(*clean.shape[1:])
    if not chance(0.12):  # the rest stay unclipped, as in published benchmarks
        noisy = (255 * noisy).round().clamp(0, 255) / 255
    return noisy, missing


def _correlated(clean: Tensor, sigma: float) -> Tensor:
    """Noise as a camera leaves it: smeared by demosaicing or resizing, or compressed."""
    noise = torch.randn_like(clean)
    if len(clean) == 3:
        noise = noise.lerp(torch.randn_like(clean[:1]), uniform(0, 1))
    if chance(0.5):
        noisy = (255 * (clean + sigma * noise)).round().clamp(0, 255).byte()
        stream = io.BytesIO()
        to_pil_image(noisy).save(stream, "JPEG", quality=int(uniform(60, 96)))
        return pil_to_tensor(Image.open(stream)) / 255
    tap = uniform(0.05, 0.45)
    kernel = torch.tensor([tap, 1, tap])
    noise = conv2d(noise[:, None], kernel.outer(kernel)[None, None], padding=1)[:, 0]
    return clean + sigma * noise / kernel.square().sum()


def _with_impulses(image: Tensor) -> Tensor:
    """Salt and pepper or random values, in each channel alone or in whole pixels."""
    like = image if chance(0.6) else image[:1]
    rate = uniform(0, 0.5) if chance(0.7) else log_uniform(0.001, 0.1)
    if chance(0.3):
        rate, values = 0.7 * rate, torch.rand_like(like if chance(0.5) else image)
    else:
        values = (torch.rand_like(like) < (0.5 if chance(0.7) else uniform(0, 1))).float()
    return image.where(torch.rand_like(like) >= rate, values)


def _holes(height: int, width: int) -> Tensor:
    """Scattered pixels, scratches along the contours of a random field, lines and boxes."""
    missing = torch.rand(1, height, width) < chance(0.6) * uniform(0, 0.85)
    if chance(0.5):
        missing |= smooth_field(1, 5, (height, width)).abs() < uniform(0.01, 0.15)
    if chance(0.3):
        missing |= torch.rand((1, height, 1) if chance(0.5) else (1, 1, width)) < uniform(0, 0.2)
    for _ in range(3 * chance(0.4)):
        top, left, rows, columns = (int(uniform(0, n)) for n in (height, width, 24, 24))
        missing[:, top : top + rows, left : left + columns] = True
    return missing


def smooth_field(count: int, cells: int, size: Sequence[int]) -> Tensor:
    return interpolate(torch.randn(1, count, cells, cells), tuple(size), mode="bicubic")[0]


def uniform(low: float, high: float) -> float:
    return low + (high - low) * torch.rand((), device="cpu").item()


def log_uniform(low: float, high: float) -> float:
    return math.exp(uniform(math.log(low), math.log(high)))


def chance(probability: float) -> bool:
    return uniform(0, 1) < probability


def _draw(amount: Rate) -> float:
    return uniform(*as_range(amount))
