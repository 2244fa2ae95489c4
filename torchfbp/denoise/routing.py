"""Which model a page goes to, and in what form."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfbp.denoise.checkpoint import pretrained
from torchfbp.denoise.denoiser import Denoised, Denoiser
from torchfbp.denoise.ising import IsingDenoiser
from torchfbp.denoise.page import PageDenoiser
from torchfbp.io.images import Scan

# Compiling takes some seconds, which only this many pixels of Ising sweeps earn back.
_COMPILE_FROM_PIXELS = 100_000_000


@dataclass
class Cleaner:
    """The choices of `torchfbp denoise`, applied to one page after another."""

    device: torch.device
    model: Denoiser | None = None
    fit: bool = False
    threshold: float | None = None
    strength: float = 1.0
    progress: bool = False
    _shipped: dict[str, Denoiser] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.model, PageDenoiser) and self.threshold is not None:
            raise ValueError("a page model reads the grey levels itself; leave out --threshold")

    def clean(self, scan: Scan, notices: list[str]) -> tuple[Tensor, Denoised]:
        """The model's input, bool or uint8, and its result. What was chosen goes to `notices`."""
        model, pixels = self._choose(scan, notices)
        model.to(self.device)
        return pixels, model.denoise(pixels, strength=self.strength, progress=self.progress)

    def _choose(self, scan: Scan, notices: list[str]) -> tuple[Denoiser, Tensor]:
        if isinstance(self.model, PageDenoiser):
            return self.model, scan.grey()
        if self.model is None and not self.fit and self.threshold is None:
            white = scan.two_levels()
            if white is not None:
                return self._pretrained("specks"), white
            notices.append("grey or colour; turned black and white by the page model, no threshold")
            return self._pretrained("page"), scan.grey()
        page = scan.split(self.threshold)
        if page.threshold is not None:
            notices.append(f"not black and white; split at threshold {page.threshold:.4g} of 255")
        if self.fit:
            return self._fitted(page.pixels, notices), page.pixels
        return self.model or self._pretrained("flips"), page.pixels

    def _pretrained(self, name: str) -> Denoiser:
        if name not in self._shipped:
            self._shipped[name] = pretrained(name)
        return self._shipped[name]

    def _fitted(self, pixels: Tensor, notices: list[str]) -> Denoiser:
        model = IsingDenoiser(compile=pixels.numel() >= _COMPILE_FROM_PIXELS).to(self.device)
        model.fit(noisy=pixels, generator=torch.Generator().manual_seed(0))
        notices.append(
            f"fitted J = {model.coupling.item():.3f}, λ = {model.lam:.3f}, noise {model.noise:.1%}"
        )
        return model
