"""A model's terms on its nodes, and arithmetic on terms that may be −inf.

K is always the number of states. A *field* is [D, N], with D numbers per node: the K log-potentials
θ_a, or for an Ising model one number h, which stands for (−h, h).
"""

import math

import torch
from torch import Tensor

MAX_COUPLING = 1e30  # leaves room in float32 to divide by r and to sum


def is_ising(field: Tensor) -> bool:
    return field.shape[0] == 1


def count_states(field: Tensor) -> int:
    return 2 if is_ising(field) else field.shape[0]


def as_log_potentials(field: Tensor) -> Tensor:
    """The log-potentials [K, N]. An infinite Ising field gives the spins the weights 0 and 1."""
    if not is_ising(field):
        return field
    both = torch.cat([-field, field])
    return torch.where(both == math.inf, 0.0, both)


def weighted(values: Tensor, weights: Tensor) -> Tensor:
    """values · weights, where 0 · ∞ is 0."""
    return values.masked_fill(values.isinf() & (weights == 0), 0) * weights


def take_edges(values: Tensor, edges: Tensor) -> Tensor:
    """Select along the last dimension, unless all edges share one value."""
    return values if values.dim() == 0 or values.shape[-1] == 1 else values[..., edges]


def weighted_sum(entries: Tensor, weights: Tensor) -> Tensor:
    """Σ_t entries[t] · weights[t]. An entry of −inf counts only under a positive weight."""
    finite, total = entries.nan_to_num(math.nan, 0.0, 0.0), None
    for t in range(entries.shape[0]):
        forbidden = (entries[t] == -math.inf) & (weights[t] > 0)
        term = (finite[t] * weights[t]).masked_fill(forbidden, -math.inf)
        total = term if total is None else total + term
    assert total is not None
    return total


def state_totals(states: Tensor, weights: Tensor, num_states: int) -> Tensor:
    """The total weight [K, N] of the assignments [N, S] that have each state at each node."""
    totals = weights.new_zeros(len(states), num_states)
    return totals.scatter_add_(1, states, weights.expand_as(states)).T
