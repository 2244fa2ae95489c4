"""The rule for any table, in O(K²) a message.

    u(y) = log Σ_x exp(κ(x, y) + c(x))

It is the update of `states.py` as written. The bound on its strength is Birkhoff's (1957).
"""

import torch
from torch import Tensor

from torchfbp._core.syncing import value_range
from torchfbp.graph.couplings import Coupling
from torchfbp.messages.logspace import logsumexp
from torchfbp.messages.rules.rule import Span
from torchfbp.messages.rules.states import StatesRule


class TableRule(StatesRule):
    """`kappa` is [K, K, E], or [K, K, 1] for one table on all edges."""

    def log_sums(self, log_weights: Tensor) -> Tensor:
        return table_sums(self.kappa, log_weights)

    def strength(self) -> Tensor:
        """tanh(Δ / 4), where twice the widest row, or column, bounds the log cross ratio Δ."""
        return (self._widest() / 2).tanh().nan_to_num(1.0)

    def _widest(self) -> Tensor:
        return widest(self.kappa)


class ScaledTableRule(TableRule):
    """One table θ, [K, K, 1], and an r for each edge. κ is [K, K, E], and made only if read."""

    def __init__(self, coupling: Coupling, weight: Tensor) -> None:
        self.coupling, self.weight, self.num_states = coupling, weight, coupling.num_states

    @property
    def kappa(self) -> Tensor:  # type: ignore[override]
        return self._divided(self.coupling.values, self.weight)

    def _read_range(self) -> Span | None:
        """A range that holds each edge's table less its own least entry."""
        table, weight = value_range(self.coupling.values), value_range(self.weight)
        # The range of no weights is (0, 0).
        return table and weight and (0.0, (table[1] - table[0]) / (weight[0] or 1))

    def _widest(self) -> Tensor:
        return widest(self.coupling.values) / self.weight


def table_sums(kappa: Tensor, log_weights: Tensor) -> Tensor:
    forward = logsumexp(kappa + log_weights[:, None, 0], 0)
    return torch.stack([forward, logsumexp(kappa + log_weights[None, :, 1], 1)], 1)


def widest(tables: Tensor) -> Tensor:
    by_rows = (tables.amax(0) - tables.amin(0)).amax(0)
    return torch.minimum(by_rows, (tables.amax(1) - tables.amin(1)).amax(0))
