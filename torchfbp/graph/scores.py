"""The score Σ θ_a(x_a) + Σ θ_ab(x_a, x_b): an assignment's unnormalised log-probability."""

import math

import torch
from torch import Tensor

from torchfbp._core.tensors import precise_dtype
from torchfbp.graph.compatibility import Compatibility, weigh
from torchfbp.graph.layouts import Layout
from torchfbp.graph.potentials import (
    as_log_potentials,
    count_states,
    holds_tables,
    is_ising,
    weighted,
)


def score(
    layout: Layout,
    field: Tensor,
    coupling: Tensor,
    states: Tensor,
    compatibility: Compatibility | None = None,
) -> Tensor:
    """Of the assignment `states` [N], for each component."""
    first, second = layout.spread(states[None])[0]
    if compatibility is not None:
        edge_terms = weigh(compatibility.tables[:, first, second], coupling)
    elif holds_tables(coupling):
        tables = coupling.flatten(0, 1).expand(-1, layout.num_edges)
        edge_terms = tables.gather(0, (first * len(coupling) + second)[None])[0]
    else:
        edge_terms = torch.where(first == second, coupling, -coupling if is_ising(field) else 0.0)
    node_terms = as_log_potentials(field).gather(0, states[None])[0]
    return layout.sum_nodes(node_terms) + layout.sum_edges(edge_terms)


def mean_score(
    layout: Layout,
    field: Tensor,
    coupling: Tensor,
    states: Tensor,
    compatibility: Compatibility | None = None,
) -> Tensor:
    """The mean `score` of the assignments [S, N], from how often each term occurs in them."""
    num_states = count_states(field)

    def shares(values: Tensor, size: int) -> Tensor:
        counts = values.new_zeros(size, values.shape[1])
        counts = counts.scatter_add(0, values, values.new_ones(()).expand_as(values))
        return counts.to(field.dtype) / len(values)

    first, second = layout.spread(states).unbind(1)
    if compatibility is not None:
        edge_terms = weigh(compatibility.tables[:, first, second].mean(1), coupling)
    elif holds_tables(coupling):
        pairs = shares(first * num_states + second, num_states**2)
        edge_terms = weighted(coupling.flatten(0, 1), pairs).sum(0)
    else:
        unlike, alike = shares((first == second).long(), 2)
        edge_terms = weighted(coupling, alike - unlike if is_ising(field) else alike)
    node_terms = weighted(as_log_potentials(field), shares(states, num_states)).sum(0)
    return layout.sum_nodes(node_terms) + layout.sum_edges(edge_terms)


def expected_score(
    layout: Layout,
    field: Tensor,
    coupling: Tensor,
    shares: Tensor,
    compatibility: Compatibility | None = None,
) -> Tensor:
    """The mean `score` of independent nodes with the probabilities [K, N], for each component."""
    first, second = layout.spread(shares).unbind(1)
    if compatibility is not None:
        edge_terms = weigh(_expected_entries(compatibility.tables, first, second), coupling)
    elif holds_tables(coupling):
        edge_terms = weighted(coupling, first[:, None] * second).sum((0, 1))
    elif is_ising(field):
        edge_terms = coupling * (first[1] - first[0]) * (second[1] - second[0])
    else:
        edge_terms = weighted(coupling, (first * second).sum(0))
    node_terms = weighted(as_log_potentials(field), shares).sum(0)
    return layout.sum_nodes(node_terms) + layout.sum_edges(edge_terms)


def _expected_entries(tables: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """pᵀ·μ·q, [T, E]. In float64, where neither autocast nor TF32 rounds a matrix product."""
    wide = precise_dtype(tables.device)

    def expected(values: Tensor) -> Tensor:
        return ((values.to(wide) @ second.to(wide)) * first).sum(1)

    forbidden = tables == -math.inf
    means = expected(tables.masked_fill(forbidden, 0)).to(tables.dtype)
    return means.masked_fill(expected(forbidden) > 0, -math.inf)
