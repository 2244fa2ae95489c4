"""How a black-and-white result compares with the truth."""

import torch
from torch import Tensor


def ink_counts(white: Tensor, true_white: Tensor) -> Tensor:
    """How many pixels are black in both, in the first alone, and in the second alone."""
    kinds = ~white & ~true_white, ~white & true_white, white & ~true_white
    return torch.stack([kind.count_nonzero() for kind in kinds])


def f_measure_of(counts: Tensor) -> float:
    found, invented, missed = counts.tolist()
    return 2 * found / (2 * found + invented + missed) if found + invented + missed else 1.0


def f_measure(image: Tensor, truth: Tensor) -> float:
    """2·precision·recall / (precision + recall) of the black pixels, in [0, 1].

    Both images have one shape, with 0 or False for black. Two blank pages score 1.
    """
    if image.shape != truth.shape:
        raise ValueError(f"image {list(image.shape)} and truth {list(truth.shape)} differ in shape")
    return f_measure_of(ink_counts(image > 0.5, truth > 0.5))
