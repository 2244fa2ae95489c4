"""The best assignment of each graph of a model, with its certificate. It is sought on the host."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from torchfbp.checks import as_number, check_count
from torchfbp.graph.compatibility import allowed_pairs
from torchfbp.graph.constraints import find_assignment
from torchfbp.graph.model import Model
from torchfbp.inference.mode.decoding import Decoding
from torchfbp.tensors import rounded_towards, to_device, to_numpy

DEFAULT_SWEEPS = 200
_ROUNDING = 1e-14  # of the sum of the terms' peaks, relative to their sizes


def decode(model: Model, sweeps: int = DEFAULT_SWEEPS, effort: float = 1.0) -> Decoding:
    # These load Numba, which takes as long as a small call.
    from torchfbp.inference.mode.optimum import minimise
    from torchfbp.inference.mode.reading import read_problem

    check_count("sweeps", sweeps)
    if not isinstance(effort := as_number(effort), int | float) or not 0 <= effort < math.inf:
        raise ValueError(f"effort must be a finite number of at least 0, not {effort!r}")
    precise = model.precise()
    graphs = precise.graphs()
    readings = [read_problem(graph) for graph, _, _ in graphs]
    starts = [_start(graph)[read.nodes] for (graph, _, _), read in zip(graphs, readings)]

    def solve(number: int) -> tuple[np.ndarray, float, bool]:
        reading = readings[number]
        best = minimise(reading.problem, starts[number], sweeps, effort)
        upper = reading.peaks - best.bound + _ROUNDING * (reading.size + best.bound)
        return best.states, upper, best.is_proved

    if len(graphs) <= 1:
        found = list(map(solve, range(len(graphs))))
    else:
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            found = list(pool.map(solve, range(len(graphs))))

    states = np.zeros(model.field.shape[1], np.int64)
    for (_, nodes, _), reading, (own, _, _) in zip(graphs, readings, found):
        states[to_numpy(nodes)[reading.nodes]] = own
    assignment = to_device(states, model.field)
    score = precise.per_graph(precise.score(assignment))
    upper = (score.new_tensor([upper for _, upper, _ in found]) + precise.offset).maximum(score)
    proved = to_device(np.array([proved for _, _, proved in found], bool), score)
    dtype = model.field.dtype
    upper = rounded_towards(upper, dtype, math.inf)
    return Decoding(assignment, score.to(dtype), upper, proved & (score > -math.inf))


def _start(model: Model) -> np.ndarray:
    """Each node's own best state, unless a search finds one that meets the hard constraints."""
    potentials, layout = to_numpy(model.log_potentials()).T, model.topology.layout
    if not model.forbids_pairs() or layout.num_edges == 0:
        return potentials.argmax(1)
    allowed = to_numpy(allowed_pairs(model.field, model.coupling, model.compatibility))
    allowed = np.broadcast_to(allowed, (*allowed.shape[:2], layout.num_edges)).transpose(2, 0, 1)
    found = find_assignment(potentials, to_numpy(layout.ends), allowed)
    return potentials.argmax(1) if found is None else found
