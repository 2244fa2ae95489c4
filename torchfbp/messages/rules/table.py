"""The rule for any table, in O(K²) a message.

    u(y) = log Σ_x exp(κ(x, y) + c(x))

It is the update of `states.py` as written. The bound on its strength is Birkhoff's (1957).
"""

import torch
from torch import Tensor

from torchfbp.messages.logspace import logsumexp, scale
from torchfbp.messages.rules.states import StatesRule


class TableRule(StatesRule):
    """`kappa` is [K, K, E], or [K, K, 1] for one table on all edges."""

    def log_tables(self) -> Tensor:
        return self.kappa

    def log_sums(self, log_weights: Tensor) -> Tensor:
        return table_sums(self.kappa, log_weights)

    def strength(self) -> Tensor:
        """tanh(Δ / 4), where twice the widest row, or column, bounds the log cross ratio Δ."""
        return (self._widest() / 2).tanh().nan_to_num(1.0)

    def _widest(self) -> Tensor:
        return widest(self.kappa)


class ScaledTableRule(TableRule):
    """One table θ, [K, K, 1], and an r for each edge. κ is [K, K, E], and made only if read."""

    def __init__(self, table: Tensor, weight: Tensor) -> None:
        self.table, self.weight, self.num_states = table, weight, len(table)

    @property
    def kappa(self) -> Tensor:  # type: ignore[override]
        return scale(self.table, 1 / self.weight)

    def with_kappa(self, kappa: Tensor) -> TableRule:  # type: ignore[override]
        return TableRule(kappa, self.num_states)

    def _widest(self) -> Tensor:
        return widest(self.table) / self.weight


def table_sums(kappa: Tensor, log_weights: Tensor) -> Tensor:
    forward = logsumexp(kappa + log_weights[:, None, 0], 0)
    return torch.stack([forward, logsumexp(kappa + log_weights[None, :, 1], 1)], 1)


def widest(tables: Tensor) -> Tensor:
    by_rows = (tables.amax(0) - tables.amin(0)).amax(0)
    return torch.minimum(by_rows, (tables.amax(1) - tables.amin(1)).amax(0))
