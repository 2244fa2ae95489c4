"""From a model's scores, in any form of coupling, to a `Problem`."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from torchfbp.graph.compatibility import find_band
from torchfbp.graph.host import HostGraph
from torchfbp.graph.model import Model
from torchfbp.graph.potentials import as_log_tables, holds_tables
from torchfbp.inference.mode.problem import Problem, as_slots
from torchfbp.tensors import to_numpy


class Reading(NamedTuple):
    problem: Problem
    nodes: np.ndarray  # the model's node for each of the problem's
    peaks: float  # their sum
    size: float  # the sum of their absolute values


def read_problem(model: Model) -> Reading:
    """Of a `precise` model."""
    potentials, ends = to_numpy(model.log_potentials()).T, to_numpy(model.topology.layout.ends)
    return from_scores(potentials.astype(np.float64), ends, *_weighted_tables(model, ends.shape[1]))


def from_scores(
    potentials: np.ndarray,
    ends: np.ndarray,
    tables: np.ndarray,
    table: np.ndarray,
    weight: np.ndarray,
) -> Reading:
    """Of log-potentials [N, K], and edges [2, E] that each have a `weight` on one of the `tables`.

    The cap is above the cost of every possible assignment. Nodes are numbered against a
    breadth-first search, so that those of a tree have one later neighbour.
    """
    ends, table, weight = ends[:, weight != 0], table[weight != 0], weight[weight != 0]
    graph = HostGraph(ends, len(potentials))
    nodes = reverse_cuthill_mckee(graph.adjacency, True) if len(potentials) else ends[0]
    first, second = np.argsort(nodes)[ends]

    node_peaks = potentials.max(1)
    unary = np.ascontiguousarray((node_peaks[:, None] - potentials)[nodes])
    finite = np.isfinite(tables)
    highest = np.nan_to_num(tables.max((1, 2)), neginf=0.0)
    lowest = np.minimum(tables.min((1, 2), where=finite, initial=math.inf), highest)
    peak = np.maximum(weight * highest[table], weight * lowest[table])
    spread = unary.max(1, where=unary < math.inf, initial=0).sum()
    spread += (np.abs(weight) * (highest - lowest)[table]).sum()

    band = _shared_band(tables)
    dearest = np.where(weight > 0, tables.min((1, 2))[table], highest[table])
    far_is_dearest = (tables[table, 0, -1] == dearest) & (band >= 0)
    tables = np.stack([tables, tables.transpose(0, 2, 1)], 1).reshape(-1, *tables.shape[1:])
    both_ways = np.r_[first, second], np.r_[second, first], np.r_[2 * table, 2 * table + 1]
    alike = (np.tile(each, 2) for each in (weight, peak, far_is_dearest))
    slots = as_slots(len(unary), *both_ways, *alike)
    tables, cap = np.ascontiguousarray(tables), float(2 * spread or 1)
    states = np.arange(unary.shape[1])
    senders = (states + np.arange(-band, band + 1)[:, None]).clip(0, len(states) - 1)
    diagonals = np.ascontiguousarray(tables[:, senders, states])
    problem = Problem(unary, **slots, tables=tables, diagonals=diagonals, band=band, cap=cap)
    peaks = np.r_[node_peaks, peak]
    return Reading(problem, nodes, float(peaks.sum()), float(np.abs(peaks).sum()))


def _weighted_tables(model: Model, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tables [T, K, K], and for each edge the number of its table and a finite weight."""
    coupling = to_numpy(model.coupling).astype(np.float64)
    if holds_tables(model.coupling):
        table = np.arange(count) if coupling.shape[2] > 1 else np.zeros(count, np.int64)
        return coupling.transpose(2, 0, 1), table, np.ones(count)
    if model.compatibility is None:
        weight = np.broadcast_to(coupling, count)
        units = model.coupling.new_tensor([1.0, -math.inf] if np.isinf(weight).any() else [1.0])
        tables = to_numpy(as_log_tables(units, model.field)).astype(np.float64).transpose(2, 0, 1)
        return tables, np.isinf(weight).astype(np.int64), np.nan_to_num(weight, neginf=1.0)

    # Edges that mix μ and μᵀ in the same proportion share a table.
    given, weights = (
        to_numpy(model.compatibility.tables),
        np.broadcast_to(coupling, (len(coupling), count)),
    )
    if (given == given[0]).all():
        return given[:1].astype(np.float64), np.zeros(count, np.int64), weights.sum(0)
    weight = np.abs(weights).sum(0)
    mixes, table = np.unique(weights / np.where(weight > 0, weight, 1), axis=1, return_inverse=True)
    tables = to_numpy(model.compatibility.log_tables(model.coupling.new_tensor(mixes)))
    return tables.astype(np.float64).transpose(2, 0, 1), table.ravel(), weight


def _shared_band(tables: np.ndarray) -> int:
    widest = 0 if len(tables) else -1
    for table in tables:
        if (band := find_band(table)) is None:
            return -1
        widest = max(widest, band)
    return widest
