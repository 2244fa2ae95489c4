"""The rules with their transposes, in as few operations as torch allows.

Off the CPU each operation is a launch. They are the formulas of `messages/`, and hold at any κ,
unless a `span` of κ is known that allows a shorter one. States are the first dimension.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchfbp.kernels.eager.moderate import Span
from torchfbp.kernels.eager.products import (
    FLOAT64_HALF_RANGE,
    CutOffTableRule,
    ModeratePottsRule,
    ModerateTableRule,
)
from torchfbp.messages.logspace import floored

Slopes = tuple[Tensor, ...]
_WEAK_KAPPA = 2.0  # atanh magnifies rounding by cosh² κ, which is 14 here


class Update:
    """Of cavities [D, S, M]. A `kappa` broadcasts to them, and has as many dimensions."""

    @staticmethod
    def subtractable(messages: Tensor) -> Tensor:
        return messages

    def send(self, cavity: Tensor, out: Tensor) -> None:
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
            self.least = -self.size

    def send(self, cavity: Tensor, out: Tensor) -> None:
        if self.is_weak:
            torch.atanh(cavity.tanh().mul_(self.tanh), out=out)
            return
        above, below = softplus((cavity + self.both_signs).abs_(), beta=-2)  # −½ log(1 + e^(−2|x|))
        torch.addcmul(below - above, cavity.clamp(self.least, self.size), self.sign, out=out)

    def slopes(self, cavity: Tensor) -> Slopes:
        above, below = (cavity + self.both_signs).tanh_()
        grad_kappa = torch.lerp(above, below, 0.5)
        return above - grad_kappa, grad_kappa

    def vjp(self, slopes: Slopes, cotangents: Tensor, grad_kappa: Tensor | None) -> Tensor:
        if grad_kappa is not None:
            grad_kappa.addcmul_(cotangents, slopes[1])
        return cotangents * slopes[0]


class PottsUpdate(Update):
    def __init__(self, kappa: Tensor, span: Span | None) -> None:
        self.kappa, self.is_moderate = kappa, span is not None and ModeratePottsRule.suits(span)
        if self.is_moderate:
            self.gain, self.one = kappa.expm1(), kappa.new_ones(())

    def subtractable(self, messages: Tensor) -> Tensor:  # type: ignore[override]
        return messages if self.is_moderate else floored(messages)

    def _terms(self, cavity: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """u before it is normalised, and its term of the same state; the top state, and the
        log-weights and weights of the others, as shares of the top's."""
        peak, top = cavity.max(0, keepdim=True)
        shifted = cavity - floored(peak)
        others = shifted.scatter(0, top, -math.inf)
        weights = others.exp()
        rest = (weights.sum(0) - weights).log1p_().scatter_(0, top, others.logsumexp(0, True))
        same = shifted.add_(self.kappa)
        return torch.logaddexp(rest, same), same, top, others, weights

    def send(self, cavity: Tensor, out: Tensor) -> None:
        if self.is_moderate:
            logs = torch.addcmul(self.one, cavity.softmax(0), self.gain).log_()
        else:
            logs = self._terms(cavity)[0]
        torch.sub(logs, logs.amax(0), out=out)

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
        cotangents = cotangents - cotangents.mean(0)  # what rounding leaves would grow at every hub
        grad_cavities, scaled = cotangents * same, cotangents * inverse
        if grad_kappa is not None:
            grad_kappa.add_(grad_cavities.sum(0))
        grad_cavities.addcmul_(weights, scaled.sum(0) - scaled)
        return grad_cavities.addcmul_(given_top, cotangents.gather(0, top))


class TableUpdate(Update):
    """One table on all edges, as a product of matrices. Along S, the two directions take turns.

    Its `grad_kappa` is [S, K, K], of the factors. Senders in the mask `padding` send zeros.
    """

    def __init__(
        self, rule: ModerateTableRule | CutOffTableRule, ends: int, padding: Tensor | None
    ) -> None:
        self.is_cut_off, self.padding = isinstance(rule, CutOffTableRule), padding
        if isinstance(rule, CutOffTableRule):
            both_ways = rule.factors.transpose(0, 1)
            self.peaks = rule.peaks.permute(2, 1, 0).repeat(1, ends // 2, 1)
        else:
            both_ways = torch.stack([rule.factors[..., 0], rule.factors[..., 0].T])
        self.factors = both_ways.repeat(ends // 2, 1, 1)  # [S, K sending, K receiving]

    def subtractable(self, messages: Tensor) -> Tensor:  # type: ignore[override]
        return floored(messages) if self.is_cut_off else messages

    def _weights(self, cavity: Tensor) -> Tensor:
        """[S, K, M], as are the sums and ratios below."""
        if not self.is_cut_off:
            return cavity.softmax(0, dtype=self.factors.dtype).transpose(0, 1)
        weights = floored(cavity).softmax(0, dtype=self.factors.dtype)
        weights = weights.clamp_(min=math.exp(-FLOAT64_HALF_RANGE)).mul_(cavity > -math.inf)
        return weights.transpose(0, 1)

    def send(self, cavity: Tensor, out: Tensor) -> None:
        logs = _product(self.factors.mT, self._weights(cavity)).log_().transpose(0, 1)
        if self.is_cut_off:
            logs = logs.add_(self.peaks)
        torch.sub(logs, self.subtractable(logs.amax(0)), out=out)
        if self.padding is not None:
            out.masked_fill_(self.padding, 0.0)

    def slopes(self, cavity: Tensor) -> Slopes:
        weights = self._weights(cavity)
        inverse = _product(self.factors.mT, weights).reciprocal_()
        if self.is_cut_off:
            inverse.nan_to_num_(math.nan, 0.0)  # a forbidden state's message is constant
        return weights, inverse if self.padding is None else inverse.masked_fill_(self.padding, 0.0)

    def vjp(self, slopes: Slopes, cotangents: Tensor, grad_kappa: Tensor | None) -> Tensor:
        weights, inverse = slopes
        ratios = (cotangents - cotangents.mean(0)).transpose(0, 1) * inverse
        if grad_kappa is not None:
            grad_kappa.add_(_product(weights, ratios.mT))
        return _product(self.factors, ratios).mul_(weights).transpose(0, 1).to(cotangents.dtype)

    def of_kappa(self, grad_factors: Tensor) -> Tensor:
        """The gradient [K, K, 1], from a `grad_kappa`."""
        forward, backward = (grad_factors * self.factors).unflatten(0, (-1, 2)).sum(0)
        return (forward + backward.T)[..., None]


def _product(left: Tensor, right: Tensor) -> Tensor:
    with torch.autocast(left.device.type, enabled=False):
        return torch.bmm(left, right)
