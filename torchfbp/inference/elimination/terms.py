"""One graph's score as a sum of `Table`s over its allowed states, and the way back."""

import math

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.tensors import to_device, to_numpy
from torchfbp.graph.host_graph import HostGraph
from torchfbp.graph.model import Model
from torchfbp.inference.elimination.log_tables import Table
from torchfbp.inference.elimination.ordering import Order, find_order


class Terms:
    """A variable's states are numbered among its `live` ones. With only one it is in no scope."""

    def __init__(self, model: Model) -> None:
        self.potentials = model.log_potentials()
        self.is_live = to_numpy(self.potentials > -math.inf).T
        self.live = [np.flatnonzero(row).tolist() for row in self.is_live]
        self.sizes = self.is_live.sum(1)  # a subclass may add variables after the N nodes

    def order(self, max_table: int) -> Order:
        """Raises `TooWideError` if none fits."""
        raise NotImplementedError

    def tables(self) -> list[Table]:
        raise NotImplementedError

    def gathered(self, marginals: list[Tensor]) -> tuple[Tensor, Tensor]:
        """From those of the `tables`: the nodes' [K, N], and the rest like `Model.log_tables`."""
        raise NotImplementedError

    def states(self, chosen: Tensor) -> Tensor:
        """The nodes' own states [N, S], from the numbers [V, S] among the live ones."""
        live_first = to_device(np.argsort(~self.is_live, 1, kind="stable"), chosen)
        return live_first.gather(1, chosen[: len(self.live)].long())


class PairTerms(Terms):
    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.pairs, self.ends = model.log_tables(), to_numpy(model.topology.layout.ends)

    def order(self, max_table: int) -> Order:
        graph = HostGraph(self.ends[:, (self.sizes[self.ends] > 1).all(0)], len(self.live))
        return find_order(graph, self.sizes, max_table)

    def tables(self) -> list[Table]:
        nodes = [self._table([n], row) for n, row in enumerate(self.potentials.unbind(1))]
        return nodes + [
            self._table(*pair) for pair in zip(self.ends.T.tolist(), self.pairs.unbind(2))
        ]

    def _table(self, nodes: list[int], values: Tensor) -> Table:
        for dim, node in enumerate(nodes):
            if self.sizes[node] < values.shape[dim]:
                live = torch.tensor(self.live[node], device=values.device)
                values = values.index_select(dim, live)
        scope = tuple(node for node in nodes if self.sizes[node] > 1)
        return Table(scope, values.reshape([self.sizes[node] for node in scope]))

    def gathered(self, marginals: list[Tensor]) -> tuple[Tensor, Tensor]:
        (states, nodes), edges = self.potentials.shape, self.ends.shape[1]
        node_places = [n * states + s for n, live in enumerate(self.live) for s in live]
        edge_places = []
        for edge, (a, b) in enumerate(self.ends.T.tolist()):
            rows = [(edge * states + s) * states for s in self.live[a]]
            edge_places += [row + s for row in rows for s in self.live[b]]
        pairs = self._filled((edges, states, states), edge_places, marginals[nodes:])
        return self._filled((nodes, states), node_places, marginals[:nodes]).T, pairs.permute(
            1, 2, 0
        )

    def _filled(self, shape: tuple, places: list[int], values: list[Tensor]) -> Tensor:
        index = torch.tensor(places, dtype=torch.long, device=self.potentials.device)
        flat = self.potentials.new_zeros(math.prod(shape))
        listed = torch.cat([flat[:0], *(each.flatten() for each in values)])
        return flat.index_put((index,), listed).view(shape)
