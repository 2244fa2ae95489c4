"""Converts a graph's scores to the costs of a `Problem`."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from torchfbp._core.tensors import to_numpy
from torchfbp.graph.couplings import find_band
from torchfbp.graph.host.host_graph import HostGraph
from torchfbp.graph.model import Model
from torchfbp.inference.decode.pairwise.problem import Problem, as_slots


class HostModel(NamedTuple):
    """One graph in host memory, where each edge is a weight times one of T tables."""

    potentials: np.ndarray  # [N, K]
    ends: np.ndarray  # [2, E]
    tables: np.ndarray  # [T, K, K]
    table: np.ndarray  # [E]: the index of each edge's table
    weight: np.ndarray  # [E]: finite and not 0; positive on a table that holds −inf

    @staticmethod
    def of(graph: Model) -> "HostModel":
        tables, table, weight = graph.coupling.on_host(graph.layout.num_edges)
        potentials, kept = to_numpy(graph.log_potentials()).T, weight != 0
        used, table = np.unique(table[kept], return_inverse=True)
        tables, ends = tables if len(used) == len(tables) else tables[used], graph.layout.ends
        return HostModel(potentials, to_numpy(ends)[:, kept], tables, table, weight[kept])


class Converted(NamedTuple):
    problem: Problem
    nodes: np.ndarray  # the model's node for each of the problem's
    peaks: float  # the sum of the terms' maxima
    size: float  # the sum of their absolute values


def read_problem(model: HostModel) -> Converted:
    """Convert scores to costs, with a cap above the cost of every feasible assignment.

    Nodes are numbered in reverse breadth-first order, so in a tree each has one later neighbour.
    """
    potentials, ends, table = model.potentials, model.ends, model.table
    tables, weight = (each.astype(np.float64, copy=False) for each in (model.tables, model.weight))
    graph = HostGraph(ends, len(potentials))
    nodes = reverse_cuthill_mckee(graph.adjacency, True) if len(potentials) else ends[0]
    first, second = np.argsort(nodes)[ends]

    node_peaks = potentials.max(1).astype(np.float64)
    unary = np.ascontiguousarray((node_peaks[:, None] - potentials)[nodes])
    finite = np.isfinite(tables)
    highest = np.nan_to_num(tables.max((1, 2)), neginf=0.0)
    lowest = np.minimum(tables.min((1, 2), where=finite, initial=math.inf), highest)
    peak = np.maximum(weight * highest[table], weight * lowest[table])
    spread = unary.max(1, where=unary < math.inf, initial=0).sum()
    spread += (np.abs(weight) * (highest - lowest)[table]).sum()

    band = _shared_band(tables)
    costliest = np.where(weight > 0, tables.min((1, 2))[table], highest[table])
    far_costs_most = (tables[table, 0, -1] == costliest) & (band >= 0)
    tables = np.stack([tables, tables.transpose(0, 2, 1)], 1).reshape(-1, *tables.shape[1:])
    both_ways = np.r_[first, second], np.r_[second, first], np.r_[2 * table, 2 * table + 1]
    symmetric = (np.tile(each, 2) for each in (weight, peak, far_costs_most))
    slots = as_slots(len(unary), *both_ways, *symmetric)
    tables, cap = np.ascontiguousarray(tables), float(2 * spread or 1)
    states = np.arange(unary.shape[1])
    senders = (states + np.arange(-band, band + 1)[:, None]).clip(0, len(states) - 1)
    diagonals = np.ascontiguousarray(tables[:, senders, states])
    problem = Problem(unary, **slots, tables=tables, diagonals=diagonals, band=band, cap=cap)
    peaks = np.r_[node_peaks, peak]
    return Converted(problem, nodes, float(peaks.sum()), float(np.abs(peaks).sum()))


def _shared_band(tables: np.ndarray) -> int:
    widest = 0 if len(tables) else -1
    for table in tables:
        if (band := find_band(table)) is None:
            return -1
        widest = max(widest, band)
    return widest
