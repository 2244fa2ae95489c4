"""Images of a few photons per pixel, in which the network takes single photons for impulses."""

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from torchfbp.denoise.photos.filters import smoothed

_MAX_VALUES, _MAX_SAMPLES = 32, 2**16
_CELL = 4  # smoothed twice, cells reach about 200 pixels, whose mean has little noise left


def has_few_values(levels: Tensor, unknown: Tensor) -> bool:
    """Whether levels [C, H, W] take a few evenly spaced values."""
    known = levels[:, ~unknown[0]].flatten()
    values = known[:: 1 + len(known) // _MAX_SAMPLES].unique()
    if not 2 <= len(values) <= _MAX_VALUES:
        return False
    steps = values.diff() / values.diff().min()
    return bool((steps - steps.round()).abs().max() < 0.01 and steps.sum() <= _MAX_VALUES)


def lost_brightness(levels: Tensor, mean: Tensor, unknown: Tensor) -> Tensor:
    """The local mean of what was removed. Counts are not clipped, so that should be 0."""
    removed, known = (levels - mean).masked_fill_(unknown, 0), (~unknown).to(mean.dtype)
    removed, known = (
        smoothed(avg_pool2d(part[None], _CELL, ceil_mode=True, divisor_override=1), 2)
        for part in (removed, known)
    )
    coarse = interpolate(removed / known.clamp(min=1e-3), scale_factor=_CELL, mode="bilinear")
    return coarse[0, :, : levels.shape[1], : levels.shape[2]]
