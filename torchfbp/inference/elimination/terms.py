"""One graph's score as a sum of `Table`s over allowed states, and results mapped back from them.

A count factor on many variables has no table of 2^d entries. It gets *counters* instead: further
variables that each hold the sum of two others. The last two sums pick the factor's entry.
"""

import math
from functools import cache
from itertools import accumulate, combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.tensors import to_device, to_numpy
from torchfbp.errors import TooWideError
from torchfbp.graph.model import Model
from torchfbp.inference.elimination.log_tables import Table
from torchfbp.inference.elimination.order_search import find_order

MAX_ENTRIES = 1 << 27  # of the terms themselves: 1 GB, and as much again for their index
_LARGEST_DENSE_COUNT = 10  # variables: past it, counters take fewer entries than a table
_ENUMERABLE = 1 << 16  # assignments: with so few in all, counters could only widen the model
# A chain of counters widens the model least. A tree of them takes a tenth of the entries, d³ / 12.
_LONGEST_CHAIN = 128


class _Step(NamedTuple):
    """What each allowed state of a variable adds to the index of an entry."""

    node: int
    amounts: np.ndarray


class _Term(NamedTuple):
    """A term that reads its source at index `base` + the sum of its steps, or −inf past `last`.

    With a `counter` it has no source: it is 0 where the counter is the steps' sum, else −inf.
    """

    steps: list[_Step]
    source: int = -1
    base: int = 0
    last: int | None = None
    counter: int | None = None

    @property
    def scope(self) -> tuple[int, ...]:
        nodes = tuple([step.node for step in self.steps])
        return nodes if self.counter is None else (*nodes, self.counter)

    def places(self) -> np.ndarray:
        places = np.array(self.base)
        for step in self.steps:
            places = places[..., None] + step.amounts
        return places


class Terms:
    """A model's terms over each variable's `live` states. A variable with one is in no scope."""

    def __init__(self, model: Model) -> None:
        self.model, self.potentials = model, model.log_potentials()
        self.is_live = to_numpy(self.potentials > -math.inf).T
        # With no live state, the node's own term is −inf.
        self.live = [np.flatnonzero(row).tolist() or [0] for row in self.is_live]
        self.sizes = list(map(len, self.live))  # the counters come after the N nodes
        self.host, tables = model.coupling.terms(model.layout)
        self.sources = [*self.potentials.unbind(1), *tables]
        host, live = self.host, self.live
        is_large = np.log(self.sizes).sum() > math.log(_ENUMERABLE)

        @cache
        def step(node: int, stride: int) -> _Step:
            return _Step(node, np.array([stride * (state - live[node][0]) for state in live[node]]))

        def term(source: int, base: int, links: list[tuple[int, int]]) -> _Term:
            steps = [step(*link) for link in links if len(live[link[0]]) > 1]
            return _Term(steps, source, base + sum([stride * live[n][0] for n, stride in links]))

        self.terms = [term(node, 0, [(node, 1)]) for node in range(len(live))]
        links = list(zip(host.variable.tolist(), host.stride.tolist()))
        factors = host.first_link, host.arity, host.zero_entry - host.first_entry, host.is_count
        for source, row in enumerate(np.column_stack(factors).tolist(), len(live)):
            first, arity, base, is_count = row
            own = term(source, base, links[first : first + arity])
            needs_counters = is_count and is_large and len(own.steps) > _LARGEST_DENSE_COUNT
            self.terms.append(self._by_counters(own) if needs_counters else own)

    def _by_counters(self, term: _Term) -> _Term:
        """Add the counters' terms, and return the factor's. They count no further than allowed."""
        base = term.base + sum(int(step.amounts.min()) for step in term.steps)
        last = int(np.flatnonzero(to_numpy(self.sources[term.source]) > -math.inf).max(initial=0))

        def halves(steps: list[_Step]) -> list[_Step]:
            middle = len(steps) - 1 if len(term.steps) <= _LONGEST_CHAIN else len(steps) // 2
            return [summed(steps[:middle]), summed(steps[middle:])]

        def summed(steps: list[_Step]) -> _Step:
            if len(steps) == 1:
                return _Step(steps[0].node, steps[0].amounts - steps[0].amounts.min())
            pair = halves(steps)
            largest = min(sum(int(step.amounts.max()) for step in pair), max(last - base, 1))
            self.terms.append(_Term(pair, counter=len(self.sizes)))
            self.sizes.append(largest + 1)
            return _Step(len(self.sizes) - 1, np.arange(largest + 1))

        return _Term(halves(term.steps), term.source, base, last)

    def order(self, max_table: float = math.inf) -> list[int]:
        """An elimination order. Without `max_table` it is the best found, however wide."""
        pairs = {pair for term in self.terms for pair in combinations(sorted(term.scope), 2)}
        listed = np.array(list(pairs), np.int64)
        # The graphs of factors are the irregular ones, on which a long search gains the most.
        return find_order(listed, self.sizes, max_table, thorough=self.model.has_factors)

    def tables(self, all_at_once: bool = False) -> list[Table]:
        """One table per term. Edges' are views, which count towards the limit if `all_at_once`."""
        shapes = [[self.sizes[node] for node in term.scope] for term in self.terms]
        edges = 0 if all_at_once else int(self.host.size[self.host.is_edge].sum())
        if (entries := sum(map(math.prod, shapes)) - edges) > MAX_ENTRIES:
            raise TooWideError(
                f"written as tables the factors have {entries:,} entries, past the limit "
                f"of {MAX_ENTRIES:,}; a count over d variables takes up to d³ / 12. "
                "Use FBP or bounds."
            )
        return [Table(t.scope, self._values(t, shape)) for t, shape in zip(self.terms, shapes)]

    def _values(self, term: _Term, shape: list[int]) -> Tensor:
        like, factor = self.potentials, term.source - len(self.live)
        if term.counter is not None:
            is_sum = term.places()[..., None] == np.arange(shape[-1])
            return to_device(is_sum, like).to(like.dtype).log_()
        source = self.sources[term.source]
        if source.numel() == math.prod(shape) and (factor < 0 or not self.host.is_count[factor]):
            return source.reshape(shape)
        places = to_device(term.places(), like)
        if term.last is None:
            return source.take(places)
        return source.take(places.clamp(max=term.last)).masked_fill(places > term.last, -math.inf)

    def gathered(self, marginals: list[Tensor]) -> tuple[Tensor, Tensor]:
        """From the `tables`' marginals, those of the nodes [K, N] and terms (as `log_tables`)."""
        starts = [0, *accumulate(source.numel() for source in self.sources)]
        index, values = [np.zeros(0, np.int64)], [self.potentials.new_zeros(0)]
        for term, marginal in zip(self.terms, marginals):
            if term.counter is None:
                places = term.places() if term.last is None else term.places().clip(max=term.last)
                index.append(starts[term.source] + places.ravel())
                values.append(marginal.flatten())
        totals = values[0].new_zeros(starts[-1])
        totals = totals.index_add(0, to_device(np.concatenate(index), totals), torch.cat(values))
        nodes, entries = totals.tensor_split([self.potentials.numel()])
        return nodes.view(self.is_live.shape).T, self.model.coupling.from_terms(entries)

    def states(self, chosen: Tensor) -> Tensor:
        """The nodes' own states [N, S], from indices [V, S] into the live states."""
        live_first = to_device(np.argsort(~self.is_live, 1, kind="stable"), chosen)
        return live_first.gather(1, chosen[: len(self.live)].long())

    def allowed_assignment(self) -> Tensor | None:
        """Indices [V] into the live states that break no constraint, if a search finds any."""
        if (states := self.model.constraints().assignment()) is None:
            return None
        chosen = [live.index(state) for live, state in zip(self.live, states.tolist())]
        for term in self.terms:
            if term.counter is not None:
                chosen.append(sum(int(amounts[chosen[node]]) for node, amounts in term.steps))
        return to_device(np.array(chosen), self.potentials)
