"""A CNN that gives fields and couplings to `GridFBP`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad

from torchfbp._core.checks import check_count
from torchfbp._core.syncing import without_sync
from torchfbp._core.tensors import channels_last
from torchfbp.denoise.denoiser import Denoiser, as_images, limited_couplings, tiles, unrolled_grid
from torchfbp.nn import GridResult

_DILATIONS = (1, 2, 3, 1)  # they widen the receptive field to 21 pixels with few weights
_ASSUMED_REACH = 64  # of a user's backbone: too much only costs time, and too little leaves seams
_WINDOW = 7  # enough pixels to recognise a flat background with 30 % of them flipped
_NOISE_RANGE = 0.002, 0.45  # keeps the evidence finite and positive
_MEASURING_TILE = 1024  # it only limits memory


class Backbone(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(2, channels, 5, padding=2)
        self.hidden = nn.ModuleList(
            nn.Conv2d(channels, channels, 3, padding=d, dilation=d) for d in _DILATIONS
        )
        self.last = nn.Conv2d(channels, 3, 3, padding=1)

    def forward(self, evidence: Tensor) -> Tensor:
        inputs = torch.cat([evidence.sign(), evidence.abs() - 1], 1)
        features = self.first(channels_last(inputs)).relu_()
        for layer in self.hidden:
            features = features + layer(features).relu_()
        return self.last(features)


class NeuralDenoiser(Denoiser):
    """A neural CRF: a backbone gives fields and couplings, and `GridFBP` gives the beliefs.

    The flip rate ε is measured on each image. The backbone maps the evidence
    ½ log((1 − ε) / ε) · y, of shape [B, 1, H, W], to [B, 3, H, W]: a correction to the evidence,
    and the couplings to the right of and below each pixel, before 2·tanh(· / 2).

    Args:
        backbone: your own module; by default six convolutions.
        channels: the width of the default backbone.
        sweeps: FBP sweeps, unrolled for backpropagation; 0 uses only the backbone.
        lam: the initial λ.
        learn_lam: make λ a parameter.
        reach: how many pixels the backbone sees to each side, so that tiles overlap enough.
        symmetric: in evaluation, average the backbone over the image and its transposed negative.
            That doubles the time, and suits only models trained on symmetric noise and pictures.

    Examples:
        >>> model, clean = torchfbp.NeuralDenoiser(channels=8), torch.ones(2, 16, 16)
        >>> noisy = torchfbp.denoise.FlipNoise(0.1)(clean)
        >>> torchfbp.nn.belief_loss(model(noisy), clean.long()).backward()
    """

    def __init__(
        self,
        backbone: nn.Module | None = None,
        channels: int = 32,
        sweeps: int = 8,
        lam: float = 0.5,
        learn_lam: bool = True,
        reach: int | None = None,
        symmetric: bool = False,
    ) -> None:
        super().__init__()
        check_count("channels", channels)
        check_count("sweeps", sweeps, 0)
        self.backbone = Backbone(channels) if backbone is None else backbone
        self.channels, self.sweeps, self.symmetric = channels, sweeps, symmetric
        default_reach = 3 + sum(_DILATIONS) if backbone is None else _ASSUMED_REACH
        self.reach = default_reach if reach is None else reach
        self.halo = self.reach + sweeps + 1
        self.grid = unrolled_grid(sweeps, lam, learn_lam)

    def config(self) -> dict[str, Any]:
        sizes = {"channels": self.channels, "sweeps": self.sweeps, "reach": self.reach}
        lam = {"lam": self.lam, "learn_lam": self.grid.learn_lam}
        return sizes | lam | {"symmetric": self.symmetric}

    def for_tiles(self, images: Tensor) -> Callable[[Tensor], GridResult]:
        return partial(self, noise=measure_noise(images).to(self._first_parameter().device))

    def forward(self, noisy: Tensor, noise: Tensor | None = None) -> GridResult:
        """Compute the beliefs, for a loss.

        Args:
            noisy: [B, H, W], of 0 and 1.
            noise: [B], in place of the measured flip rates.

        Returns:
            A `GridResult`, with `node_beliefs` [B, 2, H, W].
        """
        with without_sync():
            images = as_images("noisy", noisy)
        spins = self.spins(images)
        noise = (measure_noise(images) if noise is None else noise).to(spins.dtype)
        evidence = -0.5 * noise.clamp(*_NOISE_RANGE).logit().view(-1, 1, 1) * spins
        maps = self.backbone(evidence.unsqueeze(1)).to(spins.dtype)
        expected = [images.shape[0], 3, *images.shape[1:]]
        if list(maps.shape) != expected:
            raise ValueError(f"backbone must return shape {expected}, not {list(maps.shape)}")
        if self.symmetric and not self.training:
            field, below, right = self.backbone(-evidence.mT.unsqueeze(1)).mT.unbind(1)
            maps = (maps + torch.stack([-field, right, below], 1)) / 2
        couplings = limited_couplings(maps[:, 1:])
        return self.grid(evidence + maps[:, 0], couplings if self.sweeps else 0.0)


def measure_noise(images: Tensor) -> Tensor:
    """Estimate the flip rate [B]: how often a pixel differs from surroundings of one colour.

    Pixels flip independently, so the estimate is unbiased where the clean image is flat.
    """
    flipped = total = torch.zeros(len(images), device=images.device)
    for tile, core, _ in tiles(images, _MEASURING_TILE, _WINDOW // 2):
        spins = 2 * tile.float() - 1
        window = avg_pool2d(pad(spins, (_WINDOW // 2,) * 4), (1, _WINDOW), 1, divisor_override=1)
        around = avg_pool2d(window, (_WINDOW, 1), 1, divisor_override=1) - spins
        weight = (around[core] / _WINDOW**2).square() ** 3
        flipped = flipped + (weight * (around[core] * spins[core] < 0)).sum((1, 2))
        total = total + weight.sum((1, 2))
    return flipped / (total + 1e-6)
