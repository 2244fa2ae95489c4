"""The noise of photographs, as a transform."""

from dataclasses import dataclass

import torch
from torch import Tensor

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

    Example:
        >>> noisy, missing = PhotoNoise(gaussian=(5, 50), impulse=0.1)(torch.rand(3, 32, 32))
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
        noisy = clean
        if spread := _draw(self.poisson) / 255:
            photons = clean / spread**2
            counts = torch.poisson(photons.clamp(max=_PHOTONS_FOR_GAUSSIAN))
            many = photons + photons.sqrt() * torch.randn_like(clean)
            noisy = spread**2 * counts.where(photons <= _PHOTONS_FOR_GAUSSIAN, many)
        if spread := _draw(self.gaussian) / 255:
            noisy = noisy + spread * torch.randn_like(clean)
        if rate := _draw(self.impulse):
            chance = torch.rand_like(clean)
            noisy = noisy.where(chance >= rate, (chance < rate / 2).to(clean.dtype))
        missing = torch.rand_like(clean[:1]) < _draw(self.missing)
        return noisy.clamp(0, 1).masked_fill(missing, 0), missing


def _draw(amount: Rate) -> float:
    low, high = as_range(amount)
    return low + (high - low) * torch.rand((), device="cpu").item()
