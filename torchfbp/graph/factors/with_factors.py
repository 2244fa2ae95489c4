"""The coupling of a model that has factors as well as edges."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.tensors import to_device, to_numpy
from torchfbp.graph.couplings import Coupling
from torchfbp.graph.factors.factor_layout import FactorLayout
from torchfbp.graph.factors.factor_topology import FactorTopology, prepare_factors
from torchfbp.graph.host.constraints import HardTerms
from torchfbp.graph.host.host_factors import HostFactors
from torchfbp.graph.potentials import weighted
from torchfbp.graph.topology import Topology, prepare, split_by

_CHUNK_LINKS = 1 << 19  # links × assignments that are counted at once, so that they fit the cache


@dataclass(eq=False)
class WithFactors(Coupling):
    """`values` holds the factors' tables, flattened. The `edges` keep their own form.

    Its `log_tables` are flat, [S]: the entries of all edges and factors, in the layout's order.
    Nothing else writes the edges out as tables, except `terms`.
    """

    edges: Coupling

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.values, *self.edges.tensors

    def with_tensors(self, *tensors: Tensor) -> Self:
        return type(self)(tensors[0], self.num_states, self.edges.with_tensors(*tensors[1:]))

    def divided_by(self, temperature: float) -> Self:
        edges = self.edges.divided_by(temperature)
        return type(self)(self.values / temperature, self.num_states, edges)

    def restricted(self, layout: FactorLayout, kept: Tensor) -> Self:
        host = layout.host
        return replace(self, edges=self.edges.take(kept[to_device(host.edge_links, kept)]))

    def split(
        self, topology: FactorTopology, nodes: Sequence[Tensor]
    ) -> Iterator[tuple[Topology, Any, Any]]:
        """A graph without factors gets the coupling of its edges alone."""
        layout, numbers = topology.layout, topology.callers_number
        terms = split_by(topology.component_graph[layout.factor_component], topology.num_graphs)
        for own, chosen in zip(nodes, terms):
            subgraph = layout.host.take(to_numpy(chosen)).on_nodes(to_numpy(own))
            ends = subgraph.variable[np.stack([subgraph.edge_links, subgraph.edge_links + 1])]
            graph = prepare(to_device(ends, own), len(own), rho_name="degree")
            edge_terms = chosen[to_device(np.flatnonzero(subgraph.is_edge), own)]
            edges = self.edges.take(numbers[edge_terms])
            if subgraph.is_edge.all():
                yield graph, edges, chosen
                continue
            factors = subgraph.take(np.flatnonzero(~subgraph.is_edge))
            factors, entries = factors.compacted()
            graph = prepare_factors(graph, factors, self.num_states, "degree")
            values = self.values[to_device(entries, own)]
            yield graph, WithFactors(values, self.num_states, edges), chosen

    def joined_entries(
        self, layout: FactorLayout, entries: Sequence[Tensor], terms: Sequence[Tensor]
    ) -> Tensor:
        flat = torch.cat([own.movedim(-1, 0).flatten() for own in entries])
        places = layout.host.entries_of(to_numpy(torch.cat(list(terms))))
        return flat[to_device(np.argsort(places, kind="stable"), flat)]

    def _tables_by_group(self, layout: FactorLayout) -> list[Tensor]:
        return [self.edges.tables() if g.is_edges else g.tables(self.values) for g in layout.groups]

    def log_tables(self, layout: FactorLayout) -> Tensor:
        return layout.as_entries(self._tables_by_group(layout))

    def scopes(self, layout: FactorLayout) -> HostFactors:
        return layout.host

    def terms(self, layout: FactorLayout) -> tuple[HostFactors, Sequence[Tensor]]:
        groups = zip(layout.groups, self._tables_by_group(layout))
        columns = (tables.flatten(0, -2).expand(-1, group.count) for group, tables in groups)
        return layout.host, [table for each in columns for table in each.unbind(1)]

    def from_terms(self, entries: Tensor) -> Tensor:
        return entries

    def largest_terms(self, layout: FactorLayout) -> Tensor:
        finite, sizes = self.finite_part(), []
        for group in layout.groups:
            if group.is_edges:
                sizes.append(finite.edges.edge_sizes().expand(group.count))
            else:
                tables = group.tables(finite.values).flatten(0, -2)
                sizes.append(tables.abs().amax(0).expand(group.count))
        return torch.cat(sizes)

    def factor_ranges(self, layout: FactorLayout) -> tuple[Tensor, Tensor]:
        """The least and the greatest entry of each factor, with the edges left out."""
        groups = [group for group in layout.groups if not group.is_edges]
        tables = [(group.tables(self.values).flatten(0, -2), group.count) for group in groups]
        lowest = torch.cat([each.amin(0).expand(count) for each, count in tables])
        return lowest, torch.cat([each.amax(0).expand(count) for each, count in tables])

    def hard_terms(self, layout: FactorLayout) -> HardTerms:
        host, allowed = layout.host, to_numpy(self.values > -math.inf)
        edges = self.edges.hard_edges(host.take(np.flatnonzero(host.is_edge)))
        forbidden, factors = np.r_[0, np.cumsum(~allowed)], np.flatnonzero(~host.is_edge)
        first, size = host.start[factors], host.size[factors]
        hard = host.take(factors[forbidden[first + size] > forbidden[first]])
        hard = replace(hard, start=hard.start + len(edges.allowed))
        return edges._replace(
            terms=edges.terms.followed_by(hard), allowed=np.r_[edges.allowed, allowed]
        )

    def term_scores(self, layout: FactorLayout, states: Tensor) -> Tensor:
        scores, edges = self.factor_scores(layout, states), layout.edge_terms
        if edges.start == edges.stop:
            return scores
        of_edges = self.edges.edge_scores(*states[layout.edge_ends])
        return torch.cat([scores[: edges.start], of_edges, scores[edges.start :]])

    def factor_scores(self, layout: FactorLayout, states: Tensor) -> Tensor:
        """`term_scores` with the edges left out."""
        return self.values[layout.chosen_values(states)]

    def expected_score(self, layout: FactorLayout, probabilities: Tensor) -> Tensor:
        means = [
            self.edges.expected_edge_scores(*own.unbind(1))
            if group.is_edges
            else weighted(
                group.tables(self.values).flatten(0, -2), group.entry_probabilities(own)
            ).sum(0)
            for group, own in layout.by_group(layout.spread(probabilities))
        ]
        return layout.sum_terms(torch.cat(means))

    def entry_totals(self, layout: FactorLayout, states: Tensor, weights: Tensor) -> Tensor:
        totals = weights.new_zeros(layout.num_entries)
        chunk = max(1, _CHUNK_LINKS // layout.num_edges)
        for chunk_states, chunk_weights in zip(states.split(chunk, 1), weights.split(chunk)):
            entries = layout.chosen_entries(chunk_states)
            totals.scatter_add_(0, entries.flatten(), chunk_weights.expand_as(entries).flatten())
        return totals
