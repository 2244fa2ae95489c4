"""Log-domain arithmetic whose values and gradients stay free of NaN at −inf."""

import math

import torch
from torch import Tensor

from torchfbp._core.tracing import is_transformed


def needs_grad(*tensors: Tensor) -> bool:
    recorded = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return recorded or is_transformed(*tensors)


def finite_or_zero(values: Tensor) -> Tensor:
    return values.nan_to_num(math.nan, 0.0, 0.0)


def floored(values: Tensor) -> Tensor:
    """Replace −inf by the lowest finite number, so that −inf − floored(−inf) is −inf, not NaN."""
    return values.clamp(min=torch.finfo(values.dtype).min)


def scale(values: Tensor, factor: Tensor) -> Tensor:
    """values · factor, for a positive factor."""
    if needs_grad(factor):
        return torch.where(values.isinf(), values.detach(), finite_or_zero(values) * factor)
    return values * factor


def logsumexp(values: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    if not needs_grad(values):
        return values.logsumexp(dim, keepdim)
    peak = values.detach().amax(dim, keepdim=True)
    # The sum is at least 1 unless all are −inf; then the peak alone gives the answer.
    total = (values - floored(peak)).exp().sum(dim, keepdim=True)
    result = (total + (peak == -math.inf)).log() + peak
    return result if keepdim else result.squeeze(dim)


def logaddexp(first: Tensor, second: Tensor) -> Tensor:
    if needs_grad(first, second):
        return logsumexp(torch.stack([first, second]), 0)
    return torch.logaddexp(first, second)


def peak_at_zero(values: Tensor) -> Tensor:
    return values - floored(values.amax(0, keepdim=True))


def log_normalise(values: Tensor) -> Tensor:
    """Log-softmax over the first dimension; all −inf stays all −inf."""
    values = values - floored(values.detach().amax(0, keepdim=True))
    return values - floored(logsumexp(values, 0, keepdim=True))


def normalise_pairs(log_tables: Tensor) -> Tensor:
    """Probabilities from unnormalised log-tables [K, K, E]."""
    return log_normalise(log_tables.flatten(0, 1)).exp().view(log_tables.shape)


def shannon(probabilities: Tensor) -> Tensor:
    """−Σ p log p over the first dimension. Its gradient is finite at p = 0 too."""
    tiny = torch.finfo(probabilities.dtype).tiny
    return -(probabilities * probabilities.clamp(min=tiny).log()).sum(0)
