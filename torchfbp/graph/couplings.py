"""The terms θ_ab(x, y) on a model's edges. Each form keeps only the numbers that it needs.

    class            θ_ab(x, y)        values
    Ising            J·x·y             J: [E] or []
    Potts            w·[x = y]         w: [E] or []
    Tables           any               θ: [K, K, E], or [K, K, 1] if all edges share one
    WeightedTables   Σ_t w_t·μ_t(x, y) w: [T, E] or [T, 1]

`factors/with_factors.py` adds factors to any of them. `messages/rules/` has their message updates.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.containers import Container
from torchfbp._core.tensors import precise_dtype, to_numpy
from torchfbp.graph.host.constraints import HardTerms
from torchfbp.graph.host.host_factors import HostFactors
from torchfbp.graph.potentials import state_totals, take_edges, weighted, weighted_sum
from torchfbp.graph.sizes import check_tables
from torchfbp.graph.topology import Topology, split_graphs

# Tables [T, K, K], and for each edge the number of its table and the finite weight on it.
HostTables = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(eq=False)
class Coupling(Container):
    """A subclass defines `tables`, `on_host` and the methods that take the edges' ends."""

    _STATIC = ("num_states", "band")
    has_signs: ClassVar[bool] = False  # one number per edge, positive where the edge attracts

    values: Tensor
    num_states: int

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        """The tensors that can receive a gradient, with `values` first."""
        return (self.values,)

    def with_tensors(self, *tensors: Tensor) -> Self:
        """The same form of coupling with other `tensors`."""
        return type(self)(tensors[0], self.num_states)

    def with_values(self, values: Tensor) -> Self:
        """The same coupling with other `values`, and the rest of its `tensors` kept."""
        return self.with_tensors(values, *self.tensors[1:])

    def divided_by(self, temperature: float) -> Self:
        return self.with_values(self.values / temperature)

    def take(self, edges: Tensor) -> Self:
        """The coupling of some edges, given as indices or as a mask."""
        values = self.values[edges] if self.values.dim() == 1 else take_edges(self.values, edges)
        return self.with_values(values)

    def restricted(self, layout: Any, kept: Tensor) -> Self:
        """The coupling that goes with `layout.restrict`, which gave the mask `kept`."""
        return self.take(kept)

    def split(self, topology: Any, nodes: Sequence[Tensor]) -> Iterator[tuple[Topology, Any, Any]]:
        """For each graph: its topology, its coupling, and the indices of its terms."""
        return ((graph, self.take(edges), edges) for graph, edges in split_graphs(topology, nodes))

    def tables(self) -> Tensor:
        """θ_ab: [K, K, E], or [K, K, 1] if all edges share one."""
        raise NotImplementedError

    def log_tables(self, layout: Any) -> Tensor:
        """The entries of all terms, [K, K, E]. Marginals of the terms have this shape too."""
        return self.tables().expand(-1, -1, layout.num_edges)

    def joined_entries(
        self, layout: Any, entries: Sequence[Tensor], terms: Sequence[Tensor]
    ) -> Tensor:
        """Undo `split`, for values in the shape of each graph's `log_tables`."""
        return torch.cat(list(entries), -1)[..., torch.cat(list(terms)).argsort()]

    def scopes(self, layout: Any) -> HostFactors:
        """Which variables each term joins."""
        return HostFactors.of_edges(to_numpy(layout.ends), layout.num_nodes, self.num_states)

    def terms(self, layout: Any) -> tuple[HostFactors, Sequence[Tensor]]:
        """The `scopes`, and each term's entries, with the last variable fastest."""
        return self.scopes(layout), self.log_tables(layout).unbind(2)

    def from_terms(self, entries: Tensor) -> Tensor:
        """The entries of all `terms`, end to end, in the shape of `log_tables`."""
        return entries.view(-1, self.num_states, self.num_states).permute(1, 2, 0)

    def largest_terms(self, layout: Any) -> Tensor:
        """For each term, a bound on the size of its finite entries."""
        return self.finite_part().edge_sizes().expand(layout.num_edges)

    def finite_part(self) -> Self:
        """The coupling with 0 in place of −inf."""
        return self.with_tensors(*(each.nan_to_num(neginf=0.0) for each in self.tensors))

    def forbidden_part(self) -> Self:
        """A coupling of edges that is positive where this one is −inf, and 0 elsewhere."""
        return self.with_values((self.values == -math.inf).to(self.values.dtype))

    def has_hard_constraints(self) -> bool:
        return not all(bool(tensor.isfinite().all()) for tensor in self.tensors)

    def hard_terms(self, layout: Any) -> HardTerms:
        return self.hard_edges(self.scopes(layout))

    def hard_edges(self, edges: HostFactors) -> HardTerms:
        if len(edges) == 0 or not self.has_hard_constraints():
            return HardTerms(edges.take(np.zeros(0, np.int64)), np.zeros(0, bool), 0)
        tables, table = self.forbidden_part().distinct_tables()
        allowed = to_numpy(tables == 0).transpose(2, 0, 1)
        table = np.broadcast_to(table, len(edges))
        hard = np.flatnonzero(np.any(~allowed, (1, 2))[table])
        edges = replace(edges, start=table * self.num_states**2)
        return HardTerms(edges.take(hard), allowed.ravel(), len(hard))

    def distinct_tables(self) -> tuple[Tensor, np.ndarray]:
        """The tables [K, K, T] if each weight is replaced by its sign, and each edge's index."""
        signs = to_numpy(torch.atleast_2d(self.values.sign()))
        codes = sum(3**row * (own + 1) for row, own in enumerate(signs))
        _, first, table = np.unique(codes, return_index=True, return_inverse=True)
        return self.with_values(self.values.new_tensor(signs[:, first])).tables(), table

    def term_scores(self, layout: Any, states: Tensor) -> Tensor:
        """The value of each term in each of the assignments [N, S], as [terms, S]."""
        return self.edge_scores(*layout.states_at_ends(states))

    def expected_score(self, layout: Any, probabilities: Tensor) -> Tensor:
        """The mean sum of each component's terms, for independent nodes [K, N]."""
        return layout.sum_edges(self.expected_edge_scores(*layout.spread(probabilities).unbind(1)))

    def entry_totals(self, layout: Any, states: Tensor, weights: Tensor) -> Tensor:
        """For each entry of `log_tables`, the weight of the assignments [N, S] that select it."""
        (first, second), size = layout.states_at_ends(states), self.num_states
        return state_totals(first * size + second, weights, size**2).unflatten(0, (size, size))

    def edge_scores(self, first: Tensor, second: Tensor) -> Tensor:
        """θ_ab at the states [E, S] of each edge's two ends."""
        raise NotImplementedError

    def expected_edge_scores(self, first: Tensor, second: Tensor) -> Tensor:
        """The mean of θ_ab, [E], under the probabilities [K, E] of each edge's two ends."""
        raise NotImplementedError

    def expected_rows(self, ends: Tensor) -> Tensor:
        """The mean of a finite θ_ab at each state of one end, under the other's [K, 2, E]."""
        raise NotImplementedError

    def edge_sizes(self) -> Tensor:
        """A bound on |θ_ab|: [E], or one for all edges."""
        raise NotImplementedError

    def on_host(self, num_edges: int) -> HostTables:
        """Each edge as a weight times one of a set of tables, the form that the decoder takes."""
        raise NotImplementedError


@dataclass(eq=False)
class Potts(Coupling):
    has_signs: ClassVar[bool] = True

    def _by_agreement(self, agree: Tensor, values: Tensor) -> Tensor:
        return torch.where(agree, values, 0.0)

    def tables(self) -> Tensor:
        check_tables(self.num_states, self.values.numel(), self.values)
        agree = torch.eye(self.num_states, dtype=torch.bool, device=self.values.device)
        return self._by_agreement(agree[..., None], self.values.reshape(-1))

    def edge_scores(self, first: Tensor, second: Tensor) -> Tensor:
        return self._by_agreement(first == second, self.values[..., None])

    def expected_edge_scores(self, first: Tensor, second: Tensor) -> Tensor:
        return weighted(self.values, (first * second).sum(0))

    def expected_rows(self, ends: Tensor) -> Tensor:
        return self.values * ends.flip(1)

    def edge_sizes(self) -> Tensor:
        return self.values.abs()

    def on_host(self, num_edges: int) -> HostTables:
        # A weight of −inf needs a table of its own.
        units = self.with_tensors(self.values.new_tensor([1.0, -math.inf])).tables()
        weight = np.broadcast_to(to_numpy(self.values), num_edges)
        table = np.isinf(weight).astype(np.int64)
        return to_numpy(units).transpose(2, 0, 1), table, np.nan_to_num(weight, neginf=1.0)


@dataclass(eq=False)
class Ising(Potts):
    """It differs from `Potts` in giving −J, not 0, to states that disagree."""

    num_states: int = 2

    def _by_agreement(self, agree: Tensor, values: Tensor) -> Tensor:
        return torch.where(agree, values, -values)

    def expected_edge_scores(self, first: Tensor, second: Tensor) -> Tensor:
        return self.values * (first[1] - first[0]) * (second[1] - second[0])

    def expected_rows(self, ends: Tensor) -> Tensor:
        return super().expected_rows(ends - ends.flip(0))


@dataclass(eq=False)
class Tables(Coupling):
    def tables(self) -> Tensor:
        return self.values

    def distinct_tables(self) -> tuple[Tensor, np.ndarray]:
        return self.values, np.arange(self.values.shape[2])

    def edge_scores(self, first: Tensor, second: Tensor) -> Tensor:
        rows = self.values.flatten(0, 1).T.expand(first.shape[0], -1)
        return rows.gather(1, torch.add(second, first, alpha=self.num_states))

    def expected_edge_scores(self, first: Tensor, second: Tensor) -> Tensor:
        if self.values.shape[2] == 1:
            return _expected_entries(self.values.movedim(2, 0), first, second)[0]
        return weighted(self.values, first[:, None] * second).sum((0, 1))

    def expected_rows(self, ends: Tensor) -> Tensor:
        if self.values.shape[2] == 1:
            return _expected_rows(self.values.movedim(2, 0), ends)[0]
        rows, columns = self.values * ends[None, :, 1], self.values * ends[:, None, 0]
        return torch.stack([rows.sum(1), columns.sum(0)], 1)

    def edge_sizes(self) -> Tensor:
        return self.values.abs().amax((0, 1))

    def on_host(self, num_edges: int) -> HostTables:
        tables = to_numpy(self.values).transpose(2, 0, 1)
        return tables, np.arange(num_edges) * (len(tables) > 1), np.ones(num_edges)


@dataclass(eq=False)
class WeightedTables(Coupling):
    """w·μ for a compatibility μ. An edge listed both ways has (w_ab·μ + w_ba·μᵀ) / 2, so T is 2."""

    compatibility: Tensor  # [T, K, K]
    band: int | None  # μ is constant where |x − y| > band; None if that is not so, or not known

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.values, self.compatibility

    def with_tensors(self, *tensors: Tensor) -> Self:
        return type(self)(tensors[0], self.num_states, tensors[1], self.band)

    def tables(self) -> Tensor:
        check_tables(self.num_states, self.values.shape[1], self.values, copies=2)
        return weighted_sum(self.compatibility[..., None], self.values)

    def forbidden_part(self) -> Self:
        masks = self.values > 0, self.compatibility == -math.inf
        return self.with_tensors(*(mask.to(self.values.dtype) for mask in masks))

    def edge_scores(self, first: Tensor, second: Tensor) -> Tensor:
        return weighted_sum(self.compatibility[:, first, second], self.values[..., None])

    def expected_edge_scores(self, first: Tensor, second: Tensor) -> Tensor:
        return weighted_sum(_expected_entries(self.compatibility, first, second), self.values)

    def expected_rows(self, ends: Tensor) -> Tensor:
        return (_expected_rows(self.compatibility, ends) * self.values[:, None, None]).sum(0)

    def edge_sizes(self) -> Tensor:
        return (self.values.abs() * self.compatibility.abs().amax((1, 2))[:, None]).sum(0)

    def on_host(self, num_edges: int) -> HostTables:
        """Edges that mix μ and μᵀ in the same proportion share a table."""
        given = to_numpy(self.compatibility)
        weights = np.broadcast_to(to_numpy(self.values).astype(np.float64), (len(given), num_edges))
        if (given == given[0]).all():
            return given[:1], np.zeros(num_edges, np.int64), weights.sum(0)
        weight = np.abs(weights).sum(0)
        mixes, table = np.unique(weights / (weight + (weight == 0)), axis=1, return_inverse=True)
        tables = weighted_sum(self.compatibility.cpu().double()[..., None], torch.from_numpy(mixes))
        return to_numpy(tables).transpose(2, 0, 1), table.ravel(), weight


def _expected_entries(tables: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The mean of each of the tables [T, K, K] on each edge, [T, E]."""
    # In float64, where neither autocast nor TF32 rounds a matrix product.
    wide, forbidden = precise_dtype(first.device), tables == -math.inf

    def expected(values: Tensor) -> Tensor:
        return ((values.to(wide) @ second.to(wide)) * first).sum(1)

    means = expected(tables.masked_fill(forbidden, 0)).to(tables.dtype)
    return means.masked_fill(expected(forbidden) > 0, -math.inf)


def _expected_rows(tables: Tensor, ends: Tensor) -> Tensor:
    """`Coupling.expected_rows` for each of the tables [T, K, K], as [T, K, 2, E]."""
    return torch.stack([tables @ ends[:, 1], tables.mT @ ends[:, 0]], 2)


def plain_coupling(values: Tensor, field: Tensor) -> Coupling:
    """`Tables`, `Ising` or `Potts`, chosen by the shapes of the values and the field [D, N]."""
    if values.dim() == 3:
        return Tables(values, field.shape[0])
    return Ising(values) if field.shape[0] == 1 else Potts(values, field.shape[0])


def find_band(table: np.ndarray) -> int | None:
    """The distance from the diagonal past which a table is constant, if that is worth using."""
    rows, columns = np.nonzero(table != table[0, -1])
    return band_if_narrow(int(np.abs(rows - columns).max(initial=0)), len(table))


def band_if_narrow(band: int, states: int) -> int | None:
    return band if 2 * (2 * band + 1) <= states else None
