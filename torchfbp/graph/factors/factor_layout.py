"""How values move between nodes and the links of factors."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfbp._core.tensors import fields_to, scatter, to_numpy
from torchfbp.graph.host.host_factors import HostFactors
from torchfbp.graph.layouts import EdgeLayout
from torchfbp.graph.sizes import check_memory


def without(values: Tensor, span: slice) -> Tensor:
    return torch.cat([values[: span.start], values[span.stop :]])


@dataclass
class Group:
    """Consecutive factors of one kind and shape."""

    count: int
    arity: int
    shape: tuple[int, ...]  # of a table
    starts: Tensor  # [count], or [1] if they share one table
    negated: Tensor | None  # [arity, count] for count factors, and None for tables
    is_edges: bool  # the model's edges, whose tables are in a coupling of their own

    def tables(self, values: Tensor) -> Tensor:
        """Its tables [*shape, count] or [*shape, 1], from the flat `values` of all factors."""
        places = torch.arange(math.prod(self.shape), device=values.device)
        return values[places[:, None] + self.starts].unflatten(0, self.shape)

    def flattened(self, tables: Tensor) -> Tensor:
        """Values [*shape, count] or [*shape, 1], factor after factor."""
        return tables.flatten(0, -2).T.expand(self.count, -1).flatten()

    def by_variable(self, values: Tensor) -> list[Tensor]:
        """Split values [K, arity, count]. In a count factor, row 1 is then the counted state."""
        if self.negated is not None:
            return list(values[:2].flip(0).where(self.negated, values[:2]).unbind(1))
        return [each[:length] for each, length in zip(values.unbind(1), self.shape)]

    def entry_probabilities(self, marginals: Tensor) -> Tensor:
        """The probability of each entry, [size, count], for independent variables."""
        joint = marginals.new_ones(1, self.count)
        for marginal in self.by_variable(marginals):
            if self.negated is None:
                joint = (joint[:, None] * marginal).flatten(0, 1)
            else:
                uncounted, counted = joint * marginal[0], joint * marginal[1]
                joint = pad(uncounted, (0, 0, 0, 1)) + pad(counted, (0, 0, 1, 0))
        return joint


@dataclass(kw_only=True)
class FactorLayout(EdgeLayout):
    """To the solver each link is an edge with one end, its variable: messages are [K, 1, I].

    The *entries* [S] are all tables end to end, with a copy of a shared one for each factor.
    """

    num_ends: ClassVar[int] = 1

    host: HostFactors
    groups: list[Group]
    num_entries: int
    link_factor: Tensor  # [I]
    link_arity: Tensor  # [I]
    link_states: Tensor  # [I]
    stride: Tensor  # [I]
    zero_entry: Tensor  # [F]
    factor_component: Tensor  # [F]
    size: Tensor  # [F]

    @classmethod
    def of(cls, host: HostFactors, device: torch.device) -> "FactorLayout":
        """Build the layout of factors that are already sorted by their `kind`."""

        def put(array: np.ndarray) -> Tensor:
            return torch.tensor(np.ascontiguousarray(array), device=device)

        groups = []
        for first, last in pairwise([*np.unique(host.kind, return_index=True)[1], len(host)]):
            starts, arity = host.start[first:last], int(host.arity[first])
            negated = host.negated[host.links_of(np.arange(first, last))].reshape(-1, arity).T
            starts = starts[:1] if (starts == starts[0]).all() else starts
            counted = put(negated) if host.is_count[first] else None
            size = int(last - first), arity, host.shape(first)
            groups.append(Group(*size, put(starts), counted, bool(host.is_edge[first])))
        return cls(
            put(host.variable[None]),
            put(host.node_component),
            put(host.node_component[host.variable]),
            len(host.component_cycles),
            int(np.bincount(host.variable).max(initial=0)),
            host=host,
            groups=groups,
            num_entries=int(host.size.sum()),
            link_factor=put(host.link_factor),
            link_arity=put(host.arity[host.link_factor]),
            link_states=put(host.num_states),
            stride=put(host.stride),
            zero_entry=put(host.zero_entry),
            factor_component=put(host.factor_component),
            size=put(host.size),
        )

    @property
    def num_terms(self) -> int:
        return len(self.host)

    def _edge_span(self, length: Callable[[Group], int]) -> slice:
        """Where the edges lie, in a list that has `length` items for each term of a group."""
        first = 0
        for group in self.groups:
            if group.is_edges:
                return slice(first, first + group.count * length(group))
            first += group.count * length(group)
        return slice(0, 0)

    @property
    def edge_terms(self) -> slice:
        return self._edge_span(lambda group: 1)

    @property
    def edge_entries(self) -> slice:
        return self._edge_span(lambda group: math.prod(group.shape))

    @property
    def edge_ends(self) -> Tensor:
        """The two variables [2, E] of each of the model's edges."""
        return self.ends[0, self._edge_span(lambda group: group.arity)].view(-1, 2).T

    def neighbours(self) -> np.ndarray:
        return self.host.neighbours()

    def by_group(self, values: Tensor) -> Iterator[tuple[Group, Tensor]]:
        """Each group with its slice [D, arity, count] of the links' values [D, 1, I]."""
        pieces = values[:, 0].split([group.count * group.arity for group in self.groups], 1)
        for group, piece in zip(self.groups, pieces):
            yield group, piece.unflatten(1, (group.count, group.arity)).transpose(1, 2).contiguous()

    @staticmethod
    def from_groups(values: list[Tensor]) -> Tensor:
        """The inverse of `by_group`."""
        return torch.cat([each.transpose(1, 2).flatten(1) for each in values], 1)[:, None]

    def as_entries(self, tables: list[Tensor]) -> Tensor:
        """Flatten one tensor [*shape, count] or [*shape, 1] per group into the entries [S]."""
        check_memory(f"tables of {self.num_entries:,} entries", 2 * self.num_entries, tables[0])
        return torch.cat([group.flattened(own) for group, own in zip(self.groups, tables)])

    def chosen_entries(self, states: Tensor) -> Tensor:
        """The entry [F, S] of each factor under the assignments [N, S]."""
        # A state beyond an axis is forbidden by the field, so any entry will do for it.
        own = states[self.ends[0]].minimum(self.link_states[:, None] - 1)
        steps = own * self.stride[:, None]
        return self.zero_entry[:, None] + scatter(steps, self.link_factor, 0, len(self.host))

    def chosen_values(self, states: Tensor) -> Tensor:
        """`chosen_entries` as places in the coupling's `values`, with the edges left out."""
        starts = torch.cat([group.starts.expand(group.count) for group in self.groups])
        places = self.chosen_entries(states) + (starts + self.size - self.size.cumsum(0))[:, None]
        return without(places, self.edge_terms)

    def max_over_links(self, values: Tensor) -> Tensor:
        """Each factor's largest of the values [I]."""
        # PyG's scatter starts from zeros, which would take part of the gradient of a maximum of 0.
        lowest = values.new_full((len(self.host),), -math.inf)
        return lowest.scatter_reduce(0, self.link_factor, values, "amax")

    def divided_among_links(self, values: Tensor) -> Tensor:
        """Divide values [F] evenly among each factor's links, so that their sum is unchanged."""
        return values[self.link_factor] / self.link_arity

    def sum_terms(self, values: Tensor) -> Tensor:
        return self._sum(values, self.factor_component)

    def entry_factor(self) -> Tensor:
        """The factor that each entry belongs to, [S]."""
        return torch.repeat_interleave(self.size, output_size=self.num_entries)

    def sum_entries(self, values: Tensor) -> Tensor:
        return self._sum(values, self.factor_component[self.entry_factor()])

    def restrict(self, components: Tensor) -> tuple["FactorLayout", Tensor, Tensor]:
        host, wanted = self.host, to_numpy(components)
        kept = host.take(np.flatnonzero(wanted[host.factor_component]))
        kept = kept.on_nodes(np.flatnonzero(wanted[host.node_component]))
        layout = FactorLayout.of(kept, components.device)
        return layout, self.on_nodes(components), self.on_edges(components)

    def to(self, device: torch.device | str) -> Self:
        groups = [fields_to(group, device) for group in self.groups]
        return replace(super().to(device), groups=groups)
