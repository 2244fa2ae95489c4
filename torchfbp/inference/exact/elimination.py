"""Variable elimination for one graph, over the allowed states only.

Each node in turn gathers the factors f that mention it, and replaces them by one message

    m(x_rest) = log Σ_{x_a} exp Σ_f f(x_a, x_rest)

The constants left at the end sum to log Z; with maxima for sums, to the best score. This is bucket
elimination (Dechter, 1999). Its cost is that of the largest table: see `ordering.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfbp.graph.host import HostGraph
from torchfbp.graph.model import Model
from torchfbp.inference.exact.ordering import find_order
from torchfbp.inference.sampling.draws import draw_states
from torchfbp.messages.logspace import floored, logsumexp
from torchfbp.tensors import to_numpy


@dataclass(eq=False)
class _Factor:
    scope: tuple[int, ...]  # in elimination order, as are the table's dimensions
    table: Tensor


class Elimination:
    """Plans on construction, and raises `TooWideError` there."""

    def __init__(self, model: Model, max_table: int) -> None:
        self.potentials, self.tables = model.log_potentials(), model.log_tables()
        self.ends = to_numpy(model.topology.layout.ends)
        live = to_numpy(self.potentials > -math.inf).T
        self.live = [np.flatnonzero(row).tolist() for row in live]
        self.sizes = live.sum(1)
        # A node with one state left joins nothing.
        graph = HostGraph(self.ends[:, (self.sizes[self.ends] > 1).all(0)], len(live))
        self.order = find_order(graph, self.sizes, max_table)
        self.rank = np.argsort(self.order.nodes).tolist()

    def _factor(self, nodes: list[int], table: Tensor) -> _Factor:
        for dim, node in enumerate(nodes):
            if self.sizes[node] < table.shape[dim]:
                table = table.index_select(dim, torch.tensor(self.live[node], device=table.device))
        if len(nodes) == 2 and self.rank[nodes[0]] > self.rank[nodes[1]]:
            nodes, table = nodes[::-1], table.T
        scope = tuple(node for node in nodes if self.sizes[node] > 1)
        return _Factor(scope, table.reshape([self.sizes[node] for node in scope]))

    def _inputs(self) -> tuple[list[_Factor], list[_Factor]]:
        nodes = [self._factor([n], row) for n, row in enumerate(self.potentials.unbind(1))]
        edges = [self._factor(*pair) for pair in zip(self.ends.T.tolist(), self.tables.unbind(2))]
        return nodes, edges

    def _join(self, bucket: list[_Factor]) -> _Factor:
        scope = sorted({n for factor in bucket for n in factor.scope}, key=self.rank.__getitem__)
        shaped = [
            factor.table.reshape([self.sizes[n] if n in factor.scope else 1 for n in scope])
            for factor in sorted(bucket, key=lambda factor: len(factor.scope))
        ]
        return _Factor(tuple(scope), sum(shaped[1:], shaped[0]))

    def _eliminate(
        self, factors: list[_Factor], reduce: Callable, keep: bool
    ) -> tuple[Tensor, list[tuple[list[_Factor], _Factor]]]:
        """The total, and with `keep` each bucket with the message that it sent."""
        buckets: dict[int | None, list[_Factor]] = {None: [_Factor((), self.tables.new_zeros(()))]}
        history = []

        def place(factor: _Factor) -> None:
            buckets.setdefault(factor.scope[0] if factor.scope else None, []).append(factor)

        for factor in factors:
            place(factor)
        for node in self.order.nodes:
            if bucket := buckets.pop(node, None):
                joined = self._join(bucket)
                message = _Factor(joined.scope[1:], reduce(joined.table, 0))
                place(message)
                if keep:
                    history.append((bucket, message))
        return torch.stack([factor.table for factor in buckets[None]]).sum(), history

    def log_z(self) -> Tensor:
        nodes, edges = self._inputs()
        return self._eliminate(nodes + edges, logsumexp, keep=False)[0]

    def marginals(self) -> tuple[Tensor, Tensor]:
        """[K, N] and [K, K, E], by a second pass from the last bucket to the first."""
        nodes, edges = self._inputs()
        total, history = self._eliminate(nodes + edges, logsumexp, keep=True)
        possible = (total > -math.inf).to(total.dtype)
        marginal: dict[_Factor, Tensor] = {}
        while history:
            bucket, message = history.pop()
            joined = self._join(bucket)
            joint = (joined.table - floored(message.table)).exp() * marginal.pop(message, possible)
            for factor in bucket:
                marginal[factor] = _sum_to(joint, [n in factor.scope for n in joined.scope])
        states = len(self.potentials)
        node_values = [marginal.get(factor, possible).flatten() for factor in nodes]
        node_places = [n * states + s for n, live in enumerate(self.live) for s in live]
        edge_values, edge_places = [], []
        for edge, (factor, (a, b)) in enumerate(zip(edges, self.ends.T.tolist())):
            values = marginal.get(factor, possible)
            swapped = len(factor.scope) == 2 and factor.scope[0] == b
            edge_values.append((values.T if swapped else values).flatten())
            rows = [(edge * states + s) * states for s in self.live[a]]
            edge_places += [row + s for row in rows for s in self.live[b]]
        return (
            _filled(total, (len(nodes), states), node_places, node_values).T,
            _filled(total, (len(edges), states, states), edge_places, edge_values).permute(1, 2, 0),
        )

    @torch.no_grad()
    def most_likely(self) -> Tensor:
        nodes, edges = self._inputs()
        chosen = [0] * len(nodes)
        for bucket, _ in reversed(self._eliminate(nodes + edges, torch.amax, keep=True)[1]):
            scores = [f.table.movedim(0, -1)[tuple(chosen[n] for n in f.scope[1:])] for f in bucket]
            chosen[bucket[0].scope[0]] = int(torch.stack(scores).sum(0).argmax())
        states = [live[index] for live, index in zip(self.live, chosen)]
        return torch.tensor(states, dtype=torch.long, device=self.tables.device)

    @torch.no_grad()
    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Independent draws [N, count]: each node given those that were eliminated after it."""
        nodes, edges = self._inputs()
        total, history = self._eliminate(nodes + edges, logsumexp, keep=True)
        if float(total) == -math.inf:
            raise ValueError("no assignment meets the constraints, so there is nothing to draw")
        chosen = total.new_zeros(len(nodes), count, dtype=torch.long)  # among the live states
        for bucket, _ in reversed(history):
            node = bucket[0].scope[0]
            scores = total.new_zeros(count, len(self.live[node]))
            for factor in bucket:
                scores += factor.table.movedim(0, -1)[tuple(chosen[n] for n in factor.scope[1:])]
            chosen[node] = draw_states(scores.softmax(1).T, 1, generator)[:, 0]
        for node, live in enumerate(self.live):
            if len(live) < len(self.potentials):
                chosen[node] = torch.tensor(live, device=total.device)[chosen[node]]
        return chosen


def _sum_to(joint: Tensor, kept: list[bool]) -> Tensor:
    dropped = [dim for dim, keep in enumerate(kept) if not keep]
    return joint.sum(dropped) if dropped else joint


def _filled(like: Tensor, shape: tuple, places: list[int], values: list[Tensor]) -> Tensor:
    index = torch.tensor(places, dtype=torch.long, device=like.device)
    flat = like.new_zeros(math.prod(shape))
    return flat.index_put((index,), torch.cat([flat[:0], *values])).view(shape)
