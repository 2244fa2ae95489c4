"""Couplings of the form θ_ab(x, y) = w_ab · μ[x, y]: a weight an edge, and one table for all.

An edge that is listed both ways has w_ab · μ + w_ba · μᵀ, halved. So a model holds T tables, μ
alone or μ and μᵀ, and its coupling is their weights [T, E] or [T, 1].
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.checks import as_real, check_count, check_range, check_tensor, refuse_any
from torchfbp._core.containers import Container
from torchfbp._core.syncing import read_values
from torchfbp.graph.potentials import LARGEST_COUPLING, as_log_tables, is_ising


@dataclass(eq=False)
class Compatibility(Container):
    """Where |x − y| > `band`, a table is constant. None says that this is not so, or not known."""

    _STATIC = ("band",)

    tables: Tensor  # [T, K, K]
    band: int | None

    def log_tables(self, weights: Tensor) -> Tensor:
        """[K, K, E] from the weights [T, E]."""
        return weigh(self.tables[..., None], weights)


def tables_of(field: Tensor, coupling: Tensor, compatibility: Compatibility | None) -> Tensor:
    """`as_log_tables`, for a coupling of any form."""
    if compatibility is None:
        return as_log_tables(coupling, field)
    return compatibility.log_tables(coupling)


def allowed_pairs(field: Tensor, coupling: Tensor, compatibility: Compatibility | None) -> Tensor:
    """Where `tables_of` is above −inf: [K, K, E], or [K, K, 1] if all edges agree."""
    if compatibility is None:
        return as_log_tables(coupling, field) > -math.inf
    binding = coupling > 0
    if bool((binding == binding[:, :1]).all()):
        binding = binding[:, :1]
    return ~((compatibility.tables[..., None] == -math.inf) & binding[:, None, None]).any(0)


def weigh(entries: Tensor, weights: Tensor) -> Tensor:
    """Σ_t entries[t] · weights[t]. An entry of −inf counts only under a positive weight."""
    finite, total = entries.nan_to_num(math.nan, 0.0, 0.0), None
    for t in range(entries.shape[0]):
        forbidden = (entries[t] == -math.inf) & (weights[t] > 0)
        term = (finite[t] * weights[t]).masked_fill(forbidden, -math.inf)
        total = term if total is None else total + term
    assert total is not None
    return total


def find_band(table: np.ndarray) -> int | None:
    """The distance from the diagonal past which a table is constant, if that is worth using."""
    rows, columns = np.nonzero(table != table[0, -1])
    return _if_narrow(int(np.abs(rows - columns).max(initial=0)), len(table))


def _if_narrow(band: int, states: int) -> int | None:
    return band if 2 * (2 * band + 1) <= states else None


def as_compatibility(table: Tensor, band: int | None = None) -> Compatibility:
    """A private copy of μ [K, K]. Its band is the caller's, or read if that stalls no device."""
    if band is not None:
        check_count("band", band, 0)
        states = torch.arange(len(table), device=table.device)
        differing = ((states[:, None] - states).abs() > band) & (table != table[0, -1])
        refuse_any(differing, f"compatibility must be constant beyond band={band}")
        band = _if_narrow(int(band), len(table))
    elif (values := read_values(table)) is not None:
        band = find_band(values)
    return Compatibility(table[None].clone(memory_format=torch.contiguous_format), band)


def check_no_band(band: int | None) -> None:
    if band is not None:
        raise ValueError("band describes a compatibility, but none is given")


def read_compatibility(given: object, field: Tensor, num_graphs: int | None = None) -> Tensor:
    """μ [K, K], checked. Given `num_graphs`, it may be [G, K, K], and stays so if those differ."""
    table = as_real("compatibility", check_tensor("compatibility", given), field)
    if is_ising(field):
        raise ValueError("compatibility needs log-potentials for K states, not Ising fields")
    square = (len(field), len(field))
    if num_graphs and table.shape == (num_graphs, *square):
        # Tables that are equal now would still get different gradients.
        values = None if table.requires_grad else read_values(table)
        if num_graphs == 1 or (values is not None and (values == values[0]).all()):
            table = table[0]
    elif table.shape != square:
        raise ValueError(f"compatibility must have shape {list(square)}, not {list(table.shape)}")
    check_range("compatibility", table, -math.inf, LARGEST_COUPLING, "-inf or at most 1e30")
    return table


def check_weights(name: str, weights: Tensor, table: Tensor) -> None:
    """Refuse weights whose products with μ make no distribution."""
    limit = LARGEST_COUPLING
    check_range(name, weights, -limit, limit, "finite beside a compatibility, and at most 1e30")
    weights, table = weights.detach(), table.detach()
    refuse_any(
        (weights < 0) & (table == -math.inf).any(),
        f"{name} must not be negative, since compatibility holds -inf",
    )
    refuse_any(
        weights.abs() * table.nan_to_num(0.0, 0.0, 0.0).abs().max() > limit,
        f"{name} times compatibility must be at most 1e30 in size; forbid a pair with -inf",
    )
