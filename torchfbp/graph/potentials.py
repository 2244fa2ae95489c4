"""Ising, Potts and table parameters in the one form of log-potentials and log-tables."""

import math

import torch
from torch import Tensor


def as_log_potentials(field: Tensor) -> Tensor:
    """[K, N]. An infinite Ising field forbids one spin and gives the other the weight 1."""
    if len(field) > 1:
        return field
    both = torch.cat([-field, field])
    return torch.where(both == math.inf, 0.0, both)


def as_log_tables(coupling: Tensor, states: int) -> Tensor:
    """[K, K, E], or [K, K, 1] if all edges share one. `states` is 1 for Ising."""
    if coupling.dim() == 3:
        return coupling
    coupling = coupling.reshape(-1)
    same = torch.eye(max(states, 2), dtype=torch.bool, device=coupling.device)
    return torch.where(same[..., None], coupling, -coupling if states == 1 else 0.0)


def take_edges(values: Tensor, edges: Tensor) -> Tensor:
    """Select along the last dimension, unless all edges share one value."""
    return values if values.dim() == 0 or values.shape[-1] == 1 else values[..., edges]
