"""Binarising a grey scan into ink and paper."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from torchfbp._core.checks import check_tensor
from torchfbp.denoise.denoiser import as_images, as_levels
from torchfbp.denoise.scans import cells
from torchfbp.denoise.scans.cells import CELL
from torchfbp.denoise.scans.scan_denoiser import ScanDenoiser
from torchfbp.denoise.scans.unet import UNet

# Radii in cells. The near estimate of the paper follows stains; the far one spans bold headings.
NEAR_PAPER, FAR_PAPER, NEAR_INK = 2, 8, 6
_DARKEST_CELLS = 0.01  # the fraction of cells that sets the contrast, so that one blot cannot
_BRIGHTEST_CELLS = 0.25  # the fraction that sets the brightness, so that shadows and margins cannot
_MIN_CONTRAST = 0.1  # the grain of blank paper must not be stretched into writing
_MARGIN_SOFTENING = 0.1  # of the page's brightness: keeps ratios bounded in black margins
# How much more the light marks must stand out than the dark ones. Real pages have 0.1 to 0.6.
_NEGATIVE_RATIO = 1.3


class PageDenoiser(ScanDenoiser):
    """A neural CRF from grey levels to ink (0, False) and paper (1, True).

    The backbone sees each pixel's darkness (P − y) / (P·c), where P is the paper's brightness
    around it and c the contrast of the page's darkest writing. It gives a field for each pixel and
    a coupling within ±2 for each edge, and `GridFBP` gives the beliefs.

    Args:
        channels: the width of the U-Net.
        sweeps: FBP sweeps, unrolled for backpropagation; 0 uses only the backbone.
        lam: the initial λ.
        learn_lam: make λ a parameter.

    Shapes:
        Pages are [H, W], [B, H, W] or [B, 1, H, W]: floats in [0, 1], or uint8 from 0 to 255.

    Examples:
        >>> torchfbp.denoise.PageDenoiser(channels=8)(torch.rand(2, 32, 32)).node_beliefs.shape
        torch.Size([2, 2, 32, 32])
    """

    SURVEY_CHANNELS = 5
    TILE = 640  # smaller tiles would be mostly halo, and larger ones take much memory

    def __init__(
        self, channels: int = 32, sweeps: int = 10, lam: float = 0.5, learn_lam: bool = True
    ) -> None:
        super().__init__(UNet(2, 4, channels, (1, 2, 2, 2)), sweeps, lam, learn_lam)

    def _checked_images(self, noisy: Tensor) -> Tensor:
        in_bytes = check_tensor("noisy", noisy).dtype == torch.uint8
        return as_images("noisy", noisy, 255 if in_bytes else 1)

    def _noise_direction(self, pixels: Tensor) -> Tensor | float:
        return 1.0

    @staticmethod
    @torch.no_grad()
    def survey(images: Tensor) -> Tensor:
        """Measure the paper and the ink, in cells of 8×8 pixels.

        Args:
            images: whole pages, [B, H, W].

        Returns:
            [B, 5, ⌈H / 8⌉, ⌈W / 8⌉]. The channels are the paper's brightness near and far, the
            contrast of the ink nearby, and the contrast and brightness of the page.
        """
        light, dark = cells.by_strips(_extremes, images).split(1, 1)
        near, far = (cells.window_closing(light, radius) for radius in (NEAR_PAPER, FAR_PAPER))
        brightness = cells.upper_quantile(near, _BRIGHTEST_CELLS).clamp(min=1e-3)
        marks = darkness(dark, near, brightness)
        contrast = cells.upper_quantile(marks, _DARKEST_CELLS).clamp(min=_MIN_CONTRAST)
        nearby = cells.window_mean(cells.window_max(marks, NEAR_INK), NEAR_INK)
        return torch.cat(torch.broadcast_tensors(near, far, nearby, contrast, brightness), 1)

    def _maps(self, images: Tensor, survey: Tensor) -> Tensor:
        grey = cells.pad_to_multiple(as_levels(images).to(survey.dtype), self.backbone.stride)
        near, far, nearby, contrast, brightness = survey.split(1, 1)
        hints = [nearby / contrast - 1, contrast.log() + 1, near / brightness - 1]
        hints.append(darkness(near, far, brightness) / contrast)
        paper = cells.enlarge(survey[:, :2], CELL)
        marks = darkness(grey, paper, brightness[..., :1, :1]) / contrast[..., :1, :1]
        # Both estimates agree on most of a page, so the second channel is their difference.
        pixels = torch.stack([3 * marks[:, 0] - 0.5, marks[:, 1] - marks[:, 0]], 1)
        return self.backbone(pixels, cells.enlarge(torch.cat(hints, 1), CELL // 2))


def looks_like_a_negative(page: Tensor, ratio: float = _NEGATIVE_RATIO) -> bool:
    """Whether the marks on a grey page [H, W] are lighter than the background around them."""
    light, mean, dark = cells.by_strips(_light_mean_dark, page[None]).split(1, 1)
    background = cells.window_mean(mean, 2 * NEAR_PAPER)
    above = cells.upper_quantile(light - background, _DARKEST_CELLS)
    below = cells.upper_quantile(background - dark, _DARKEST_CELLS)
    return bool(above > _MIN_CONTRAST and above > ratio * below)


def _light_mean_dark(images: Tensor) -> Tensor:
    """Return each cell's lightest 2×2 pixels, its mean, and its darkest 2×2 pixels."""
    halved = _halved(images)
    return torch.cat([max_pool2d(halved, 4), avg_pool2d(halved, 4), -max_pool2d(-halved, 4)], 1)


def _halved(images: Tensor) -> Tensor:
    """Pad to whole cells and average 2×2 blocks, which keeps grain out of the extremes."""
    return avg_pool2d(cells.pad_to_multiple(as_levels(images), CELL), 2)


def _extremes(images: Tensor) -> Tensor:
    """Return each cell's lightest 4×4 and darkest 2×2 pixels."""
    halved = _halved(images)
    return torch.cat([max_pool2d(avg_pool2d(halved, 2), 2), -max_pool2d(-halved, 4)], 1)


def darkness(grey: Tensor, paper: Tensor, brightness: Tensor) -> Tensor:
    return (paper - grey) / (paper + _MARGIN_SOFTENING * brightness)
