"""Images of a few photons per pixel, in which the network takes single photons for impulses."""

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from torchfbp.denoise.photos.filters import smoothed

_MAX_VALUES, _MAX_SAMPLES = 32, 2**16
_MIN_VARIANCE = 0.7  # of the mean; a drawing has few values too, but varies less
_CELL = 4  # smoothed twice, cells reach about 200 pixels, whose mean has little noise left


def holds_counts(image: Tensor, unknown: Tensor) -> bool:
    """Whether [C, H, W] takes a few evenly spaced values, whose variance is about their mean."""
    is_pair = ~(unknown[0, :, 1:] | unknown[0, :, :-1])
    every = 1 + image.numel() // _MAX_SAMPLES
    left, right = (
        part[:, is_pair].flatten()[::every] for part in (image[..., :-1], image[..., 1:])
    )
    values = left.unique()
    if not 2 <= len(values) <= _MAX_VALUES:
        return False
    photon = values.diff().min()
    steps = values.diff() / photon
    if (steps - steps.round()).abs().max() > 0.01 or steps.sum() > _MAX_VALUES:
        return False
    variance, mean = (
        ((left - right) / photon).square().mean() / 2,
        ((left - values[0]) / photon).mean(),
    )
    return bool(variance > _MIN_VARIANCE * mean)


def lost_brightness(levels: Tensor, mean: Tensor, unknown: Tensor) -> Tensor:
    """The local mean of what was removed. Counts are not clipped, so that should be 0."""
    removed, known = (levels - mean).masked_fill_(unknown, 0), (~unknown).to(mean.dtype)
    removed, known = (
        smoothed(avg_pool2d(part[None], _CELL, ceil_mode=True, divisor_override=1), 2)
        for part in (removed, known)
    )
    coarse = interpolate(removed / known.clamp(min=1e-3), scale_factor=_CELL, mode="bilinear")
    return coarse[0, :, : levels.shape[1], : levels.shape[2]]
