"""Removing flipped pixels and small clumps from two-level scans, wherever they lie."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torchfbp.denoise.scans import cells
from torchfbp.denoise.scans.cells import CELL
from torchfbp.denoise.scans.scan_denoiser import ScanDenoiser
from torchfbp.denoise.scans.unet import UNet

# Radii in cells. The near window follows uneven noise; the far one detects a rate of 0.05 %.
_WINDOWS = 3, 16
_RATE_CHANNELS = 4 * len(_WINDOWS)
_MIN_RATE = 2e-4  # where the logarithm of a rate levels off
_PRIOR_AREA = 0.002  # of a window: a colour with less flat area than this takes the overall rate
_OPEN_INK = 0.03  # the fraction of strokes in 3×3 cells at which a clump may be a dot of the text
_PRIOR_OPEN_AREA = 0.02  # of a window: with less open area, one clump does not make a rate
# Extra evidence for keeping the input. Losing a mark is worse than leaving a speck, which the
# loss ignores: with no flips or clumps nearby, a pixel changes only at odds of 12 to 1 for noise.
# Only clearly dense clumps remove that bias, since the dots of clean text count as up to 1 %.
_BIAS_IF_CLEAN, _CLEAN_FLIPS, _CLEAN_CLUMPS = 1.25, 3e-4, 0.012
_CLUMP_STEEPNESS = 4  # so that the bias stays at full strength until clumps near that density
_BIAS_IF_DITHERED = 10.0  # overwhelming, since dithering looks just like noise
_DITHER_CORRELATION = 0.05  # four standard errors of independent noise, in the near window
_FLAT_VARIANCE = 0.01  # added so that a stray pixel on a flat background shows no correlation
_EDGE_CORRELATION = 0.2  # a cap per cell; without it one edge would outweigh all dithering
_MAX_RATE = 0.45  # at ½ the pixels would be no evidence at all


class SpeckDenoiser(ScanDenoiser):
    """A neural CRF for black-and-white scans whose noise is light, uneven, one-sided or clumped.

    The backbone sees the pixels and, for black and for white, how dense flips and small clumps
    are around them. So a dot stays on a clean page, and is removed among many like it. It
    gives fields and couplings within ±2, and `GridFBP` gives the beliefs. In evaluation it is
    biased towards keeping the input where it sees no noise, and where it sees dithering.

    Args:
        channels: the width of the U-Net.
        sweeps: FBP sweeps, unrolled for backpropagation; 0 uses only the backbone.
        lam: the initial λ.
        learn_lam: make λ a parameter.

    Shapes:
        Images are [H, W], [B, H, W] or [B, 1, H, W], with 0 for black and 1 for white.

    Examples:
        >>> dusty = torchfbp.denoise.FlipNoise(0.02)(torch.ones(64, 64))
        >>> cleaned = torchfbp.denoise.pretrained("specks").denoise(dusty).image
        >>> bool(cleaned.float().mean() > 0.995)
        True
    """

    SURVEY_CHANNELS = _RATE_CHANNELS + 1

    def __init__(
        self, channels: int = 32, sweeps: int = 4, lam: float = 0.5, learn_lam: bool = True
    ) -> None:
        super().__init__(UNet(1, _RATE_CHANNELS, channels, (2, 2, 2)), sweeps, lam, learn_lam)

    @staticmethod
    @torch.no_grad()
    def survey(images: Tensor) -> Tensor:
        """Measure the density of the noise, in cells of 8×8 pixels.

        Args:
            images: whole images, [B, H, W].

        Returns:
            [B, 9, ⌈H / 8⌉, ⌈W / 8⌉]. For a near and a far window, the channels are the fractions of
            flat white and of flat black that are flipped, and the fractions of white and of black,
            away from strokes, that isolated clumps cover. The last is the confidence that the cell
            is dithered.
        """
        flat, flipped, clumped, strokes = noise_counts(images)
        openness = (-cells.window_mean(strokes, 1) / _OPEN_INK).exp()
        counts, rates = torch.cat([flat, flipped, openness, openness * clumped], 1), []
        for radius in _WINDOWS:
            means = cells.window_mean(counts, radius).clamp_(min=0)
            flat, flipped, openness, clumped = means.split(2, 1)
            overall = flipped.sum(1, keepdim=True) / (flat.sum(1, keepdim=True) + 1e-5)
            rates.append((flipped + _PRIOR_AREA * overall) / (flat + _PRIOR_AREA))
            rates.append(clumped / (openness + _PRIOR_OPEN_AREA))
        return torch.cat([*rates, _dithered(images)], 1)

    def _maps(self, images: Tensor, survey: Tensor) -> Tensor:
        spins = cells.pad_to_multiple(self.spins(images)[:, None], self.backbone.stride, "constant")
        log_rates = cells.enlarge((survey[:, :_RATE_CHANNELS] + _MIN_RATE).log(), CELL // 2)
        maps = self.backbone(spins, log_rates / 2 + 2).to(spins.dtype)
        # The backbone corrects the evidence ½ log((1 − ε) / ε) · y of the far window's flip rate.
        rate = survey[:, 4:6].mean(1, keepdim=True) + _MIN_RATE
        weight = -0.5 * rate.clamp(max=_MAX_RATE).logit()
        if not self.training:  # training would learn to cancel it
            clumps = (survey[:, 6:7] / _CLEAN_CLUMPS) ** _CLUMP_STEEPNESS
            noise = survey[:, 4:5] / _CLEAN_FLIPS + clumps
            weight = weight + _BIAS_IF_CLEAN * (-noise).exp() + _BIAS_IF_DITHERED * survey[:, -1:]
        return torch.cat([maps[:, :1] + cells.enlarge(weight, CELL) * spins, maps[:, 1:]], 1)


def _dithered(images: Tensor) -> Tensor:
    """Score dithering from 0 to 1. Nothing else makes neighbours differ more than by chance."""
    moments = cells.by_strips(_moments, images)
    covariance, variance = cells.window_mean(moments, _WINDOWS[0]).split(1, 1)
    correlation = covariance / (variance + _FLAT_VARIANCE)
    return cells.window_max((-correlation / _DITHER_CORRELATION - 1).clamp(0, 1), _WINDOWS[0])


def _moments(images: Tensor) -> Tensor:
    """Return each cell's covariance of neighbouring spins, and its variance: [B, 2, h, w]."""
    spins = _padded_spins(images, "replicate").unflatten(3, (-1, CELL)).unflatten(2, (-1, CELL))
    pairs = spins[..., 1:] * spins[..., :-1], spins[:, :, :, 1:] * spins[:, :, :, :-1]
    mean, across, down = (
        values.sum(3, dtype=torch.int8).sum(-1) / (values.shape[3] * values.shape[5])
        for values in (spins, *pairs)
    )
    variance = 1 - mean.square()
    covariance = (across + down) / 2 - mean.square() + variance / (CELL**2 - 1)
    return torch.cat([covariance.minimum(_EDGE_CORRELATION * variance), variance], 1)


def _padded_spins(images: Tensor, mode: str) -> Tensor:
    return cells.pad_to_multiple(2 * (images[:, None] > 0.5).to(torch.int8) - 1, CELL, mode)


def noise_counts(images: Tensor) -> tuple[Tensor, ...]:
    """Return each cell's fractions of flat, flipped, clumped and stroke pixels.

    Each is [B, 2, ⌈H / 8⌉, ⌈W / 8⌉]: on a white background, then on a black one.
    """
    return cells.by_strips(_cell_counts, images, overlap=1).split(2, 1)


def _cell_counts(images: Tensor) -> Tensor:
    spins = _padded_spins(images, "constant")
    sums = [spins, *(_box_sum(spins, radius) for radius in (1, 2, 3))]
    own, within_3, within_5, within_7 = (torch.cat([box, -box], 1) for box in sums)
    marked, is_ringed = own < 0, within_3 - own == 3**2 - 1
    # A flip is independent of its surroundings, so counting where they agree is unbiased. The
    # power keeps texture out of the rate, and the eight neighbours keep dots and hairlines out.
    flat = ((within_7 - own).clamp_(min=0) * is_ringed / (7**2 - 1)).square_().pow_(3)
    is_isolated = within_7 - within_5 == 7**2 - 5**2
    in_group = marked & ~is_ringed
    maps = flat, flat * marked, in_group & is_isolated, in_group & ~is_isolated
    return torch.cat([avg_pool2d(values.to(flat.dtype), CELL) for values in maps], 1)


def _box_sum(spins: Tensor, radius: int) -> Tensor:
    sums = pad(spins, (radius,) * 4)
    for dim in (2, 3):
        first, *others = (sums.narrow(dim, at, spins.shape[dim]) for at in range(2 * radius + 1))
        sums = sum(others, first)
    return sums
