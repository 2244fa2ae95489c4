"""The `Terms` of a model with factors.

A count factor on many variables has no table of 2^d entries. It gets *counters* instead: further
variables that each hold the sum of two others. The last two sums pick the factor's entry.
"""

import math
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.tensors import to_device, to_numpy
from torchfbp.errors import TooWideError
from torchfbp.graph.factors.model import FactorModel
from torchfbp.inference.elimination.log_tables import Table
from torchfbp.inference.elimination.order_search import searched_order
from torchfbp.inference.elimination.ordering import Order, too_wide
from torchfbp.inference.elimination.terms import Terms

MAX_ENTRIES = 1 << 27  # of the terms themselves: 1 GB, and as much again for their index
_LARGEST_DENSE_COUNT = 10  # variables: past it, counters take fewer entries than a table
_ENUMERABLE = 1 << 16  # assignments: with so few in all, counters could only widen the model
# A chain of counters widens the model least. A tree of them takes a tenth of the entries, d³ / 12.
_LONGEST_CHAIN = 128
_TABLES_IN_TOTAL = 12  # times the largest allowed: 1.6 GB of messages at the default


class _Step(NamedTuple):
    """What each live state of a variable adds to the number of an entry."""

    node: int
    amounts: np.ndarray


class _Term(NamedTuple):
    """The entry `base` + its steps, up to `last`. Or, with a `counter`, that this is their sum."""

    steps: list[_Step]
    base: int = 0
    last: float = math.inf
    counter: int | None = None

    @property
    def scope(self) -> tuple[int, ...]:
        nodes = tuple(step.node for step in self.steps)
        return nodes if self.counter is None else (*nodes, self.counter)


class FactorTerms(Terms):
    """Each table is a selection from one vector: the potentials, the entries, then 0 and −inf."""

    def __init__(self, model: FactorModel) -> None:
        super().__init__(model)
        host, entries = model.topology.layout.host, model.log_tables()
        ends = entries.new_tensor([0, -math.inf])
        self.values = torch.cat([self.potentials.T.flatten(), entries, ends])
        self._sizes: list[int] = self.sizes.tolist()
        self._is_enumerable = np.log(self.sizes.clip(min=1)).sum() <= math.log(_ENUMERABLE)

        states, first = len(self.potentials), self.potentials.numel()
        self.terms = [self._term(node * states, [node], [1]) for node in range(len(self.live))]
        strides, is_allowed = host.stride.tolist(), to_numpy(entries > -math.inf)
        for factor, (scope, link) in enumerate(zip(host.scopes, host.first_link.tolist())):
            base = first + int(host.zero_entry[factor])
            term = self._term(base, scope, strides[link : link + len(scope)])
            if host.is_count[factor] and self._needs_counters(term):
                begins = int(host.first_entry[factor])
                counts = np.flatnonzero(is_allowed[begins : begins + len(scope) + 1])
                term = self._by_counters(term, first + begins + int(counts.max(initial=0)))
            self.terms.append(term)
        self.sizes = np.array(self._sizes)
        self.num_entries = sum(math.prod(self._sizes[n] for n in t.scope) for t in self.terms)

    def _term(self, base: int, nodes: list[int], strides: list[int]) -> _Term:
        steps = []
        for node, stride in zip(nodes, strides):
            live = self.live[node] or [0]  # with none, the node's own term is −inf
            base += stride * live[0]
            if len(live) > 1:
                steps.append(_Step(node, stride * (np.array(live) - live[0])))
        return _Term(steps, base)

    def _needs_counters(self, term: _Term) -> bool:
        return len(term.steps) > _LARGEST_DENSE_COUNT and not self._is_enumerable

    def _by_counters(self, term: _Term, last: int) -> _Term:
        """Adds the counters' terms, and returns the factor's. No entry after `last` is allowed."""
        base = term.base + sum(int(step.amounts.min()) for step in term.steps)

        def halves(steps: list[_Step]) -> list[_Step]:
            middle = len(steps) - 1 if len(term.steps) <= _LONGEST_CHAIN else len(steps) // 2
            return [summed(steps[:middle]), summed(steps[middle:])]

        def summed(steps: list[_Step]) -> _Step:
            if len(steps) == 1:
                return _Step(steps[0].node, steps[0].amounts - steps[0].amounts.min())
            pair = halves(steps)
            most = min(sum(int(step.amounts.max()) for step in pair), max(last - base, 1))
            self.terms.append(_Term(pair, counter=len(self._sizes)))
            self._sizes.append(most + 1)
            return _Step(len(self._sizes) - 1, np.arange(most + 1))

        return _Term(halves(term.steps), base, last)

    def _places(self, term: _Term) -> np.ndarray:
        zero, minus_inf = len(self.values) - 2, len(self.values) - 1
        places = np.array(term.base)
        for step in term.steps:
            places = places[..., None] + step.amounts
        if term.counter is None:
            return np.where(places > term.last, minus_inf, places)
        return np.where(places[..., None] == np.arange(self._sizes[term.counter]), zero, minus_inf)

    @cached_property
    def _index(self) -> Tensor:
        places = np.concatenate([self._places(term).ravel() for term in self.terms])
        return torch.from_numpy(places).to(self.values.device)

    def any_order(self) -> Order:
        """The best that is found, however wide."""
        pairs = {pair for term in self.terms for pair in combinations(sorted(term.scope), 2)}
        return searched_order(tuple(sorted(pairs)), tuple(max(size, 1) for size in self._sizes))

    def order(self, max_table: int) -> Order:
        order = self.any_order()
        if order.largest > max_table or order.total > _TABLES_IN_TOTAL * max_table:
            raise too_wide(order.width, max_table, _TABLES_IN_TOTAL)
        return order

    def tables(self) -> list[Table]:
        if self.num_entries > MAX_ENTRIES:
            raise TooWideError(
                f"written as tables the factors have {self.num_entries:,} entries, past the limit "
                f"of {MAX_ENTRIES:,}; a count over d variables takes up to d³ / 12. "
                "Use FBP or bounds."
            )
        shapes = [[self._sizes[node] for node in term.scope] for term in self.terms]
        pieces = self.values[self._index].split([math.prod(shape) for shape in shapes])
        return [Table(t.scope, piece.view(s)) for t, piece, s in zip(self.terms, pieces, shapes)]

    def gathered(self, marginals: list[Tensor]) -> tuple[Tensor, Tensor]:
        listed = torch.cat([each.flatten() for each in marginals])
        totals = torch.zeros_like(self.values).index_add(0, self._index, listed)
        first = self.potentials.numel()
        return totals[:first].view(len(self.live), -1).T, totals[first:-2]

    def numbered(self, states: np.ndarray) -> Tensor:
        """The inverse of `states`, with the counters, for one allowed assignment [N]."""
        chosen = [live.index(state) for live, state in zip(self.live, states.tolist())]
        for term in self.terms:
            if term.counter is not None:
                chosen.append(sum(int(amounts[chosen[node]]) for node, amounts in term.steps))
        return to_device(np.array(chosen), self.values)
