"""Scores of a black-and-white result against its ground truth."""

import torch
from torch import Tensor


def ink_counts(white: Tensor, true_white: Tensor) -> Tensor:
    """Count the pixels that are black in both, only in the first, and only in the second."""
    kinds = ~white & ~true_white, ~white & true_white, white & ~true_white
    return torch.stack([kind.count_nonzero() for kind in kinds])


def f_measure_of(counts: Tensor) -> float:
    hits, false_alarms, misses = counts.tolist()
    return 2 * hits / (2 * hits + false_alarms + misses) if hits + false_alarms + misses else 1.0


def f_measure(image: Tensor, truth: Tensor) -> float:
    """2·precision·recall / (precision + recall) of the black pixels.

    Args:
        image: with 0 or False for black.
        truth: likewise, in the same shape.

    Returns:
        A number in [0, 1]. Two blank pages score 1.

    Examples:
        >>> torchfbp.denoise.f_measure(torch.tensor([[0, 0, 1]]), torch.tensor([[0, 1, 0]]))
        0.5
    """
    if image.shape != truth.shape:
        raise ValueError(f"image {list(image.shape)} and truth {list(truth.shape)} differ in shape")
    return f_measure_of(ink_counts(image > 0.5, truth > 0.5))
