"""Message rules for K states. Messages are log-weights [K, 2, E] whose largest entry is 0."""

import math

import torch
from torch import Tensor

from torchfbp.graph.potentials import as_log_tables
from torchfbp.passing.logspace import floored, log_normalise, logsumexp, needs_grad, peak_at_zero
from torchfbp.tensors import product_dtype
from torchfbp.tracing import is_traced

# Within this range exp neither overflows float32 nor loses the small terms of a sum.
_EXP_LIMIT = 30.0
_FLOAT64_HALF_RANGE = 350.0  # the product of two such exponentials is still a normal float64


class StatesRule:
    """What Potts and table couplings share. `pair` is θ / r; `span` is its range, if known."""

    def __init__(self, pair: Tensor, span: tuple[float, float] | None, states: int) -> None:
        self.pair, self.states = pair, states
        self.largest = math.inf if span is None else max(-span[0], span[1])
        self.moderate = self.largest <= _EXP_LIMIT
        self.attractive = False

    def log_sums(self, log_weights: Tensor) -> Tensor:
        """log Σ_y exp(θ(y, x) / r + w(y)) for weights [K, 2, E] at the sending ends."""
        raise NotImplementedError

    def sums(self, weights: Tensor) -> Tensor:
        """`log_sums` outside the log domain, for weights that sum to 1 and moderate couplings."""
        raise NotImplementedError

    def send(self, cavity: Tensor) -> Tensor:
        """The message that leaves each edge end, from the cavity log-weights there."""
        if self.moderate:
            return peak_at_zero(self.sums(_weights(cavity)).log())
        return peak_at_zero(self.log_sums(peak_at_zero(cavity)))

    def send_max(self, cavity: Tensor) -> Tensor:
        return peak_at_zero((self._directed_tables() + cavity[:, None]).amax(0))

    def slopes(self, cavity: Tensor) -> Tensor:
        """∂ send / ∂ cavity, [K out, K in, 2, E]."""
        joint = self._directed_tables() + cavity[:, None]
        conditional = log_normalise(joint).exp().transpose(0, 1)
        peak = logsumexp(joint, 0).argmax(0).expand(1, self.states, -1, -1)
        return conditional - conditional.gather(0, peak)

    def _directed_tables(self) -> Tensor:
        tables = as_log_tables(self.pair, self.states)
        return torch.stack([tables, tables.transpose(0, 1)], 2)

    @staticmethod
    def as_states(values: Tensor) -> Tensor:
        return values

    from_states = as_states
    log_beliefs = staticmethod(log_normalise)

    @staticmethod
    def beliefs(fields: Tensor) -> Tensor:
        return log_normalise(fields).exp()

    @staticmethod
    def node_terms(field: Tensor, incoming: Tensor) -> Tensor:
        return logsumexp(field + incoming, 0)


def relative_weights(log_weights: Tensor) -> Tensor:
    """exp, scaled to a largest entry of 1. Not for gradients."""
    # The floor avoids slow subnormals, and is lost in rounding beside any term that counts.
    floor = -70.0 if log_weights.dtype == torch.float32 else -600.0
    return peak_at_zero(log_weights).clamp_(min=floor).exp_()


def _weights(cavity: Tensor) -> Tensor:
    if needs_grad(cavity):
        return log_normalise(cavity).exp()
    weights = relative_weights(cavity)
    return weights.div_(weights.sum(0))


class TableRule(StatesRule):
    """`pair` is [K, K, E], or [K, K, 1] for one table on all edges."""

    def __init__(self, pair: Tensor, span: tuple[float, float] | None, states: int) -> None:
        super().__init__(pair, span, states)
        self.moderate = span is not None and span[1] - span[0] <= 2 * _EXP_LIMIT - 10
        self.factors = (pair - span[1]).exp() if span is not None and self.moderate else pair
        if self.moderate and pair.shape[2] == 1:
            self.factors = self.factors.to(product_dtype(pair.dtype, pair.device))

    def log_sums(self, log_weights: Tensor) -> Tensor:
        forward = logsumexp(self.pair + log_weights[:, None, 0], 0)
        return torch.stack([forward, logsumexp(self.pair + log_weights[None, :, 1], 1)], 1)

    def sums(self, weights: Tensor) -> Tensor:
        factors = self.factors
        if factors.shape[2] != 1:
            forward = (factors * weights[:, None, 0]).sum(0)
            return torch.stack([forward, (factors * weights[None, :, 1]).sum(1)], 1)
        shared = factors.flatten(1)
        return _products(shared.T, shared, weights.to(shared.dtype)).to(weights.dtype)

    def strength(self) -> Tensor:
        """A bound on each edge's contraction ratio (Birkhoff), from its largest cross ratio."""
        by_rows = (self.pair.amax(0) - self.pair.amin(0)).amax(0)
        by_columns = (self.pair.amax(1) - self.pair.amin(1)).amax(0)
        return (torch.minimum(by_rows, by_columns) / 2).tanh().nan_to_num(1.0)


def _products(forward: Tensor, backward: Tensor, weights: Tensor) -> Tensor:
    """Each direction's matrix [K, K] times the weights [K, 2, E] at its sending end."""
    with torch.autocast(weights.device.type, enabled=False):
        return torch.stack([forward @ weights[:, 0], backward @ weights[:, 1]], 1)


class UnreadTableRule(TableRule):
    """One table whose range cannot be read without a stall, by matrix products in float64.

    The logs of table and cavity are cut off 350 below their peaks, so that no product underflows;
    −inf stays exact. That changes a message only where both span more than 350.
    """

    @staticmethod
    def suits(pair: Tensor) -> bool:
        shared = pair.dim() == 3 and pair.shape[2] == 1
        # With fewer states the log domain's K × K terms take no more memory.
        return shared and len(pair) > 4 and not (is_traced(pair) or pair.is_mps)

    def __init__(self, pair: Tensor, span: None, states: int) -> None:
        super().__init__(pair, span, states)
        table = pair.flatten(1)
        self.factors, self.peaks = _cut_off_exp(torch.stack([table, table.T], 1))

    def send(self, cavity: Tensor) -> Tensor:
        forward, backward = self.factors.permute(1, 2, 0)
        sums = _products(forward, backward, _cut_off_exp(cavity)[0])
        forbidden = sums == 0
        logs = (sums + forbidden).log().to(cavity.dtype).masked_fill(forbidden, -math.inf)
        return peak_at_zero(logs + self.peaks.permute(2, 1, 0))


def _cut_off_exp(logs: Tensor) -> tuple[Tensor, Tensor]:
    """exp(logs − peak) in float64, and the peak over the first dimension."""
    peak = floored(logs.detach().amax(0, keepdim=True))
    below = (logs - peak).clamp(min=-_FLOAT64_HALF_RANGE)
    return below.masked_fill(logs == -math.inf, -math.inf).double().exp(), peak


class PottsRule(StatesRule):
    """The table w·[x = y], in O(K) a message. `pair` is w / r, of shape [E] or []."""

    def __init__(self, pair: Tensor, span: tuple[float, float] | None, states: int) -> None:
        super().__init__(pair, span, states)
        # 1 + (e^w − 1)·p cancels when w is very negative and p is near 1.
        self.moderate = self.moderate and span is not None and span[0] >= -2
        self.attractive = span is not None and span[0] >= 0
        self.gain = pair.expm1() if self.moderate else pair

    def log_sums(self, log_weights: Tensor) -> Tensor:
        peak, top = self._peak(log_weights)
        shifted = log_weights - floored(peak)
        # Subtracting from the total is accurate except at the top state, which is summed apart.
        weights, others = shifted.exp(), shifted.masked_fill(top, -math.inf)
        rest = (weights.sum(0) - weights).clamp(min=0.5).log()
        rest = torch.where(top, logsumexp(others, 0, keepdim=True), rest)
        return logsumexp(torch.stack([rest, shifted + self.pair]), 0) + peak

    def sums(self, weights: Tensor) -> Tensor:
        return torch.addcmul(weights.new_ones(()), weights, self.gain)

    def send_max(self, cavity: Tensor) -> Tensor:
        peak, top = self._peak(cavity)
        rest = torch.where(top, cavity.masked_fill(top, -math.inf).amax(0), peak)
        return peak_at_zero(torch.maximum(rest, cavity + self.pair))

    def as_ratios(self, messages: Tensor) -> Tensor:
        """The messages in the scale of `sums`."""
        ratios = torch.maximum(peak_at_zero(messages), -self.pair.abs()).exp_()
        return ratios.mul_((self.states + self.gain) / ratios.sum(0))

    def strength(self) -> Tensor:
        return (self.pair.abs() / 2).tanh()

    def _peak(self, values: Tensor) -> tuple[Tensor, Tensor]:
        peak, state = values.detach().max(0, keepdim=True)
        return peak, torch.arange(self.states, device=values.device)[:, None, None] == state
