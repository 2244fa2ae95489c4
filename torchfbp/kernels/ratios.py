"""The Ising update on ratios of probabilities, with one division a message and no log or exp.

With the node's odds Z = exp(2H), the reverse message m = exp(2u) and the decay a = exp(−2κ),
exponentiating the rule of `messages/ising.py` gives

    m' = (Z + a·m) / (m + a·Z)
"""

import torch
from torch import Tensor

from torchfbp.kernels.moderate import ModerateRule, Span
from torchfbp.messages.ising import IsingRule

# With |κ| and the exponents so limited, no product of ratios overflows float32, and the clipped
# exponents move a message by less than the rounding error of their dtype.
_LARGEST_KAPPA = 10.0
_FLOAT32_EXPONENT, _FLOAT64_EXPONENT = 60.0, 300.0


class ModerateIsingRule(ModerateRule, IsingRule):
    """It sends as the definition does, and has what the iterations on ratios need."""

    @staticmethod
    def suits(span: Span) -> bool:
        return max(-span[0], span[1]) <= _LARGEST_KAPPA

    @property
    def decay(self) -> Tensor:
        return (-2 * self.kappa).exp()

    def as_ratios(self, messages: Tensor) -> Tensor:
        """exp(2u), [2, E]."""
        size = self.kappa.abs()  # no message is larger, and a larger start could overflow
        return messages[0].clamp(-size, size).mul_(2).exp_()


def exponent_limit(dtype: torch.dtype) -> float:
    return _FLOAT32_EXPONENT if dtype == torch.float32 else _FLOAT64_EXPONENT


def clipped_exp_(exponent: Tensor) -> Tensor:
    limit = exponent_limit(exponent.dtype)
    return exponent.clamp_(-limit, limit).exp_()


def ratio_message(odds: Tensor, reverse: Tensor, decay: Tensor, out: Tensor) -> None:
    torch.addcmul(odds, decay, reverse, out=out).div_(torch.addcmul(reverse, decay, odds))


def ratio_derivatives(
    odds: Tensor, reverse: Tensor, decay: Tensor, by_cavity: Tensor, by_kappa: Tensor
) -> None:
    """∂u/∂c = p − q and ∂u/∂κ = p + q − 1, for p = Z / (Z + a·m) and q = a·Z / (m + a·Z)."""
    p, decayed = odds / torch.addcmul(odds, decay, reverse), decay * odds
    q = decayed.div_(decayed + reverse)
    torch.sub(p, q, out=by_cavity)
    torch.add(p, q, out=by_kappa).sub_(1)
