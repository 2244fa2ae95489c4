"""Choosing a model for each page, and running it."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchfbp.denoise.checkpoint import pretrained
from torchfbp.denoise.denoiser import Denoised, Denoiser
from torchfbp.denoise.ising import IsingDenoiser
from torchfbp.denoise.pipeline.advice import other_model_advice
from torchfbp.denoise.scans.colour_page import ColourPageDenoiser
from torchfbp.denoise.scans.page import PageDenoiser, looks_like_a_negative
from torchfbp.denoise.scans.preparation import Preparation
from torchfbp.denoise.scans.rules.dots import regular_dots
from torchfbp.denoise.scans.specks import noise_counts
from torchfbp.io.picture import Dpi
from torchfbp.io.scan import Scan

# On a GPU, compiling takes some seconds, which pays off only on very large images.
_COMPILE_FROM_PIXELS = 100_000_000
_FLIPS_UP_TO_PIXELS = 2_000_000  # the flips model is several times slower than the speck model
_MIN_FLIP_RATE = 0.015  # below it the flips model leaves much of the noise
_MIN_SOLID_FRACTION = 0.02  # of the flat area, for the rarer colour; text has no solid black
_REGION_CELLS = 6  # 48×48 pixels: about 35 flips at the minimum rate
# How unevenly flips may fall by chance and texture: between the colours, and between the whole
# picture and the upper quartile of its regions.
_COLOUR_RATIO, _REGION_RATIO, _REGION_QUANTILE = 2, 3, 0.75
_MAX_EXTRA_CLUMPS = 0.003  # of the pixels, beyond those that independent flips form by chance
_MIN_VISIBLE_CONTRAST = 32  # a mask may be stored as 0 and 1


def model_for_two_levels(white: Tensor) -> str:
    """Return "flips" for a small picture [H, W] with independent, even flips, else "specks".

    The speck model mistakes a picture's fine texture for a patch of heavier noise. Where the noise
    is clearly the same everywhere, the flips model does better.
    """
    if white.numel() > _FLIPS_UP_TO_PIXELS:
        return "specks"
    flat, flipped, clumped, _ = (counts[0] for counts in noise_counts(white[None]))
    area, rate = flat.sum((1, 2)), flipped.sum() / flat.sum()
    rate_by_colour = flipped.sum((1, 2)) / area
    region_flips = avg_pool2d(flipped.sum(0)[None], _REGION_CELLS, ceil_mode=True)
    region_area = avg_pool2d(flat.sum(0)[None], _REGION_CELLS, ceil_mode=True)
    # A flip with another among its 8 neighbours, and none in the ring of 24 further out.
    chance_clumps = rate * (1 - (1 - rate) ** 8) * (1 - rate) ** 24
    suits_flips = (
        rate >= _MIN_FLIP_RATE
        and area.min() >= _MIN_SOLID_FRACTION * area.sum()
        and rate_by_colour.max() <= _COLOUR_RATIO * rate_by_colour.min()
        and (region_flips / region_area).nanquantile(_REGION_QUANTILE) <= _REGION_RATIO * rate
        and clumped.sum(0).mean() <= chance_clumps + _MAX_EXTRA_CLUMPS
    )
    return "flips" if suits_flips else "specks"


@dataclass(frozen=True)
class Cleaned:
    """A page before and after cleaning. `result` may be enlarged; `at_input_size` never is."""

    as_it_came: Tensor  # the input, uint8 [C, H, W]
    page: Tensor  # the same, but inverted if it was a negative
    input_dpi: Dpi
    result: Denoised
    dpi: Dpi
    at_input_size: Tensor  # bool [H, W]
    is_two_level: bool


@dataclass
class Cleaner:
    """The options of `torchfbp denoise`, applied to one page after another."""

    device: torch.device
    model: Denoiser | None = None
    fit: bool = False
    threshold: float | None = None
    strength: float = 1.0
    progress: bool = False
    keep_size: bool = False
    _shipped: dict[str, Denoiser] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.model, PageDenoiser) and self.threshold is not None:
            raise ValueError("a page model reads the grey levels itself; leave out --threshold")

    def clean(self, scan: Scan, notices: list[str]) -> Cleaned:
        """Denoise one page, and append messages for the user to `notices`."""
        model, pixels = self._choose(scan, notices)
        page = scan.channels()
        model.to(self.device)
        if isinstance(model, ColourPageDenoiser):
            return self._clean_page(model, page, scan.dpi, notices)
        if isinstance(model, PageDenoiser) and looks_like_a_negative(pixels):
            notices.append(
                "warning: this looks like light marks on a dark background, which this page "
                "model damages; invert it first, or use the shipped page model"
            )
        result = model.denoise(pixels, strength=self.strength, progress=self.progress)
        if self.model is None and model is self._shipped.get("specks"):
            restored = torch.from_numpy(regular_dots(~pixels.numpy())) & result.image
            confidence = result.confidence.masked_fill_(restored, 0.5)
            result = Denoised(result.image ^ restored, confidence)
        is_two_level = pixels.dtype == torch.bool
        if is_two_level and int(page.max()) - int(page.min()) < _MIN_VISIBLE_CONTRAST:
            page = 255 * pixels.byte()[None]
        return Cleaned(page, page, scan.dpi, result, scan.dpi, result.image, is_two_level)

    def _clean_page(
        self, model: ColourPageDenoiser, original: Tensor, dpi: Dpi, notices: list[str]
    ) -> Cleaned:
        preparation = Preparation.of(original)
        page, factor = preparation.inverted(original), preparation.factor
        if preparation.is_negative:
            notices.append("light text on a dark background; the result is black on white")
        result = model.denoise_enlarged(page, preparation, None, self.strength, self.progress)
        reduced = preparation.reduced(result)
        if factor == 1 or self.keep_size:
            if factor > 1:
                notices.append(
                    "warning: its text is too small to read well in black and white at this size; "
                    "without --keep-size the result is enlarged"
                )
            return Cleaned(original, page, dpi, reduced, dpi, reduced.image, False)
        notices.append(
            f"its text is too small for black and white, so the result is enlarged {factor} times; "
            "--keep-size prevents that"
        )
        large_dpi = (factor * dpi[0], factor * dpi[1]) if dpi else None
        return Cleaned(original, page, dpi, result, large_dpi, reduced.image, False)

    def _choose(self, scan: Scan, notices: list[str]) -> tuple[Denoiser, Tensor]:
        if isinstance(self.model, PageDenoiser):
            return self.model, scan.grey()
        if self.model is None and not self.fit and self.threshold is None:
            white = scan.two_levels()
            if white is not None:
                name = model_for_two_levels(white)
                if name == "flips":
                    notices.append("a picture with evenly spread flips; used the flips model")
                return self._pretrained(name), white
            notices.append("grey or colour; the page model turned it into ink and paper")
            grey = scan.grey()
            notices += other_model_advice(grey.numpy())
            return self._pretrained("page"), grey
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
