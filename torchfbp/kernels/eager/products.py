"""The rules for K states as products of probabilities, with one exp and one log an entry.

For the cavity's distribution p, the rules of `messages/` are

    Potts:  m(y) ∝ 1 + (e^κ − 1)·p(y)
    table:  m(y) ∝ Σ_x e^κ(x, y) · p(x),   a matrix product if all edges share the table

Autograd can follow them.
"""

import math

import torch
from torch import Tensor

from torchfbp._core.tensors import product_dtype
from torchfbp._core.tracing import is_traced
from torchfbp.kernels.eager.moderate import ModerateRule, Span
from torchfbp.messages.logspace import floored, log_normalise, needs_grad, peak_at_zero
from torchfbp.messages.rules.potts import PottsRule
from torchfbp.messages.rules.table import TableRule

# Within these, exp neither overflows float32 nor loses the small terms of a sum.
_LARGEST_POTTS_KAPPA = 30.0
_WIDEST_TABLE = 50.0
_LEAST_POTTS_KAPPA = -2.0  # below it, 1 + (e^κ − 1)·p cancels where p is near 1
# Logs this far below their peak are lost in rounding beside any term that counts. Raising lower
# ones to it avoids slow subnormals.
_FLOAT32_FLOOR, _FLOAT64_FLOOR = -70.0, -600.0
FLOAT64_HALF_RANGE = 350.0  # the product of two such exponentials is still a normal float64
_FEW_STATES = 4  # up to it, the log domain's K × K terms take no more memory than float64 does


def relative_weights(log_weights: Tensor) -> Tensor:
    """exp, scaled to a largest entry of 1. Not for gradients."""
    floor = _FLOAT32_FLOOR if log_weights.dtype == torch.float32 else _FLOAT64_FLOOR
    return peak_at_zero(log_weights).clamp_(min=floor).exp_()


def _distribution(cavity: Tensor) -> Tensor:
    if needs_grad(cavity):
        return log_normalise(cavity).exp()
    weights = relative_weights(cavity)
    return weights.div_(weights.sum(0))


class ModeratePottsRule(ModerateRule, PottsRule):
    def __init__(self, kappa: Tensor, num_states: int, span: Span) -> None:
        super().__init__(kappa, num_states, span)
        self.gain = kappa.expm1()

    @staticmethod
    def suits(span: Span) -> bool:
        return span[0] >= _LEAST_POTTS_KAPPA and span[1] <= _LARGEST_POTTS_KAPPA

    def send(self, cavity: Tensor) -> Tensor:
        sums = torch.addcmul(cavity.new_ones(()), _distribution(cavity), self.gain)
        return peak_at_zero(sums.log())


class ModerateTableRule(ModerateRule, TableRule):
    def __init__(self, kappa: Tensor, num_states: int, span: Span) -> None:
        super().__init__(kappa, num_states, span)
        self.factors, self.is_shared = (kappa - span[1]).exp(), kappa.shape[2] == 1
        if self.is_shared:
            self.factors = self.factors.to(product_dtype(kappa.dtype, kappa.device))

    @staticmethod
    def suits(span: Span) -> bool:
        return span[1] - span[0] <= _WIDEST_TABLE

    def send(self, cavity: Tensor) -> Tensor:
        return peak_at_zero(self._sums(_distribution(cavity)).log())

    def _sums(self, weights: Tensor) -> Tensor:
        if self.is_shared:
            table = self.factors.flatten(1)
            return _matrix_products(table.T, table, weights.to(table.dtype)).to(weights.dtype)
        forward = (self.factors * weights[:, None, 0]).sum(0)
        return torch.stack([forward, (self.factors * weights[None, :, 1]).sum(1)], 1)


class CutOffTableRule(TableRule):
    """One table whose range cannot be read without a stall, by matrix products in float64.

    The logs of table and cavity are cut off 350 below their peaks, so that no product underflows;
    −inf stays exact. That changes a message only where both span more than 350.
    """

    is_exact = False

    def __init__(self, kappa: Tensor, num_states: int) -> None:
        super().__init__(kappa, num_states)
        table = kappa.flatten(1)
        self.factors, self.peaks = _cut_off_exp(torch.stack([table, table.T], 1))

    @staticmethod
    def suits(kappa: Tensor) -> bool:
        if is_traced(kappa) or kappa.is_mps:
            return False
        return kappa.shape[2] == 1 and len(kappa) > _FEW_STATES

    def send(self, cavity: Tensor) -> Tensor:
        forward, backward = self.factors.permute(1, 2, 0)
        sums = _matrix_products(forward, backward, _cut_off_exp(cavity)[0])
        forbidden = sums == 0
        logs = (sums + forbidden).log().to(cavity.dtype).masked_fill(forbidden, -math.inf)
        return peak_at_zero(logs + self.peaks.permute(2, 1, 0))


def _matrix_products(forward: Tensor, backward: Tensor, weights: Tensor) -> Tensor:
    """Each direction's matrix [K, K] times the weights [K, 2, E] at its sending end."""
    with torch.autocast(weights.device.type, enabled=False):
        return torch.stack([forward @ weights[:, 0], backward @ weights[:, 1]], 1)


def _cut_off_exp(logs: Tensor) -> tuple[Tensor, Tensor]:
    """exp(logs − peak) in float64, and the peak over the first dimension."""
    peak = floored(logs.detach().amax(0, keepdim=True))
    below = (logs - peak).clamp(min=-FLOAT64_HALF_RANGE)
    return below.masked_fill(logs == -math.inf, -math.inf).double().exp(), peak
