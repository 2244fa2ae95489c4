"""The coupling of a model that has factors as well as edges."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchfbp._core.tensors import to_device, to_numpy
from torchfbp.graph.couplings import Coupling, Tables
from torchfbp.graph.factors.factor_layout import FactorLayout
from torchfbp.graph.factors.factor_topology import FactorTopology, prepare_factors
from torchfbp.graph.host.host_factors import HostFactors, ranges
from torchfbp.graph.potentials import weighted
from torchfbp.graph.topology import Topology, prepare, split_by

_CHUNK_LINKS = 1 << 19  # links × assignments that are counted at once, so that they fit the cache


@dataclass(eq=False)
class WithFactors(Coupling):
    """`values` holds the factors' tables, flattened. The `edges` keep their own form.

    Its `log_tables` are flat, [S]: the entries of all edges and factors, in the layout's order.
    """

    edges: Coupling

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.values, *self.edges.tensors

    def with_tensors(self, *tensors: Tensor) -> Self:
        return type(self)(tensors[0], self.num_states, self.edges.with_tensors(*tensors[1:]))

    def restricted(self, layout: FactorLayout, kept: Tensor) -> Self:
        host = layout.host
        return replace(self, edges=self.edges.take(kept[to_device(host.edge_links, kept)]))

    def split(
        self, topology: FactorTopology, nodes: Sequence[Tensor]
    ) -> Iterator[tuple[Topology, Any, Any]]:
        """A graph without factors gets `Tables`, and its places have their shape [K, K, E]."""
        layout, numbers = topology.layout, topology.callers_number
        terms = split_by(topology.component_graph[layout.factor_component], topology.num_graphs)
        for own, chosen in zip(nodes, terms):
            subgraph = layout.host.take(to_numpy(chosen)).on_nodes(to_numpy(own))
            places = to_device(layout.host.entries_of(to_numpy(chosen)), own)
            ends = subgraph.variable[np.stack([subgraph.edge_links, subgraph.edge_links + 1])]
            graph = prepare(to_device(ends, own), len(own), rho_name="degree")
            edge_terms = chosen[to_device(np.flatnonzero(subgraph.is_edge), own)]
            edges = self.edges.take(numbers[edge_terms])
            if subgraph.is_edge.all():
                yield graph, Tables(edges.tables(), self.num_states), self.edges.from_terms(places)
                continue
            factors = subgraph.take(np.flatnonzero(~subgraph.is_edge))
            values = self.values[to_device(ranges(factors.start, factors.size), own)]
            factors = replace(factors, start=factors.first_entry)
            graph = prepare_factors(graph, factors, self.num_states, "degree")
            yield graph, WithFactors(values, self.num_states, edges), places

    def log_tables(self, layout: FactorLayout) -> Tensor:
        groups = layout.groups
        tables = [self.edges.tables() if g.is_edges else g.tables(self.values) for g in groups]
        return layout.as_entries(tables)

    def terms(self, layout: FactorLayout) -> tuple[HostFactors, Sequence[Tensor]]:
        return layout.host, self.log_tables(layout).split(layout.host.size.tolist())

    def from_terms(self, entries: Tensor) -> Tensor:
        return entries

    def allowed_entries(self, layout: FactorLayout) -> tuple[HostFactors, np.ndarray, np.ndarray]:
        return layout.host, to_numpy(self.log_tables(layout) > -math.inf), layout.host.first_entry

    def term_scores(self, layout: FactorLayout, states: Tensor) -> Tensor:
        return self.log_tables(layout)[layout.chosen_entries(states)]

    def expected_score(self, layout: FactorLayout, probabilities: Tensor) -> Tensor:
        return layout.sum_entries(
            weighted(self.log_tables(layout), layout.entry_probabilities(probabilities))
        )

    def entry_totals(self, layout: FactorLayout, states: Tensor, weights: Tensor) -> Tensor:
        totals = weights.new_zeros(layout.num_entries)
        chunk = max(1, _CHUNK_LINKS // layout.num_edges)
        for chunk_states, chunk_weights in zip(states.split(chunk, 1), weights.split(chunk)):
            entries = layout.chosen_entries(chunk_states)
            totals.scatter_add_(0, entries.flatten(), chunk_weights.expand_as(entries).flatten())
        return totals
