"""The Ising rule. One number H stands for the log-weights (−H, H) of the spins −1 and +1.

    u = atanh(tanh κ · tanh c) = ½ [logcosh(c + κ) − logcosh(c − κ)],   κ = J / r

This is the update of the paper's appendix "Message Passing", in messages that stay defined at a
leaf. See "The update" in docs/method.md.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchfbp._core.tracing import allows_functions
from torchfbp.messages.logspace import finite_or_zero, logsumexp, needs_grad
from torchfbp.messages.rules.rule import Rule

# logcosh x = |x| + log(1 + e^(−2|x|)) − log 2. Past this |x| the exponential is negligible
# beside 1, even in float64; clamping there avoids slow subnormals.
_SATURATION = 20


def log_message(cavity: Tensor, kappa: Tensor) -> Tensor:
    """u, without cancellation at any size of c or κ: ½ (|c + κ| − |c − κ|) is c clipped to ±κ."""
    size = kappa.abs()
    above = (cavity + kappa).abs_().clamp_max_(_SATURATION).mul_(-2).exp_().add_(1)
    below = (cavity - kappa).abs_().clamp_max_(_SATURATION).mul_(-2).exp_().add_(1)
    linear = cavity.clamp(-size, size).mul_(kappa.sign())
    return linear.add_(above.div_(below).log_(), alpha=0.5)


def derivatives(cavity: Tensor, kappa: Tensor) -> tuple[Tensor, Tensor]:
    """∂u/∂c and ∂u/∂κ, which are ½ [tanh(c + κ) ∓ tanh(c − κ)]."""
    above, below = (cavity + kappa).tanh(), (cavity - kappa).tanh()
    kappa_slope = torch.lerp(above, below, 0.5)
    return above - kappa_slope, kappa_slope


def _plain_message(cavity: Tensor, kappa: Tensor) -> Tensor:
    """`_Message` in plain operators: `log_message`, with the derivatives of a smooth form."""
    # Beyond this bound the message is constant, also at ±inf.
    saturated = 2 * kappa.detach().abs() + 2 * _SATURATION
    cavity = cavity.clamp(-saturated, saturated)
    below, above = logsigmoid(2 * (cavity - kappa)), logsigmoid(2 * (cavity + kappa))
    smooth = kappa + (below - above) / 2
    return log_message(cavity.detach(), kappa.detach()) + (smooth - smooth.detach())


class _Message(torch.autograd.Function):
    """The update with its smooth derivative: autograd would be wrong at the kinks at c = ±κ."""

    @staticmethod
    def forward(ctx: Any, cavity: Tensor, kappa: Tensor) -> Tensor:
        ctx.save_for_backward(cavity, kappa)
        return log_message(cavity, kappa).clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        cavity, kappa = ctx.saved_tensors
        cavity_slope, kappa_slope = derivatives(cavity, kappa)
        return grad * cavity_slope, (grad * kappa_slope).sum_to_size(kappa.shape)


class IsingRule(Rule):
    """`kappa` is [E] or []."""

    def send(self, cavity: Tensor) -> Tensor:
        if not needs_grad(cavity, self.kappa):
            return log_message(cavity, self.kappa)
        if allows_functions(cavity, self.kappa):
            return _Message.apply(cavity, self.kappa)
        return _plain_message(cavity, self.kappa)

    def log_sums(self, log_weights: Tensor) -> Tensor:
        kappa = self.kappa.reshape(-1)
        signed = torch.stack([kappa, -kappa])[:, None]
        return logsumexp(torch.stack([log_weights[:1] + signed, log_weights[1:] - signed]), 0)

    def slopes(self, cavity: Tensor) -> Tensor:
        return derivatives(cavity, self.kappa)[0][None]

    def strength(self) -> Tensor:
        """tanh |κ|, the slope at c = 0."""
        return self.kappa.abs().tanh()

    @staticmethod
    def weighted(messages: Tensor, weight: Tensor) -> Tensor:
        return messages * weight

    @staticmethod
    def subtractable(messages: Tensor) -> Tensor:
        return messages  # |u| ≤ |κ|, which is finite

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
