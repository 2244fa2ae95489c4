"""The Ising message rule. A field H stands for the log-potentials (−H, H); its shape is [1, N]."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchfbp.passing.logspace import finite_or_zero, logsumexp, needs_grad
from torchfbp.tracing import allows_functions

# With |J / r| and the exponents so limited, no product of ratios overflows float32, and the
# clipped exponents move a message by less than the rounding error of their dtype.
_RATIO_COUPLING_LIMIT = 10.0


def exponent_limit(dtype: torch.dtype) -> float:
    return 60.0 if dtype == torch.float32 else 300.0


def ratio_message(node: Tensor, reverse: Tensor, decay: Tensor, out: Tensor) -> None:
    """exp(2u) = (Z + a·m) / (m + a·Z), for Z = exp(2H), a = exp(−2K), m the reverse message."""
    torch.addcmul(node, decay, reverse, out=out).div_(torch.addcmul(reverse, decay, node))


def log_message(cavity: Tensor, coupling: Tensor) -> Tensor:
    """u = ½ [logcosh(c + K) − logcosh(c − K)], without cancellation at any size of c or K."""
    size = coupling.abs()
    # Past 40 the term is lost in the 1 beside it; stopping there avoids slow subnormals.
    above = (cavity + coupling).abs_().clamp_max_(20).mul_(-2).exp_().add_(1)
    below = (cavity - coupling).abs_().clamp_max_(20).mul_(-2).exp_().add_(1)
    linear = cavity.clamp(-size, size).mul_(coupling.sign())
    return linear.add_(above.div_(below).log_(), alpha=0.5)


def derivatives(cavity: Tensor, coupling: Tensor) -> tuple[Tensor, Tensor]:
    """∂u/∂c and ∂u/∂K."""
    above, below = (cavity + coupling).tanh(), (cavity - coupling).tanh()
    by_coupling = torch.lerp(above, below, 0.5)
    return above - by_coupling, by_coupling


def _plain_message(cavity: Tensor, coupling: Tensor) -> Tensor:
    """`_Message` in plain operators: `log_message`, with the derivatives of a smooth form."""
    saturated = 2 * coupling.detach().abs() + 40  # beyond it the message is constant, also at ±inf
    cavity = cavity.clamp(-saturated, saturated)
    below, above = logsigmoid(2 * (cavity - coupling)), logsigmoid(2 * (cavity + coupling))
    smooth = coupling + (below - above) / 2
    return log_message(cavity.detach(), coupling.detach()) + (smooth - smooth.detach())


class _Message(torch.autograd.Function):
    """The update with its smooth derivative: autograd would trip on the kinks at c = ±K."""

    @staticmethod
    def forward(ctx: Any, cavity: Tensor, coupling: Tensor) -> Tensor:
        ctx.save_for_backward(cavity, coupling)
        return log_message(cavity, coupling).clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        cavity, coupling = ctx.saved_tensors
        by_cavity, by_coupling = derivatives(cavity, coupling)
        return grad * by_cavity, (grad * by_coupling).sum_to_size(coupling.shape)


class IsingRule:
    """`pair` is K = J / r, of shape [E] or []; `span` is its range, if known."""

    def __init__(self, pair: Tensor, span: tuple[float, float] | None) -> None:
        self.pair = pair
        self.largest = math.inf if span is None else max(-span[0], span[1])
        self.moderate = self.largest <= _RATIO_COUPLING_LIMIT
        self.attractive = span is not None and span[0] >= 0

    @property
    def decay(self) -> Tensor:
        return (-2 * self.pair).exp()

    def send(self, cavity: Tensor) -> Tensor:
        """The message that leaves each edge end, from the cavity field [1, 2, E] there."""
        if not needs_grad(cavity, self.pair):
            return log_message(cavity, self.pair)
        if allows_functions(cavity, self.pair):
            return _Message.apply(cavity, self.pair)
        return _plain_message(cavity, self.pair)

    def as_ratios(self, messages: Tensor) -> Tensor:
        """exp(2u), [2, E]."""
        size = self.pair.abs()  # no message is larger, and a larger start could overflow
        return messages[0].clamp(-size, size).mul_(2).exp_()

    def send_max(self, cavity: Tensor) -> Tensor:
        size = self.pair.abs()
        return cavity.clamp(-size, size) * self.pair.sign()

    def slopes(self, cavity: Tensor) -> Tensor:
        """∂ send / ∂ cavity, [1, 1, 2, E]."""
        return derivatives(cavity, self.pair)[0][None]

    def strength(self) -> Tensor:
        """A bound on the size of each edge's slope."""
        return self.pair.abs().tanh()

    @staticmethod
    def as_states(values: Tensor) -> Tensor:
        return torch.cat([-values, values])

    @staticmethod
    def from_states(values: Tensor) -> Tensor:
        return (values[1:] - values[:1]) / 2

    @staticmethod
    def log_beliefs(fields: Tensor) -> Tensor:
        return logsigmoid(IsingRule.as_states(2 * fields))

    @staticmethod
    def beliefs(fields: Tensor) -> Tensor:
        twice_spins = torch.arange(-2, 3, 4, dtype=fields.dtype, device=fields.device)
        return (twice_spins[:, None] * fields).sigmoid_()

    @staticmethod
    def node_terms(field: Tensor, incoming: Tensor) -> Tensor:
        """log 2cosh(h + incoming), leaving out the infinite term of a clamped spin."""
        total = finite_or_zero(field) + incoming
        return torch.where(field.isinf(), field.sign() * total, total.logaddexp(-total))[0]

    def log_sums(self, log_weights: Tensor) -> Tensor:
        """log Σ_y exp(K x y + w(y)) for weights [2, 2, E] at the sending ends."""
        pair = self.pair.reshape(-1)
        signed = torch.stack([pair, -pair])[:, None]
        return logsumexp(torch.stack([log_weights[:1] + signed, log_weights[1:] - signed]), 0)
