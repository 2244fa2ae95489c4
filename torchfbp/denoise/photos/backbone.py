"""The photo model's network."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, pixel_shuffle, pixel_unshuffle

from torchfbp._core.tensors import channels_last
from torchfbp.denoise.photos.filters import smoothed, window_sum, without_impulses
from torchfbp.denoise.scans.unet import FaintConv2d, UNet

_BLOCKS = 2, 3, 2
_GAIN = 10  # from differences between pixels to the network's values, which then vary by about 1
_OUTPUTS_PER_CHANNEL = 6
_FILTER_REACH = 12
_PULL_SCALE, _INITIAL_GATE = 0.4, 0.3


class Maps(NamedTuple):
    """The network's raw outputs: [B, C, H, W], and `couplings` [B, 2, H, W]."""

    centre: Tensor
    pull: Tensor
    step: Tensor
    slope: Tensor
    shift: Tensor
    widening: Tensor
    couplings: Tensor


class PhotoBackbone(nn.Module):
    """A U-Net on brightness and two colour differences, each split into fine and coarse detail.

    H and W must be multiples of `stride`. An output depends on the inputs within `reach` pixels.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.unet = UNet(10, 3, channels, _BLOCKS, 2 + 3 * _OUTPUTS_PER_CHANNEL)
        # A shortcut, so that the U-Net need not carry the noise to its output.
        self.linear = FaintConv2d(4 * 3, 4 * 3, 3, padding=1)
        # Only the intervals use this, whereas the step must serve the mean too. Its second map is
        # for missing and clipped values, whose errors can be many times their neighbours'.
        hidden = nn.Conv2d(channels, channels, 1)
        self.widening = nn.Sequential(hidden, nn.ReLU(), FaintConv2d(channels, 4 * 3 * 2, 1))
        self.stride, self.reach = self.unet.stride, self.unet.reach + _FILTER_REACH

    def inner_kernels(self) -> list[Tensor]:
        return self.unet.inner_kernels()

    def forward(self, images: Tensor, missing: Tensor, channel: Tensor | None = None) -> Maps:
        """For images [B, C, H, W] whose `missing` pixels hold a guess. `channel` [B] picks one."""
        is_clipped = (((images == 0) | (images == 1)) & ~missing).to(images.dtype)
        start = without_impulses(images, is_clipped)
        impulses, opponents = images - start, _opponents(start - 0.5)
        coarse = smoothed(avg_pool2d(opponents, 2), 1)
        fine = _GAIN * (opponents - interpolate(coarse, scale_factor=2, mode="bilinear"))
        others = (part.expand_as(fine) for part in (2 * impulses, is_clipped))
        pixels = pixel_unshuffle(torch.cat([fine, *others, missing.to(fine.dtype)], 1), 2)
        inputs = channels_last(torch.cat([pixels, 2 * coarse], 1).to(self.linear.weight.dtype))
        features = self.unet.through_levels(self.unet.first(inputs))
        outputs, widening = self.unet.last(features), self.widening(features)
        channels = images.shape[1]  # a grey image needs only the maps of the brightness
        outputs = outputs[:, : 4 * (2 + channels * _OUTPUTS_PER_CHANNEL)]
        linear = self.linear(channels_last(inputs[:, :12]))[:, : 4 * channels]
        parts = outputs, linear, widening[:, : 4 * channels * 2]
        outputs, linear, widening = (pixel_shuffle(part.contiguous(), 2) for part in parts)

        groups = [part.unflatten(1, (channels, -1)) for part in (outputs[:, 2:], linear, widening)]
        if channels == 3:
            chosen = (
                torch.arange(3, device=images.device)[None] if channel is None else channel[:, None]
            )
            has_colour = _has_colour(opponents)
            groups = [_colours(group, chosen, has_colour) for group in groups]
            if channel is not None:
                rows = torch.arange(len(images), device=images.device)
                start, impulses, is_clipped = (
                    part[rows, channel, None] for part in (start, impulses, is_clipped)
                )
        maps = [each for group in groups for each in group.to(images.dtype).unbind(2)]
        correction, restored, gate, step, slope, shift, linear, widening, if_unseen = maps
        widening = torch.addcmul(widening, is_clipped + missing, if_unseen)
        correction = correction + linear
        centre = start + correction / _GAIN + restored * impulses
        # The noisy value pulls the levels' fields its way, as far as the network trusts it.
        pull = (-_PULL_SCALE * correction * (gate + _INITIAL_GATE)).masked_fill(missing, 0)
        return Maps(centre, pull, step, slope, shift, widening, outputs[:, :2].to(images.dtype))


def _opponents(images: Tensor) -> Tensor:
    """Brightness, red against blue, and green against magenta, [B, 3, H, W]."""
    if images.shape[1] == 1:
        return pad(images, (0, 0, 0, 0, 0, 2))
    red, green, blue = images.unbind(1)
    return torch.stack(
        [(red + green + blue) / 3, (red - blue) / 2, (2 * green - red - blue) / 4], 1
    )


def _has_colour(opponents: Tensor) -> Tensor:
    """1 near any coloured pixel, else 0, [B, 1, H, W]. Grey areas must not get a tint."""
    amount = window_sum(avg_pool2d(opponents[:, 1:].abs().sum(1, keepdim=True), 8))
    return interpolate((amount > 1e-6).to(opponents.dtype), scale_factor=8)


def _colours(maps: Tensor, chosen: Tensor, has_colour: Tensor) -> Tensor:
    """Undo `_opponents` on maps [B, 3, M, H, W], for the `chosen` channels [B, C] or [1, C]."""
    brightness, red_blue, green_magenta = maps[:, :, None].unbind(1)
    side = (1 - chosen).to(has_colour.dtype)[..., None, None, None]
    colour = torch.addcmul(side * red_blue, 4 / 3 - 2 * side.abs(), green_magenta)
    return torch.addcmul(brightness, has_colour[:, None], colour)
