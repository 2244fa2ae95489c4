"""The best assignment of each graph of a model, with its bound. The search runs on the CPU."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.checks import as_number, check_count
from torchfbp._core.tensors import rounded_towards, to_device, to_numpy
from torchfbp.graph.model import Model
from torchfbp.graph.rho import Rho
from torchfbp.inference.decode.by_mini_buckets import is_factor_heavy, maximise
from torchfbp.inference.decode.decoding import Decoding, Found
from torchfbp.inference.decode.progress import Progress, Report
from torchfbp.inputs.edge_lists import read_model, where_float64_is
from torchfbp.inputs.pyg_data import Inputs, unpack

if TYPE_CHECKING:
    from torch_geometric.data import Data

DEFAULT_SWEEPS = 200
_ROUNDING = 1e-14  # in the sum of the terms' maxima, relative to their magnitudes


@torch.no_grad()
def decode(
    data: "Data",
    sweeps: int = DEFAULT_SWEEPS,
    *,
    effort: float = 1.0,
    evidence: Tensor | None = None,
    compatibility: Tensor | None = None,
) -> Decoding:
    """The most likely assignment that can be found, with score ≤ max_x score(x) ≤ upper.

    Sequential tree-reweighted sweeps give the bound. Where a gap remains, a graph is solved exactly
    if it is attractive with two states, or narrow; otherwise it is searched for a few seconds.

    Factors take part in the sweeps and in the search, and the edges beside them keep their form. A
    graph that is mostly factors also gets mini-buckets and a beam search, at any effort, if it is
    small enough for them. The answer is the best assignment and the least bound of all.

    A model always gets the same answer, alone or in a batch. It is computed on the CPU, and carries
    no gradient.

    Args:
        data: a `Data` or `Batch`.
        sweeps: the most sweeps to spend on the bound.
        effort: scales the search; with 0 only the sweeps run.
        evidence: [N], a state for each clamped node, and −1 for the others; by default
            `data.evidence`.
        compatibility: μ [K, K], in place of that of `data`.

    Returns:
        A `Decoding`: the `assignment` [N], and its `score`, `upper` and `optimal`, each [G].

    Examples:
        >>> best = torchfbp.decode(torchfbp.ensembles.lattice(2, coupling=1.0, field=0.5))
        >>> best.assignment.tolist(), best.score.item(), best.optimal.item()
        ([1, 1, 1, 1], 6.0, True)
    """
    return decode_inputs(unpack(data, evidence, compatibility), "degree", sweeps, effort)


def decode_inputs(inputs: Inputs, rho: Rho, sweeps: int, effort: float) -> Decoding:
    """`decode` for `Inputs`. It does not use `rho`, which a prepared graph must match."""
    model, _ = read_model(where_float64_is(inputs), rho)
    return decode_model(model, sweeps, effort).to(inputs.x.device)


def decode_model(
    model: Model, sweeps: int = DEFAULT_SWEEPS, effort: float = 1.0, report: Report | None = None
) -> Decoding:
    """`decode` for a `Model`.

    For one graph, `report(states, upper)` is called whenever either improves, with the best states
    [N] so far and a bound on all scores that leaves out the offset. It may raise to stop the work.
    """
    check_count("sweeps", sweeps)
    if not isinstance(effort := as_number(effort), int | float) or not 0 <= effort < math.inf:
        raise ValueError(f"effort must be a finite number of at least 0, not {effort!r}")
    # Mini-buckets take one graph at a time, and stop soonest in this thread.
    threads = 1 if has_mostly_factors(model) else torch.get_num_threads()
    report, stop = report if len(model.offset) == 1 else None, Event()

    def best(graph: Model) -> Found:
        return _best(graph, sweeps, effort, Progress(report, stop))

    return decode_each_graph(model, best, model.field.dtype, threads, stop.set)


def has_mostly_factors(model: Model) -> bool:
    if not model.has_factors:
        return False
    host = model.layout.host
    return bool(is_factor_heavy(host.arity[~host.is_edge].sum(), host.is_edge.sum()))


def decode_each_graph(
    model: Model,
    best: Callable[[Model], Found],
    dtype: torch.dtype,
    threads: int = 1,
    stop: Callable[[], None] = lambda: None,
) -> Decoding:
    """Run `best` on a CPU copy of each graph, and combine the results.

    After an error or Ctrl-C, `stop` should make the calls in other threads end soon.
    """
    device, model = model.field.device, model.detach().to("cpu")  # which has float64 for the sums
    graphs = model.graphs()
    if min(threads, len(graphs)) <= 1:  # without threads, so that it can be interrupted
        found = [best(graph) for graph, _, _ in graphs]
    else:
        with ThreadPoolExecutor(threads) as pool:
            try:
                found = list(pool.map(best, [graph for graph, _, _ in graphs]))
            except BaseException:
                pool.shutdown(wait=False, cancel_futures=True)
                stop()
                raise
    states = np.zeros(model.layout.num_nodes, np.int64)
    for (_, nodes, _), (own, _, _) in zip(graphs, found):
        states[to_numpy(nodes)] = own

    assignment, model = to_device(states, model.field), model.in_float64()
    scores, offset = model.per_graph(model.score(assignment[:, None])), model.offset
    upper = (offset + offset.new_tensor([upper for _, upper, _ in found])).maximum(scores)
    proved = to_device(np.array([proved for _, _, proved in found], bool), assignment)
    bound = rounded_towards(upper, dtype, math.inf), proved & (scores > -math.inf)
    return Decoding(model.topology.node_outputs(assignment), scores.to(dtype), *bound).to(device)


def _best(graph: Model, sweeps: int, effort: float, progress: Progress) -> Found:
    # These load Numba, which takes longer than a small call.
    from torchfbp.inference.decode.pairwise.optimum import Optimum, minimise
    from torchfbp.inference.decode.pairwise.to_problem import HostModel, read_problem

    scores = HostModel.of(graph)
    start = graph.constraints().assignment() if scores.is_constrained else None
    start = scores.potentials.argmax(1) if start is None else start
    problem, nodes, peaks, size = read_problem(scores)
    places = np.argsort(nodes)

    def offered(best: Optimum) -> Found:
        states, upper = best.states[places], peaks - best.bound + _ROUNDING * (size + best.bound)
        progress.offer(states, peaks - best.cost, upper)
        return states, upper, best.is_proved

    def by_mini_buckets(best: Optimum) -> Optimum:
        if not is_factor_heavy(len(problem.factors.node), len(problem.owner) // 2):
            return best
        if (found := maximise(graph.precise(), effort, progress)) is None:
            return best
        states = min(best.states, found[0][nodes], key=problem.cost)
        cost = problem.cost(states)
        return Optimum(states, cost, max(best.bound, min(peaks - found[1], cost)), found[2])

    return offered(minimise(problem, start[nodes], sweeps, effort, offered, by_mini_buckets))
