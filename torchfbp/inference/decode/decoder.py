"""The best assignment of each graph of a model, with its certificate. It is sought on the host."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.checks import as_number, check_count
from torchfbp._core.tensors import precise_dtype, rounded_towards, to_device, to_numpy
from torchfbp.graph.compatibility import Compatibility
from torchfbp.graph.factors.model import FactorModel
from torchfbp.graph.layouts import Layout
from torchfbp.graph.model import Model
from torchfbp.graph.scores import score
from torchfbp.inference.decode.decoding import Decoding
from torchfbp.inference.decode.pairwise.host_model import HostModel
from torchfbp.inference.decode.with_factors import maximise
from torchfbp.inputs.grids import GridModel

DEFAULT_SWEEPS = 200
_ROUNDING = 1e-14  # of the sum of the terms' peaks, relative to their sizes
_Found = tuple[np.ndarray, float, bool]  # the states, a bound on all scores, and whether they meet


def decode(model: Model, sweeps: int = DEFAULT_SWEEPS, effort: float = 1.0) -> Decoding:
    if isinstance(model, FactorModel):
        return _decode_with_factors(model, sweeps, _checked_effort(sweeps, effort))
    parameters = model.field, model.coupling, model.compatibility
    layout, component_graph = model.topology.layout, model.topology.component_graph
    return _decode(layout, component_graph, *parameters, model.offset, sweeps, effort)


def decode_grid(grid: GridModel, sweeps: int, effort: float) -> Decoding:
    layout = grid.layout
    images = torch.arange(layout.num_components, device=layout.device)
    offset = torch.zeros_like(images, dtype=precise_dtype(layout.device)) + grid.offset
    parameters = grid.field, grid.coupling, grid.compatibility
    best = _decode(layout, images, *parameters, offset, sweeps, effort)
    return Decoding(layout.pixels(best.assignment), best.score, best.upper, best.optimal)


def _decode(
    layout: Layout,
    component_graph: Tensor,
    field: Tensor,
    coupling: Tensor,
    compatibility: Compatibility | None,
    offset: Tensor,
    sweeps: int,
    effort: float,
) -> Decoding:
    effort = _checked_effort(sweeps, effort)
    whole = HostModel.of(layout, field, coupling, compatibility)
    graphs = whole.split(to_numpy(layout.on_nodes(component_graph)), len(offset))
    if len(graphs) <= 1:  # without threads, so that it can be interrupted
        found = [_solve(graph, sweeps, effort) for graph, _ in graphs]
    else:
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            found = list(pool.map(lambda graph: _solve(graph[0], sweeps, effort), graphs))

    states = np.zeros(layout.num_nodes, np.int64)
    for (_, nodes), (own, _, _) in zip(graphs, found):
        states[nodes] = own
    assignment, wide = to_device(states, field), offset.dtype
    tables = None if compatibility is None else compatibility.to(wide)
    components = score(layout, field.to(wide), coupling.to(wide), assignment, tables)
    scores = offset.index_add(0, component_graph, components)
    return _decoding(assignment, scores, offset, found, field.dtype)


def _decode_with_factors(given: FactorModel, sweeps: int, effort: float) -> Decoding:
    model, found = given.precise(), []
    states = np.zeros(model.field.shape[1], np.int64)
    for graph, nodes, _ in model.on_host().graphs():
        if isinstance(graph, FactorModel):
            found.append(maximise(graph, effort))
        else:
            alone = HostModel.of(graph.topology.layout, graph.field, graph.coupling, None)
            found.append(_solve(alone, sweeps, effort))
        states[to_numpy(nodes)] = found[-1][0]
    assignment = to_device(states, model.field)
    scores = model.per_graph(model.score(assignment))
    return _decoding(assignment, scores, model.offset, found, given.field.dtype)


def _checked_effort(sweeps: int, effort: float) -> float:
    check_count("sweeps", sweeps)
    if not isinstance(effort := as_number(effort), int | float) or not 0 <= effort < math.inf:
        raise ValueError(f"effort must be a finite number of at least 0, not {effort!r}")
    return effort


def _decoding(
    assignment: Tensor, scores: Tensor, offset: Tensor, found: list[_Found], dtype: torch.dtype
) -> Decoding:
    upper = (offset + offset.new_tensor([upper for _, upper, _ in found])).maximum(scores)
    proved = to_device(np.array([proved for _, _, proved in found], bool), assignment)
    upper = rounded_towards(upper, dtype, math.inf)
    return Decoding(assignment, scores.to(dtype), upper, proved & (scores > -math.inf))


def _solve(graph: HostModel, sweeps: int, effort: float) -> _Found:
    # These load Numba, which takes longer than a small call.
    from torchfbp.inference.decode.pairwise.optimum import minimise
    from torchfbp.inference.decode.pairwise.to_problem import read_problem

    problem, nodes, peaks, size = read_problem(graph)
    best = minimise(problem, graph.feasible_states()[nodes], sweeps, effort)
    upper = peaks - best.bound + _ROUNDING * (size + best.bound)
    return best.states[np.argsort(nodes)], upper, best.is_proved
