"""The backbone of the scan and photo models: a U-Net that never works at full resolution."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pixel_shuffle, pixel_unshuffle

from torchfbp._core.checks import check_count
from torchfbp._core.tensors import channels_last


class UNet(nn.Module):
    """Maps pixels [B, P, H, W] and hints [B, Q, H / 2, W / 2] to maps [B, `outputs`, H, W].

    Each 2×2 block of pixels is one position, which quarters the cost. `blocks` gives the residual
    convolutions of each level, finest first, on the way down and again on the way up. H and W
    must be multiples of `stride`. An output depends on the inputs within `reach` pixels.
    """

    def __init__(
        self, inputs: int, hints: int, channels: int, blocks: tuple[int, ...], outputs: int = 3
    ) -> None:
        super().__init__()
        check_count("channels", channels)
        self.first = nn.Conv2d(4 * inputs + hints, channels, 3, padding=1)
        self.down = nn.ModuleList(_level(channels, count) for count in blocks)
        self.up = nn.ModuleList(_level(channels, count) for count in blocks[:-1])
        self.last = FaintConv2d(channels, 4 * outputs, 1)
        self.stride = 2 ** len(blocks)
        passes = [2 * count for count in blocks[:-1]] + [blocks[-1]]
        self.reach = 2 + self.stride + sum(n * 2**level for level, n in enumerate(passes, 1))

    def inner_kernels(self) -> list[Tensor]:
        return [layer.weight for layer in self.modules() if isinstance(layer, _Residual)]

    def forward(self, pixels: Tensor, hints: Tensor) -> Tensor:
        inputs = torch.cat([pixel_unshuffle(pixels, 2), hints], 1)
        features = self.first(channels_last(inputs)).relu_()
        return pixel_shuffle(self.last(self.through_levels(features)).contiguous(), 2)

    def through_levels(self, features: Tensor) -> Tensor:
        finer = []
        for depth, level in enumerate(self.down):
            features = level(avg_pool2d(features, 2) if depth else features)
            finer.append(features)
        for level, skipped in zip(reversed(self.up), reversed(finer[:-1])):
            features = level(interpolate(features, scale_factor=2).add_(skipped))
        return features


class FaintConv2d(nn.Conv2d):
    """A convolution with small initial weights: strong initial couplings would stall training."""

    _INIT_SCALE = 0.1

    @torch.no_grad()
    def reset_parameters(self) -> None:
        super().reset_parameters()
        for weights in self.parameters():
            weights.mul_(self._INIT_SCALE)


_Faint = FaintConv2d  # its name in the pickles of released page models


class _Residual(nn.Conv2d):
    def forward(self, features: Tensor) -> Tensor:
        return super().forward(features.relu()).add_(features)


def _level(channels: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(_Residual(channels, channels, 3, padding=1) for _ in range(count)))
