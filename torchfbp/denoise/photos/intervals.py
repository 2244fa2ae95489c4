"""From the spread of the beliefs to an interval that holds the true value with a given chance."""

import torch
from torch import Tensor

COVERAGES = 0.5, 0.99
MIN_SPREAD = 1 / (30 * 255)  # added to every spread, so that errors can be divided by it
SPREAD_PER_ERROR = 0.55  # a logistic distribution's scale, over its standard deviation
_TABLE_SIZE = 50  # one entry per per cent of coverage


class Calibration(torch.nn.Module):
    """For each coverage p, the p-quantile of |error| / spread on validation images.

    It remembers which weights it was measured with, so it knows when training has outdated it.
    """

    factors: Tensor
    measured_with: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("factors", torch.empty(_TABLE_SIZE))
        self.register_buffer("measured_with", torch.empty(()))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Assume logistic errors, for which the spread is the scale."""
        self.factors.copy_(2 * _coverages(self.factors).atanh())
        self.measured_with.zero_()

    def measure(self, ratios: Tensor, model: torch.nn.Module) -> None:
        ordered = ratios.flatten().sort().values  # `quantile` refuses large inputs
        ranks = (_coverages(ordered) * (len(ordered) - 1)).round().long()
        self.factors.copy_(ordered[ranks])
        self.measured_with.copy_(_checksum(model))

    def holds_for(self, model: torch.nn.Module) -> bool:
        return bool(torch.isclose(self.measured_with.float(), _checksum(model), rtol=1e-5))

    def factor(self, coverage: float) -> float:
        low, high = COVERAGES
        if not low <= coverage <= high:
            raise ValueError(f"coverage must be from {low} to {high}, not {coverage}")
        position = (coverage - low) / (high - low) * (_TABLE_SIZE - 1)
        below = min(int(position), _TABLE_SIZE - 2)
        first, second = self.factors[below : below + 2].tolist()
        return first + (position - below) * (second - first)


def error_ratios(mean: Tensor, spread: Tensor, clean: Tensor) -> Tensor:
    return (mean - clean).abs() / (spread + MIN_SPREAD)


def _coverages(like: Tensor) -> Tensor:
    return torch.linspace(*COVERAGES, _TABLE_SIZE, device=like.device)


def _checksum(model: torch.nn.Module) -> Tensor:
    return torch.stack([p.detach().float().square().sum() for p in model.parameters()]).sum()
