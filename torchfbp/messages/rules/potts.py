"""The rule for the table w·[x = y], in O(K) per message.

    u(y) = log(exp(κ + c(y)) + Σ_{x ≠ y} exp c(x)),   κ = w / r

It is the update of `states.py`, with the sum over the other states taken as the total minus one
term. Felzenszwalb and Huttenlocher (2006) do the same for maxima.
"""

import math

import torch
from torch import Tensor

from torchfbp.messages.logspace import floored, logsumexp
from torchfbp.messages.rules.states import StatesRule


class PottsRule(StatesRule):
    """`kappa` is [E] or []."""

    def log_sums(self, log_weights: Tensor) -> Tensor:
        peak, state = log_weights.detach().max(0, keepdim=True)
        top = torch.arange(self.num_states, device=state.device)[:, None, None] == state
        shifted = log_weights - floored(peak)
        # Subtracting from the total is accurate except at the top state, which gets its own sum.
        # Elsewhere the rest is at least 1, so the clamp only keeps that unused log finite.
        weights, others = shifted.exp(), shifted.masked_fill(top, -math.inf)
        rest = (weights.sum(0) - weights).clamp(min=0.5).log()
        rest = torch.where(top, logsumexp(others, 0, keepdim=True), rest)
        return logsumexp(torch.stack([rest, shifted + self.kappa]), 0) + peak

    def strength(self) -> Tensor:
        """tanh(|κ| / 2), which is `TableRule.strength` of the Potts table."""
        return (self.kappa.abs() / 2).tanh()
