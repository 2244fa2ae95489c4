"""From the grey levels of a scanned page to ink and paper."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from torchfbp._core.checks import check_tensor
from torchfbp._core.tensors import working_dtype
from torchfbp.denoise.denoiser import as_images
from torchfbp.denoise.scans.cells import (
    CELL,
    by_strips,
    enlarge,
    pad_to_multiple,
    window_closing,
    window_max,
    window_mean,
)
from torchfbp.denoise.scans.scan_denoiser import ScanDenoiser
from torchfbp.denoise.scans.unet import UNet

# Radii in cells. The near estimate of the paper follows stains; the far one spans bold headings.
NEAR_PAPER, FAR_PAPER, NEAR_INK = 2, 8, 6
_DARKEST_CELLS = 0.01  # the share of the page that sets its contrast, so that one blot cannot
_BRIGHTEST_CELLS = 0.25  # the share that sets its brightness, so that shadows and margins cannot
_LEAST_CONTRAST = 0.1  # the grain of blank paper must not be stretched into writing
_MARGIN_SOFTENING = 0.1  # of the page's brightness: keeps ratios in black margins tame
# How much more the light marks must stand out than the dark ones. Real pages have 0.1 to 0.6.
_NEGATIVE_RATIO = 1.3


class PageDenoiser(ScanDenoiser):
    """A neural CRF from grey levels to ink (0, False) and paper (1, True).

    The backbone sees each pixel's darkness (P − y) / (P·c), where P is the paper's brightness
    around it and c the contrast of the page's darkest writing. It gives a field for each pixel and
    a coupling within ±2 for each edge, and `GridFBP` gives the beliefs.

    Args:
        channels: the width of the U-Net.
        sweeps: FBP sweeps, differentiated as they run; 0 leaves the backbone alone.

    Shapes:
        Pages are [H, W], [B, H, W] or [B, 1, H, W]: floats in [0, 1], or uint8 from 0 to 255.
    """

    SURVEY_CHANNELS = 5
    TILE = 640  # smaller tiles would be mostly halo, and larger ones take much memory

    def __init__(
        self, channels: int = 32, sweeps: int = 10, lam: float = 0.5, learn_lam: bool = True
    ) -> None:
        super().__init__(UNet(2, 4, channels, (1, 2, 2, 2)), sweeps, lam, learn_lam)

    def _checked(self, noisy: Tensor) -> Tensor:
        in_bytes = check_tensor("noisy", noisy).dtype == torch.uint8
        return as_images("noisy", noisy, 255 if in_bytes else 1)

    def _noise_side(self, pixels: Tensor) -> Tensor | float:
        return 1.0

    @staticmethod
    @torch.no_grad()
    def survey(images: Tensor) -> Tensor:
        """[B, 5, ⌈H / 8⌉, ⌈W / 8⌉] for whole pages [B, H, W].

        The channels are the paper's brightness near and far, the contrast of the ink nearby, and
        the contrast and brightness of the page.
        """
        light, dark = by_strips(_extremes, images).split(1, 1)
        near, far = (window_closing(light, radius) for radius in (NEAR_PAPER, FAR_PAPER))
        brightness = among_largest(near, _BRIGHTEST_CELLS).clamp(min=1e-3)
        marks = darkness(dark, near, brightness)
        contrast = among_largest(marks, _DARKEST_CELLS).clamp(min=_LEAST_CONTRAST)
        nearby = window_mean(window_max(marks, NEAR_INK), NEAR_INK)
        return torch.cat(torch.broadcast_tensors(near, far, nearby, contrast, brightness), 1)

    def _maps(self, images: Tensor, survey: Tensor) -> Tensor:
        grey = pad_to_multiple(as_levels(images).to(survey.dtype), self.backbone.stride)
        near, far, nearby, contrast, brightness = survey.split(1, 1)
        hints = [nearby / contrast - 1, contrast.log() + 1, near / brightness - 1]
        hints.append(darkness(near, far, brightness) / contrast)
        paper = enlarge(survey[:, :2], CELL)
        marks = darkness(grey, paper, brightness[..., :1, :1]) / contrast[..., :1, :1]
        # Both estimates agree on most of a page, so the second channel is their difference.
        pixels = torch.stack([3 * marks[:, 0] - 0.5, marks[:, 1] - marks[:, 0]], 1)
        return self.backbone(pixels, enlarge(torch.cat(hints, 1), CELL // 2))


def looks_like_a_negative(page: Tensor, ratio: float = _NEGATIVE_RATIO) -> bool:
    """Whether the marks on a grey page [H, W] are lighter than the ground around them."""
    light, mean, dark = by_strips(_levels, page[None]).split(1, 1)
    ground = window_mean(mean, 2 * NEAR_PAPER)
    above = among_largest(light - ground, _DARKEST_CELLS)
    below = among_largest(ground - dark, _DARKEST_CELLS)
    return bool(above > _LEAST_CONTRAST and above > ratio * below)


def _levels(images: Tensor) -> Tensor:
    """Each cell's lightest 2×2 pixels, its mean, and its darkest 2×2 pixels."""
    halved = _halved(images)
    return torch.cat([max_pool2d(halved, 4), avg_pool2d(halved, 4), -max_pool2d(-halved, 4)], 1)


def as_levels(images: Tensor) -> Tensor:
    """[B, H, W] or [B, C, H, W] as floats [B, C, H, W] from 0 to 1."""
    levels = (images[:, None] if images.dim() == 3 else images).to(working_dtype(images))
    return levels / 255 if images.dtype == torch.uint8 else levels


def _halved(images: Tensor) -> Tensor:
    """Means of 2×2 pixels, over whole cells. The averaging keeps grain out of the extremes."""
    return avg_pool2d(pad_to_multiple(as_levels(images), CELL), 2)


def _extremes(images: Tensor) -> Tensor:
    """Each cell's lightest 4×4 and darkest 2×2 pixels."""
    halved = _halved(images)
    return torch.cat([max_pool2d(avg_pool2d(halved, 2), 2), -max_pool2d(-halved, 4)], 1)


def darkness(grey: Tensor, paper: Tensor, brightness: Tensor) -> Tensor:
    return (paper - grey) / (paper + _MARGIN_SOFTENING * brightness)


def among_largest(cells: Tensor, share: float) -> Tensor:
    """The value [B, 1, 1, 1] that this share of each page's cells exceeds."""
    values = cells.flatten(1)
    rank = max(round((1 - share) * values.shape[1]), 1)
    # Not kthvalue, which may be refused on CUDA in deterministic mode.
    return values.sort(1).values[:, rank - 1].view(-1, 1, 1, 1)
