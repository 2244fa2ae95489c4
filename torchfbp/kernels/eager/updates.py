"""The rules with their vector-Jacobian products, in as few operations as torch allows.

Off the CPU each operation is a kernel launch. Where the range of κ is known to be moderate, sums
leave the log domain, at one exp and one log per entry. For the cavity's distribution p,

    Potts:  m(y) ∝ 1 + (e^κ − 1)·p(y)
    table:  m(y) ∝ Σ_x e^κ(x, y) · p(x),   a matrix product if all edges share the table

Those two are differentiable. The other formulas are those of `messages/`, and hold at any κ.
"""

import copy
import math
from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchfbp._core.tensors import product_dtype
from torchfbp.kernels.sweeps import MIN_MODERATE_POTTS_KAPPA, Request
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.logspace import floored
from torchfbp.messages.rules.potts import PottsRule
from torchfbp.messages.rules.rule import Rule, Span
from torchfbp.messages.rules.table import TableRule

Slopes = tuple[Tensor, ...]
_WEAK_KAPPA = 2.0  # atanh magnifies rounding by cosh² κ, which is 14 here
# Within these, exp neither overflows float32 nor loses the small terms of a sum.
_MAX_POTTS_KAPPA, _MAX_TABLE_RANGE = 30.0, 50.0
_FLOAT64_HALF_RANGE = 350.0  # the product of two such exponentials is still a normal float64
_FEW_STATES = 4  # up to it, the log domain's K × K terms take no more memory than float64 does


def is_moderate(rule: Rule) -> bool:
    """Whether it is a Potts or table rule that is known to be safe outside the log domain."""
    span = rule.kappa_range() if isinstance(rule, PottsRule | TableRule) else None
    if span is None:
        return False
    if isinstance(rule, TableRule):
        return span[1] - span[0] <= _MAX_TABLE_RANGE
    return span[0] >= MIN_MODERATE_POTTS_KAPPA and span[1] <= _MAX_POTTS_KAPPA


def has_one_table(rule: Rule) -> bool:
    return type(rule) is TableRule and rule.kappa.shape[2] == 1


def should_clamp(rule: Rule) -> bool:
    """Whether `TableUpdate` should run, with clamping, on a table whose range cannot be read."""
    is_unread = has_one_table(rule) and rule.kappa_range() is None
    return is_unread and rule.num_states > _FEW_STATES and not rule.kappa.is_mps


def update_for(rule: Rule, kappa: Tensor | None = None) -> "Update":
    """The rule's update for cavities [D, 2, E]. For Ising or Potts, `kappa` sets another layout."""
    if isinstance(rule, TableRule):
        return TableUpdate(rule, 2, None) if has_one_table(rule) else OwnTablesUpdate(rule)
    kappa = rule.kappa.reshape(1, 1, -1) if kappa is None else kappa
    if isinstance(rule, PottsRule):
        return PottsUpdate(kappa, is_moderate(rule))
    return IsingUpdate(kappa, rule.kappa_range())


def why_not_products(request: Request) -> str | None:
    return None if is_moderate(request.equations.rule) else ""


def with_products(request: Request) -> MessageEquations:
    """A copy of the equations that sends by the formulas above. The update is built lazily."""
    equations, rule = copy.copy(request.equations), request.equations.rule
    update = cache(lambda: update_for(rule))
    # Flooring avoids NaN at a node that has no possible state.
    equations.fast_send = lambda cavity: update().send(floored(cavity)).to(cavity.dtype)
    return equations


class Update:
    """A rule on cavities [D, S, M]. Its `kappa` broadcasts to them, with as many dimensions."""

    @staticmethod
    def subtractable(messages: Tensor) -> Tensor:
        return messages

    def send(self, cavity: Tensor, out: Tensor | None = None) -> Tensor:
        raise NotImplementedError

    def slopes(self, cavity: Tensor) -> Slopes:
        raise NotImplementedError

    def vjp(self, slopes: Slopes, cotangents: Tensor, grad_kappa: Tensor | None) -> Tensor:
        """The cotangents of the cavities. It adds those of κ to `grad_kappa`, [1, S, M]."""
        raise NotImplementedError


class IsingUpdate(Update):
    def __init__(self, kappa: Tensor, span: Span | None) -> None:
        self.both_signs = torch.stack([kappa, -kappa])
        self.is_weak = span is not None and max(-span[0], span[1]) <= _WEAK_KAPPA
        if self.is_weak:
            self.tanh = kappa.tanh()
        else:
            self.sign, self.size = kappa.sign(), kappa.abs()
            self.low = -self.size

    def send(self, cavity: Tensor, out: Tensor | None = None) -> Tensor:
        if self.is_weak:
            return torch.atanh(cavity.tanh().mul_(self.tanh), out=out)
        above, below = softplus((cavity + self.both_signs).abs_(), beta=-2)  # −½ log(1 + e^(−2|x|))
        return torch.addcmul(below - above, cavity.clamp(self.low, self.size), self.sign, out=out)

    def slopes(self, cavity: Tensor) -> Slopes:
        above, below = (cavity + self.both_signs).tanh_()
        kappa_slope = torch.lerp(above, below, 0.5)
        return above - kappa_slope, kappa_slope

    def vjp(self, slopes: Slopes, cotangents: Tensor, grad_kappa: Tensor | None) -> Tensor:
        if grad_kappa is not None:
            grad_kappa.addcmul_(cotangents, slopes[1])
        return cotangents * slopes[0]


class PottsUpdate(Update):
    def __init__(self, kappa: Tensor, is_moderate: bool) -> None:
        self.kappa, self.is_moderate = kappa, is_moderate
        if self.is_moderate:
            self.gain, self.one = kappa.expm1(), kappa.new_ones(())

    def subtractable(self, messages: Tensor) -> Tensor:  # type: ignore[override]
        return messages if self.is_moderate else floored(messages)

    def _terms(self, cavity: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The unnormalised u, its term for x = y, the top state, and the log-weights and the
        weights of the other states, relative to the top state."""
        peak, top = cavity.max(0, keepdim=True)
        shifted = cavity - floored(peak)
        others = shifted.scatter(0, top, -math.inf)
        weights = others.exp()
        rest = (weights.sum(0) - weights).log1p_().scatter_(0, top, others.logsumexp(0, True))
        same = shifted.add_(self.kappa)
        return torch.logaddexp(rest, same), same, top, others, weights

    def send(self, cavity: Tensor, out: Tensor | None = None) -> Tensor:
        if self.is_moderate:
            logs = torch.addcmul(self.one, cavity.softmax(0), self.gain).log_()
        else:
            logs = self._terms(cavity)[0]
        return torch.sub(logs, logs.amax(0), out=out)

    def slopes(self, cavity: Tensor) -> Slopes:
        """p(x | y) is `same` for x = y, `given_top` for y on top, else weight(x) · inverse(y)."""
        logs, same, top, others, weights = self._terms(cavity)
        logs = floored(logs)
        given_top = others.sub_(logs.gather(0, top)).exp_()
        same = same.sub_(logs).exp_()
        inverse = logs.neg_().exp_().scatter_(0, top, 0.0)
        return same, given_top, inverse, weights.scatter_(0, top, 1.0), top

    def vjp(self, slopes: Slopes, cotangents: Tensor, grad_kappa: Tensor | None) -> Tensor:
        same, given_top, inverse, weights, top = slopes
        cotangents = cotangents - cotangents.mean(0)  # or rounding errors grow at hub nodes
        grad_cavities, scaled = cotangents * same, cotangents * inverse
        if grad_kappa is not None:
            grad_kappa.add_(grad_cavities.sum(0))
        grad_cavities.addcmul_(weights, scaled.sum(0) - scaled)
        return grad_cavities.addcmul_(given_top, cotangents.gather(0, top))


class TableUpdate(Update):
    """One table on all edges, as a product of matrices. Along S, the two directions alternate.

    If its range cannot be read, the products are in float64, and the logs of table and cavity are
    clamped 350 below their peaks, so that none underflows; −inf stays exact. That changes a message
    only where both span more than 350. Senders in the mask `padding` send zeros.
    """

    def __init__(self, rule: Rule, ends: int, padding: Tensor | None) -> None:
        self.is_clamped, self.padding = not is_moderate(rule), padding
        both_ways = torch.stack([rule.kappa[..., 0], rule.kappa[..., 0].T]).repeat(ends // 2, 1, 1)
        # The factors are [S, K sending, K receiving].
        if self.is_clamped:
            peaks = floored(both_ways.amax(1, keepdim=True))
            logs = (both_ways - peaks).clamp_(min=-_FLOAT64_HALF_RANGE)
            self.factors = logs.double().exp_().mul_(both_ways > -math.inf)
            self.peaks = peaks.permute(2, 0, 1)
        else:
            factors = (both_ways - both_ways.detach().max()).exp()
            self.factors = factors.to(product_dtype(factors.dtype, factors.device))

    def subtractable(self, messages: Tensor) -> Tensor:  # type: ignore[override]
        return floored(messages) if self.is_clamped else messages

    def _weights(self, cavity: Tensor) -> Tensor:
        """The cavity's distribution, [S, K, M], as are the sums and ratios below."""
        if not self.is_clamped:
            return cavity.softmax(0, dtype=self.factors.dtype).transpose(0, 1)
        weights = floored(cavity).softmax(0, dtype=self.factors.dtype)
        weights = weights.clamp_(min=math.exp(-_FLOAT64_HALF_RANGE)).mul_(cavity > -math.inf)
        return weights.transpose(0, 1)

    @staticmethod
    def _product(left: Tensor, right: Tensor) -> Tensor:
        with torch.autocast(left.device.type, enabled=False):
            return torch.bmm(left, right)

    def _outer(self, weights: Tensor, ratios: Tensor) -> Tensor:
        """The outer product of weights and ratios, in the shape of the factors."""
        return self._product(weights, ratios.mT)

    def _sums(self, weights: Tensor) -> Tensor:
        return self._product(self.factors.transpose(1, 2), weights)

    def send(self, cavity: Tensor, out: Tensor | None = None) -> Tensor:
        logs = self._sums(self._weights(cavity)).log_().transpose(0, 1)
        if self.is_clamped:
            logs = logs.add_(self.peaks)
        sent = torch.sub(logs, self.subtractable(logs.amax(0)), out=out)
        return sent if self.padding is None else sent.masked_fill_(self.padding, 0.0)

    def slopes(self, cavity: Tensor) -> Slopes:
        weights = self._weights(cavity)
        inverse = self._sums(weights).reciprocal_()
        if self.is_clamped:
            inverse.nan_to_num_(math.nan, 0.0)  # a forbidden state's message is constant
        return weights, inverse if self.padding is None else inverse.masked_fill_(self.padding, 0.0)

    def vjp(self, slopes: Slopes, cotangents: Tensor, grad_kappa: Tensor | None) -> Tensor:
        """Here `grad_kappa` accumulates the gradient of the factors: see `kappa_gradient`."""
        weights, inverse = slopes
        ratios = (cotangents - cotangents.mean(0)).transpose(0, 1) * inverse
        if grad_kappa is not None:
            grad_kappa.add_(self._outer(weights, ratios))
        grad_cavities = self._product(self.factors, ratios).mul_(weights)
        return grad_cavities.transpose(0, 1).to(cotangents.dtype)

    def kappa_gradient(self, grad_factors: Tensor) -> Tensor:
        """The gradient of κ, [K, K, 1] or [K, K, E], from the gradient of the factors."""
        forward, backward = (grad_factors * self.factors).unflatten(0, (-1, 2)).sum(0)
        return torch.atleast_3d(forward + backward.transpose(0, 1))


class OwnTablesUpdate(TableUpdate):
    """A moderate table on each edge. Its factors are [2, K sending, K receiving, E]."""

    def __init__(self, rule: Rule) -> None:
        kappa, self.is_clamped, self.padding = rule.kappa, False, None
        factors = (kappa - kappa.detach().amax((0, 1))).exp()
        self.factors = torch.stack([factors, factors.transpose(0, 1)])

    @staticmethod
    def _product(left: Tensor, right: Tensor) -> Tensor:
        return (left * right[:, None]).sum(2)

    def _outer(self, weights: Tensor, ratios: Tensor) -> Tensor:
        return weights[:, :, None] * ratios[:, None]
