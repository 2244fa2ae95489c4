"""The four forms of a model's parameters, and the one form that covers them all.

K is always the number of states. A *field* is [D, N], where D counts the numbers kept for a node:

    form     D   field                coupling
    Ising    1   h, for (−h, h)       J: [E] or []
    Potts    K   log-potentials θ_a   w: [E] or []
    tables   K   log-potentials θ_a   θ_ab: [K, K, E] or [K, K, 1]
    weights  K   log-potentials θ_a   w: [T, E] or [T, 1], beside a `Compatibility`

A model with factors has D = K, and its coupling is all its tables in one vector: see `factors/`.
"""

import math

import torch
from torch import Tensor

LARGEST_COUPLING = 1e30  # leaves room in float32 to divide by r and to sum


def is_ising(field: Tensor) -> bool:
    return field.shape[0] == 1


def holds_tables(coupling: Tensor) -> bool:
    return coupling.dim() == 3


def count_states(field: Tensor) -> int:
    """K."""
    return 2 if is_ising(field) else field.shape[0]


def as_log_potentials(field: Tensor) -> Tensor:
    """[K, N]. An infinite Ising field forbids one spin and gives the other the weight 1."""
    if not is_ising(field):
        return field
    both = torch.cat([-field, field])
    return torch.where(both == math.inf, 0.0, both)


def as_log_tables(coupling: Tensor, field: Tensor) -> Tensor:
    """[K, K, E], or [K, K, 1] if all edges share one. The field tells which form it is in."""
    if holds_tables(coupling):
        return coupling
    return ising_tables(coupling) if is_ising(field) else potts_tables(coupling, len(field))


def ising_tables(coupling: Tensor) -> Tensor:
    """J·x·y."""
    coupling = coupling.reshape(-1)
    return torch.where(_same_state(2, coupling.device), coupling, -coupling)


def potts_tables(coupling: Tensor, num_states: int) -> Tensor:
    """w·[x = y]."""
    return torch.where(_same_state(num_states, coupling.device), coupling.reshape(-1), 0.0)


def _same_state(num_states: int, device: torch.device) -> Tensor:
    return torch.eye(num_states, dtype=torch.bool, device=device)[..., None]


def weighted(values: Tensor, weights: Tensor) -> Tensor:
    """values · weights, where 0 · ∞ is 0."""
    return values.masked_fill(values.isinf() & (weights == 0), 0) * weights


def take_edges(values: Tensor, edges: Tensor) -> Tensor:
    """Select along the last dimension, unless all edges share one value."""
    return values if values.dim() == 0 or values.shape[-1] == 1 else values[..., edges]
