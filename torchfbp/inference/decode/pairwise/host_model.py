"""A model in host memory, with every form of coupling as a weight on one of some tables."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfbp._core.tensors import precise_dtype, to_numpy
from torchfbp.graph.compatibility import Compatibility
from torchfbp.graph.constraints import find_assignment
from torchfbp.graph.layouts import Layout
from torchfbp.graph.potentials import as_log_potentials, as_log_tables, holds_tables


class HostModel(NamedTuple):
    potentials: np.ndarray  # [N, K]
    ends: np.ndarray  # [2, E]
    tables: np.ndarray  # [T, K, K]
    table: np.ndarray  # [E]: which of them
    weight: np.ndarray  # [E]: finite and not 0; positive on a table that holds −inf

    @staticmethod
    def of(
        layout: Layout, field: Tensor, coupling: Tensor, compatibility: Compatibility | None
    ) -> "HostModel":
        ends = to_numpy(layout.as_edges().ends)
        if compatibility is not None:
            tables, table, weight = _of_weights(coupling, compatibility, layout.num_edges)
        elif holds_tables(coupling):
            tables, weight = to_numpy(coupling).transpose(2, 0, 1), np.ones(layout.num_edges)
            table = np.arange(len(weight)) if len(tables) > 1 else np.zeros(len(weight), np.int64)
        else:  # Ising or Potts, where a weight of −inf needs a table of its own
            weight = np.broadcast_to(to_numpy(coupling), layout.num_edges)
            units = as_log_tables(coupling.new_tensor([1.0, -math.inf]), field)
            tables, table = to_numpy(units).transpose(2, 0, 1), np.isinf(weight).astype(np.int64)
            weight = np.nan_to_num(weight, neginf=1.0)
        potentials, kept = to_numpy(as_log_potentials(field)).T, weight != 0
        return HostModel(potentials, ends[:, kept], tables, table[kept], weight[kept])

    def split(self, node_graph: np.ndarray, count: int) -> list[tuple["HostModel", np.ndarray]]:
        """Each graph, with only the tables that it uses, and its nodes."""
        graphs, position = [], np.empty(len(node_graph), np.int64)
        for nodes, edges in zip(
            _groups(node_graph, count), _groups(node_graph[self.ends[0]], count)
        ):
            position[nodes] = np.arange(len(nodes))
            used, table = np.unique(self.table[edges], return_inverse=True)
            tables = self.tables if len(used) == len(self.tables) else self.tables[used]
            potentials = self.potentials if count == 1 else self.potentials[nodes]
            ends = position[self.ends[:, edges]]
            graphs.append((HostModel(potentials, ends, tables, table, self.weight[edges]), nodes))
        return graphs

    def feasible_states(self) -> np.ndarray:
        """Each node's own best, or others that meet the hard constraints, if any are found."""
        allowed, found = self.tables > -math.inf, None
        if not allowed.all():
            shape = len(self.table), *allowed.shape[1:]
            allowed = np.broadcast_to(allowed, shape) if len(allowed) == 1 else allowed[self.table]
            found = find_assignment(self.potentials, self.ends, allowed)
        return self.potentials.argmax(1) if found is None else found


def _of_weights(
    coupling: Tensor, compatibility: Compatibility, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edges that mix μ and μᵀ in the same proportion share a table."""
    given = to_numpy(compatibility.tables)
    weights = np.broadcast_to(to_numpy(coupling).astype(np.float64), (len(given), count))
    if (given == given[0]).all():
        return given[:1], np.zeros(count, np.int64), weights.sum(0)
    weight = np.abs(weights).sum(0)
    mixes, table = np.unique(weights / np.where(weight > 0, weight, 1), axis=1, return_inverse=True)
    wide = precise_dtype(coupling.device)
    tables = compatibility.to(wide).log_tables(coupling.new_tensor(mixes, dtype=wide))
    return to_numpy(tables).transpose(2, 0, 1), table.ravel(), weight


def _groups(labels: np.ndarray, count: int) -> list[np.ndarray]:
    limits = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), limits)[:count]
