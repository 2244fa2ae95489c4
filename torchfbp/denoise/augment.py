"""Binarising and noise, as `torchvision.transforms.v2` transforms."""

from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchfbp._core.checks import MAX_UNIT_FLOAT, as_number
from torchfbp._core.syncing import without_sync
from torchfbp.denoise.image_checks import (
    warn_if_channels_last,
    warn_if_split_erases,
    warn_if_white_hides,
)
from torchfbp.io.samples import from_pillow

Rate = float | tuple[float, float]
_WHITES = 65535, 255, 1  # as for a file that states none


def brightness(image: Tensor) -> Tensor:
    """Scale an image to floats from 0 to 1. White is the least usual value that covers it.

    The dtype alone does not tell: masks come as integers, and 8-bit images as floats.
    """
    levels = image.as_subclass(Tensor).float()
    if image.dtype == torch.bool or not image.numel():
        return levels
    top, is_float = levels.nan_to_num(0, 0, 0).amax(), image.is_floating_point()
    limit = _WHITES[0] if is_float else torch.iinfo(image.dtype).max
    white = torch.full_like(top, limit)
    for usual in (each for each in _WHITES if each < limit):
        # Noise and resampling carry floats past their white.
        reach = max(2 * usual, MAX_UNIT_FLOAT) if is_float else usual
        white = white.masked_fill(top <= reach, usual)
    return levels / white


def _split(levels: Tensor, threshold: float) -> Tensor:
    with without_sync():  # transforms run in training loops
        warn_if_split_erases(levels, threshold)
    return levels > threshold


class _ImageTransform(v2.Transform):
    def forward(self, *inputs: Any) -> Any:
        # torchvision would return an image of any other type as it is.
        image = inputs[0] if len(inputs) == 1 else None
        is_taken = isinstance(image, self._transformed_types)  # type: ignore[arg-type]
        if isinstance(image, np.ndarray | Image.Image) and not is_taken:
            name, kind = type(self).__name__, type(image).__name__
            raise TypeError(f"{name} takes a tensor [H, W] or [C, H, W], not {kind}")
        return super().forward(*inputs)


class Binarize(_ImageTransform):
    """Convert a PIL image, or a tensor [..., C, H, W] or [H, W], to one channel of 0.0 and 1.0.

    Args:
        threshold: pixels brighter than this fraction of white become 1. White is the first of 1,
            255, 65535 and the dtype's maximum that covers the image's values.

    Examples:
        >>> torchfbp.denoise.Binarize()(torch.tensor([[[0.2, 0.8]]]))
        tensor([[[0., 1.]]])
    """

    def __init__(self, threshold: float = 0.5) -> None:
        super().__init__()
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold must be in [0, 1], not {threshold}")
        self.threshold = threshold

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, Image.Image):
            grey = brightness(torch.from_numpy(np.array(from_pillow(inpt)[0]))[None])
            if "A" in inpt.getbands() and inpt.has_transparency_data:  # LAB has an "A" too
                warn_if_white_hides(torch.from_numpy(np.array(inpt.getchannel("A")) / 255), grey)
            return tv_tensors.Image(_split(grey, self.threshold).float())
        if _is_annotation(inpt):
            return inpt
        warn_if_channels_last("the image", inpt.shape)
        grey = brightness(inpt)
        if grey.dim() > 2 and grey.shape[-3] == 3:
            grey = v2.functional.rgb_to_grayscale(grey)
        return _wrap_like(_split(grey, self.threshold).float(), inpt)


class FlipNoise(_ImageTransform):
    """Flips the pixels of a black-and-white tensor independently, and returns 0 and 1.

    Other values are first split as by `Binarize`. A `tv_tensors.Mask` stays clean.

    Args:
        rate: the probability of a flip, or a range (low, high) from which each call draws one.
        white_rate: the same for white pixels; `rate` is then for black ones.
        generator: the source of random numbers.

    Examples:
        >>> noisy = torchfbp.denoise.FlipNoise(0.1)(torch.zeros(500, 500))
        >>> round(noisy.mean().item(), 2)
        0.1
    """

    _transformed_types = (Tensor,)

    def __init__(
        self,
        rate: Rate = 0.1,
        white_rate: Rate | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.rate, self.white_rate, self.generator = rate, white_rate, generator
        for given in (rate, rate if white_rate is None else white_rate):
            low, high = as_range(given)
            if not 0 <= low <= high <= 1:
                raise ValueError(f"the noise rate must be in [0, 1], low before high, not {given}")

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if _is_annotation(inpt):
            return inpt
        white = _split(brightness(inpt), 0.5)
        rate = self._draw(self.rate, white)
        if self.white_rate is not None:
            rate = torch.where(white, self._draw(self.white_rate, white), rate)
        return _wrap_like((white ^ (self._uniform(white.shape, white) < rate)).to(inpt.dtype), inpt)

    def _draw(self, rate: Rate, like: Tensor) -> Tensor:
        low, high = as_range(rate)
        return low + (high - low) * self._uniform((), like)

    def _uniform(self, shape: tuple[int, ...], like: Tensor) -> Tensor:
        device = like.device if self.generator is None else self.generator.device
        return torch.rand(shape, generator=self.generator, device=device).to(like.device)


def as_range(rate: Rate) -> tuple[float, float]:
    rate = as_number(rate)
    return (rate, rate) if isinstance(rate, int | float) else (rate[0], rate[1])


def _is_annotation(value: Any) -> bool:
    return isinstance(value, tv_tensors.TVTensor) and not isinstance(value, tv_tensors.Image)


def _wrap_like(result: Tensor, source: Tensor) -> Tensor:
    return tv_tensors.Image(result) if isinstance(source, tv_tensors.Image) else result
