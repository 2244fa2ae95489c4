"""A denoiser for photographs: each channel is a stack of Ising models, one for each level."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfbp._core.checks import check_count
from torchfbp.denoise.denoiser import Denoiser, unrolled_grid
from torchfbp.denoise.photos.filling import filled
from torchfbp.denoise.scans.cells import pad_to_multiple
from torchfbp.denoise.scans.unet import UNet

_BLOCKS = 2, 3, 2
_MAPS_PER_CHANNEL = 5  # centre, step, slope, shift and gate
_GAIN = 4  # from pixel values to the backbone's, which then vary by about 1
_TYPICAL_STEP = 0.04
_MAX_COUPLING, _MAX_PULL = 2, 2
GREEN = 1  # the backbone's outputs that serve a grey image


class PhotoBeliefs(NamedTuple):
    mean: Tensor
    spread: Tensor
    beliefs: Tensor
    centre: Tensor
    step: Tensor


class PhotoDenoiser(Denoiser):
    def __init__(
        self,
        channels: int = 64,
        levels: int = 6,
        sweeps: int = 8,
        lam: float = 0.5,
        learn_lam: bool = True,
    ) -> None:
        super().__init__()
        check_count("levels", levels, 2)
        check_count("sweeps", sweeps, 0)
        self.backbone = UNet(7, 0, channels, _BLOCKS, 3 * _MAPS_PER_CHANNEL + 2)
        self.levels, self.sweeps = levels, sweeps
        self.grid = unrolled_grid(sweeps, lam, learn_lam)

    def config(self) -> dict[str, Any]:
        sizes = {"channels": self.backbone.first.out_channels, "levels": self.levels}
        return sizes | {"sweeps": self.sweeps, "lam": self.lam, "learn_lam": self.grid.learn_lam}

    def _checked_images(self, noisy):
        return noisy

    def forward(
        self, noisy: Tensor, missing: Tensor | None = None, channel: Tensor | None = None
    ) -> PhotoBeliefs:
        images = filled(noisy, missing)
        maps, couplings = self._maps(images, missing)
        rows = torch.arange(len(images), device=images.device)
        images, maps = images[rows, channel, None], maps[rows, channel, None]
        return self._propagate(images, missing, maps, couplings)

    def _maps(self, images: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
        """Return each channel's maps [B, 3, 5, H, W], and the raw couplings [B, 2, H, W]."""
        colours = images.expand(-1, 3, -1, -1)
        is_clipped = (colours == 0) | (colours == 1)
        flags = torch.cat([is_clipped & ~missing, missing], 1).to(images.dtype)
        inputs = torch.cat([_GAIN * (colours - 0.5), flags], 1)
        maps = self.backbone(pad_to_multiple(inputs, self.backbone.stride))
        maps = maps[..., : images.shape[-2], : images.shape[-1]]
        return maps[:, 2:].unflatten(1, (3, _MAPS_PER_CHANNEL)), maps[:, :2]

    def _propagate(
        self, images: Tensor, missing: Tensor, maps: Tensor, couplings: Tensor
    ) -> PhotoBeliefs:
        correction, step, slope, shift, gate = maps.to(images.dtype).unbind(2)
        centre = images + correction / _GAIN
        step = _TYPICAL_STEP * (2 * step).clamp(-8, 3).exp()
        pull = _MAX_PULL * ((gate + 0.3) * -correction).tanh().masked_fill(missing, 0)
        offsets = torch.arange(self.levels, dtype=images.dtype, device=images.device)
        offsets = (offsets - (self.levels - 1) / 2)[:, None, None]
        slope = 0.5 * slope.clamp(-3, 2).exp()
        fields = (shift + pull)[:, :, None] - slope[:, :, None] * offsets
        if self.sweeps:
            couplings = _MAX_COUPLING * (2 * couplings.to(images.dtype) - 1).sigmoid()
            each = couplings[:, None].expand(-1, images.shape[1] * self.levels, -1, -1, -1)
            out = self.grid(fields.flatten(0, 2), each.flatten(0, 1))
            beliefs = out.node_beliefs[:, 1].reshape(fields.shape)
        else:
            beliefs = (2 * fields).sigmoid()
        mean = centre + step * (beliefs.sum(2) - self.levels / 2)
        spread = step * (beliefs * (1 - beliefs)).sum(2)
        return PhotoBeliefs(mean, spread, beliefs, centre, step)
