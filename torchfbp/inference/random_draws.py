"""Random states and resampling indices, from the caller's generator on any device."""

import torch
from torch import Tensor


def draw_states(probabilities: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """Draw states [N, count] from independent distributions [K, N]."""
    cdf = probabilities.T.cumsum(1)
    noise = uniform((len(cdf), count), cdf, generator) * cdf[:, -1:]
    return torch.searchsorted(cdf.contiguous(), noise, right=True).clamp_(max=cdf.shape[1] - 1)


def uniform(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    device = like.device if generator is None else generator.device
    return torch.rand(shape, dtype=like.dtype, device=device, generator=generator).to(like.device)


def shuffled_draws(weights: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """Resample `count` indices by weights [P], shuffled so that every slice is a fair sample."""
    order = uniform((count,), weights, generator).argsort()
    return resample(weights[None], generator, count)[0][order]


def resample(
    weights: Tensor, generator: torch.Generator | None, count: int | None = None
) -> Tensor:
    """Systematic resampling within each row: `count` indices, by default the row's length."""
    rows, size = weights.shape
    count = size if count is None else count
    points = torch.arange(count, device=weights.device) + uniform((rows, 1), weights, generator)
    return torch.searchsorted(weights.cumsum(1), points / count).clamp_(max=size - 1)
