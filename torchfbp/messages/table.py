"""The rule for any table, in O(K²) a message.

    u(y) = log Σ_x exp(κ(x, y) + c(x))

It is the update of `states.py` as written. The bound on its strength is Birkhoff's (1957).
"""

import torch
from torch import Tensor

from torchfbp.messages.logspace import logsumexp
from torchfbp.messages.states import StatesRule


class TableRule(StatesRule):
    """`kappa` is [K, K, E], or [K, K, 1] for one table on all edges."""

    def log_tables(self) -> Tensor:
        return self.kappa

    def log_sums(self, log_weights: Tensor) -> Tensor:
        forward = logsumexp(self.kappa + log_weights[:, None, 0], 0)
        return torch.stack([forward, logsumexp(self.kappa + log_weights[None, :, 1], 1)], 1)

    def strength(self) -> Tensor:
        """tanh(Δ / 4), where twice the widest row, or column, bounds the log cross ratio Δ."""
        by_rows = (self.kappa.amax(0) - self.kappa.amin(0)).amax(0)
        by_columns = (self.kappa.amax(1) - self.kappa.amin(1)).amax(0)
        return (torch.minimum(by_rows, by_columns) / 2).tanh().nan_to_num(1.0)
