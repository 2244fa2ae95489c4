"""What the rules for K states share. Their messages are log-weights whose largest entry is 0.

    u_{a→b}(y) = log Σ_x exp(κ_ab(x, y) + c_{a→b}(x)) − constant,   κ = θ / r

This is fractional BP (Wiegerinck and Heskes, 2002). See "The update" in docs/method.md.
"""

import torch
from torch import Tensor

from torchfbp.messages.logspace import floored, log_normalise, logsumexp, peak_at_zero, scale
from torchfbp.messages.rules.rule import Rule


class StatesRule(Rule):
    """Base class of the K-state rules. A subclass implements `log_sums` and `strength`."""

    @staticmethod
    def _divided(values: Tensor, weight: Tensor) -> Tensor:
        return scale(values, 1 / weight)

    def send(self, cavity: Tensor) -> Tensor:
        return peak_at_zero(self.log_sums(peak_at_zero(cavity)))

    def slopes(self, cavity: Tensor) -> Tensor:
        """p(x | y) under the edge's belief, minus the row of the state y that is fixed at 0."""
        tables = self.log_tables()
        joint = torch.stack([tables, tables.transpose(0, 1)], 2) + cavity[:, None]  # sender first
        conditional = log_normalise(joint).exp().transpose(0, 1)
        peak = logsumexp(joint, 0).argmax(0).expand(1, self.num_states, -1, -1)
        return conditional - conditional.gather(0, peak)

    @staticmethod
    def weighted(messages: Tensor, weight: Tensor) -> Tensor:
        return scale(messages, weight)

    @staticmethod
    def subtractable(messages: Tensor) -> Tensor:
        return floored(messages)

    @staticmethod
    def as_states(values: Tensor) -> Tensor:
        return values

    @staticmethod
    def from_states(values: Tensor) -> Tensor:
        return values

    @staticmethod
    def beliefs(fields: Tensor) -> Tensor:
        return log_normalise(fields).exp()

    @staticmethod
    def log_beliefs(fields: Tensor) -> Tensor:
        return log_normalise(fields)

    @staticmethod
    def node_terms(field: Tensor, incoming: Tensor) -> Tensor:
        return logsumexp(field + incoming, 0)
