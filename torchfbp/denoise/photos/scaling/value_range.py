"""Which values of an image stand for black and for white."""

from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

_MARGIN = 0.15  # by which the local means of a noisy image from 0 to 1 may lie outside that range
_FARTHEST = 2  # and by which its values may
_MIN_SPAN = 1 / 8  # values that vary less are not using their type's range
_WINDOW = 8


class ValueRange(NamedTuple):
    """The model sees (value − `black`) / `span`. Results stay from `lowest` to `highest`."""

    black: float
    span: float
    lowest: float
    highest: float

    @classmethod
    def of(cls, image: Tensor, unknown: Tensor | None = None) -> Self:
        """For an image [C, H, W]. Pixels where `unknown` [1, H, W] are not read.

        Bytes run from 0 to 255 unless all are dark, and floats from 0 to 1 if they look so.
        Anything else is stretched between its extremes, as a camera may use any part of 16 bits.
        """
        visible = image if unknown is None or image.dtype != torch.uint8 else image * ~unknown
        if image.dtype == torch.uint8 and visible.max() >= 255 * _MIN_SPAN:
            return cls(0, 255, 0, 255)
        values = exact_floats(image)
        known = values if unknown is None else values[:, ~unknown[0]]
        if not known.numel():
            return cls(0, 1, 0, 1)
        if not known.isfinite().all():
            raise ValueError("the image holds NaN or infinite values; mark those as missing")
        low, high = known.min().item(), known.max().item()
        is_near = low >= -_FARTHEST and high <= 1 + _FARTHEST
        if image.is_floating_point() and is_near and high - low >= _MIN_SPAN:
            values = values if unknown is None else values.masked_fill(unknown, 0.5)
            means = avg_pool2d(values, min(_WINDOW, *values.shape[1:]))
            if means.min() >= -_MARGIN and means.max() <= 1 + _MARGIN:
                return cls(0, 1, min(low, 0), max(high, 1))
        return cls(low, (high - low) or 1, low, high)

    @property
    def is_stretched(self) -> bool:
        return (self.black, self.span) not in ((0, 1), (0, 255))

    def normalised(self, values: Tensor) -> Tensor:
        return (exact_floats(values) - self.black) / self.span

    def restored(self, levels: Tensor, dtype: torch.dtype) -> Tensor:
        """Undo `normalised`, in a float type that can hold every value of `dtype`."""
        values = levels.to(_exact_dtype(dtype)) * self.span + self.black
        return values.clamp(self.lowest, self.highest)


def exact_floats(values: Tensor) -> Tensor:
    return values.to(_exact_dtype(values.dtype))


def _exact_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float32 if dtype.itemsize <= 2 or dtype == torch.float32 else torch.float64
