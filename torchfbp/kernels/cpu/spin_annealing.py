"""The annealing of `inference/sampling/smc.py` for spins, with each thread's islands in one loop.

The lanes are particles. A step weighs them, chooses between each and its mirror image, resamples
the islands whose weights have spread, and makes a Gibbs sweep and sometimes a cluster move. That
module and `particles.py` explain each; here each island decides for itself when to resample.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.compiled.jit import helper, kernel
from torchfbp._core.compiled.lanes import (
    copysign,
    exp,
    keep,
    largest,
    like,
    load,
    load_like,
    log,
    maximum,
    minimum,
    store,
    total,
    width,
    zeros,
)
from torchfbp.graph.host.graph_loops import find_root
from torchfbp.kernels.cpu import threads
from torchfbp.kernels.cpu.base import allocate_array, as_array
from torchfbp.kernels.cpu.states.rows import entry
from torchfbp.kernels.spin_system import AnnealingPlan, SpinSystem

_GROUPS = 4  # of islands; fixed, so that a seed gives the same answer on any number of threads
_LEVELS, _OFFSETS = 1 << 22, 1 << 16  # of the pool of uniform numbers, as in `noise.py`
_MAX_LOG_ODDS = 40.0  # far beyond what the smallest uniform draw can resolve
_CLAMPED = 1e30  # stands for an infinite field, so that sums over a cluster are not NaN
_TWO_REGISTERS = True, True  # more would mostly be empty: an island may have just 16 particles
_UPDATES_PER_CALL = 1e8  # a tenth of a second, after which Ctrl-C is handled
_QUADRATIC, _LINEAR, _BASE, _SIGNS = range(4)  # the rows of `sums`


class _System(NamedTuple):
    starts: np.ndarray  # of each node's neighbours, which are sorted
    later: np.ndarray  # where those after the node itself begin
    neighbours: np.ndarray
    couplings: np.ndarray
    base: np.ndarray
    linear: np.ndarray
    pool: np.ndarray


class _Group(NamedTuple):
    """A group of islands, of `size` particles each."""

    spins: np.ndarray  # [N, pitch]
    pitch: int
    size: int
    log_weights: np.ndarray  # [P]
    sums: np.ndarray  # [4, pitch]: ½ s·W·s, linear·s and base·s of each particle, and a scratch row
    random: np.ndarray  # [1], the generator's state
    indices: np.ndarray  # scratch space, as are the next two
    values: np.ndarray
    column: np.ndarray


def anneal(
    system: SpinSystem, spins: Tensor, plan: AnnealingPlan, host: np.random.Generator
) -> Tensor:
    """Moves `spins` [N, islands, size] in place, and returns their log-weights [islands, size]."""
    (nodes, islands, size), dtype, matrix = spins.shape, spins.dtype, system.matrix
    count, rows = islands // _GROUPS * size, np.repeat(np.arange(nodes), np.diff(matrix.indptr))
    pitch, starts = -(-count // 32) * 32, matrix.indptr.astype(np.int64)
    pool = torch.from_numpy(host.integers(_LEVELS, size=_OFFSETS + nodes + pitch) / _LEVELS)
    tensors = torch.from_numpy(matrix.data), system.base, system.linear, pool
    reals = [as_array(tensor, dtype) for tensor in tensors]
    later = starts[:-1] + np.bincount(rows[matrix.indices < rows], minlength=nodes)
    constants = _System(starts, later, matrix.indices.astype(np.int64), *reals)

    columns, groups = spins.numpy().reshape(nodes, _GROUPS, count), []
    for number, seed in enumerate(host.integers(2**64, size=(_GROUPS, 1), dtype=np.uint64)):
        own, length = allocate_array((nodes, pitch), dtype, zeroed=True), max(nodes, pitch)
        own[:, :count] = columns[:, number]
        weights, sums = np.zeros(count), np.zeros(4 * pitch)
        indices, values = np.empty(length, np.int64), np.empty(length + matrix.nnz)
        scratch = indices, values, np.empty(length, own.dtype)
        groups.append(_Group(own.ravel(), pitch, size, weights, sums, seed, *scratch))

    betas, mirrors, clusters = np.array(plan.betas), np.array(plan.mirrors), np.array(plan.clusters)
    schedule = betas, mirrors, clusters, plan.resample_above
    steps_per_call = max(1, int(_UPDATES_PER_CALL / (count * (nodes + matrix.nnz / 4))))
    for first in range(0, len(mirrors), steps_per_call):
        steps = first, min(first + steps_per_call, len(mirrors))
        threads.run(lambda i, steps=steps: _steps(constants, groups[i], *schedule, *steps), _GROUPS)  # type: ignore[misc]
    for number, group in enumerate(groups):
        columns[:, number] = group.spins.reshape(nodes, pitch)[:, :count]
    log_weights = np.concatenate([group.log_weights for group in groups]).reshape(islands, size)
    return torch.from_numpy(log_weights) + system.offset * (betas[-1] - betas[0])


@helper
def _uniform(random: np.ndarray) -> float:
    """A uniform number in [0, 1), by SplitMix64 (Steele, Lea and Flood, 2014)."""
    random[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = random[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


@helper
def _draw_spin(field: Any, uniform: Any) -> Any:
    """+1 with probability sigmoid(2·field), else −1."""
    odds_against = exp(minimum(field * -2, _MAX_LOG_ODDS))
    return copysign(1, 1 - uniform * (1 + odds_against))


@helper
def _neighbour_sum(
    system: _System, group: _Group, first: int, last: int, particle: int, summed: Any
) -> Any:
    for i in range(first, last):
        row = entry(system.neighbours, i) * group.pitch + particle
        summed += load_like(summed, group.spins, row, width(summed)) * entry(system.couplings, i)
    return summed


@helper
def _sweep(system: _System, group: _Group, beta: float, redraw: bool) -> None:
    """A Gibbs sweep if `redraw`. It also fills `sums`, from each node's earlier neighbours."""
    zero, nodes = zeros(group.spins, _TWO_REGISTERS), len(system.base)
    lanes, offset, shifts = width(zero), int(_uniform(group.random) * _OFFSETS), group.column
    for node in range(nodes):
        shifts[node] = (int(_uniform(group.random) * _LEVELS) + 0.5) / _LEVELS
    for particle in range(0, len(group.log_weights), lanes):
        quadratic = linear = base = zero
        for node in range(nodes):
            start, later = entry(system.starts, node), entry(system.later, node)
            earlier = _neighbour_sum(system, group, start, later, particle, zero)
            at = node * group.pitch + particle
            if redraw:
                stop = entry(system.starts, node + 1)
                coupled = _neighbour_sum(system, group, later, stop, particle, earlier)
                field = (coupled + entry(system.linear, node)) * beta + entry(system.base, node)
                pooled = load_like(zero, system.pool, offset + node + particle, lanes)
                shifted = pooled + entry(shifts, node)
                uniform = shifted - 0.5 - copysign(0.5, shifted - 1)  # modulo 1
                store(group.spins, at, lanes, _draw_spin(field, uniform))
            spin = load_like(zero, group.spins, at, lanes)
            quadratic += spin * earlier
            linear += spin * entry(system.linear, node)
            base += spin * entry(system.base, node)
        store(group.sums, _QUADRATIC * group.pitch + particle, lanes, quadratic)
        store(group.sums, _LINEAR * group.pitch + particle, lanes, linear)
        store(group.sums, _BASE * group.pitch + particle, lanes, base)


@helper
def _log_sigmoid(x: Any) -> Any:
    return minimum(x, 0) - log(1 + exp(copysign(x, -1)))


@helper
def _cool(group: _Group, before: float, beta: float, mirror: bool) -> None:
    sums, pitch, count = group.sums, group.pitch, len(group.log_weights)
    for particle in range(count if mirror else 0):
        sums[_SIGNS * pitch + particle] = _uniform(group.random) + 2.0**-54
    for i in range(0, count, width(sums)):
        left = count - i
        linear = load(sums, _LINEAR * pitch + i, left)
        gain = (load(sums, _QUADRATIC * pitch + i, left) + linear) * (beta - before)
        if mirror:
            base = load(sums, _BASE * pitch + i, left)
            old, new = base + linear * before, base + linear * beta
            gain += _log_sigmoid(old * 2) - _log_sigmoid(new * 2)
            uniform = load(sums, _SIGNS * pitch + i, left)
            store(sums, _SIGNS * pitch + i, left, _draw_spin(new, uniform))
        store(group.log_weights, i, left, load(group.log_weights, i, left) + gain)
    zero = zeros(group.spins, _TWO_REGISTERS)
    for i in range(0, count if mirror else 0, width(zero)):
        signs = like(zero, load_like(zero, sums, _SIGNS * pitch + i, count - i))
        for at in range(i, len(group.spins), pitch):
            spins = load_like(zero, group.spins, at, width(zero))
            store(group.spins, at, width(zero), spins * signs)


@helper
def _resample(group: _Group, first: int, above: float) -> None:
    """Systematically resample the island starting at `first`, if size / ESS exceeds `above`."""
    size, log_weights, weights, chosen = group.size, group.log_weights, group.values, group.indices
    peaks, summed, squares = like(weights, -math.inf), like(weights, 0), like(weights, 0)
    for i in range(0, size, width(weights)):
        peaks = maximum(peaks, keep(load(log_weights, first + i, size - i), size - i, -math.inf))
    peak = largest(peaks)
    for i in range(0, size, width(weights)):
        some = exp(keep(load(log_weights, first + i, size - i) - peak, size - i, -math.inf))
        store(weights, i, size - i, some)
        summed, squares = summed + some, squares + some * some
    mean = total(summed) / size
    if not total(squares) > above * size * mean**2:
        return
    source, reached, point = 0, weights[0], _uniform(group.random)
    for particle in range(size):
        while reached < (point + particle) * mean and source < size - 1:
            source += 1
            reached += weights[source]
        chosen[particle], log_weights[first + particle] = source, peak + math.log(mean)
    for row in range(first, len(group.spins), group.pitch):
        for particle in range(size):
            group.column[np.uint64(particle)] = entry(group.spins, row + entry(chosen, particle))
        for i in range(0, size, width(group.spins)):
            store(group.spins, row + i, size - i, load(group.column, i, size - i))


@helper
def _flip_clusters(system: _System, group: _Group, beta: float) -> None:
    """Swendsen–Wang. A node's parent is never later than itself, so one pass finds all roots."""
    nodes, spins = len(system.base), group.column
    parents, fields = group.indices, group.values
    for i in range(len(system.couplings)):  # after the fields: P(bond) if the edge is satisfied
        fields[nodes + i] = -math.expm1(-2 * beta * abs(system.couplings[i]))
    for particle in range(len(group.log_weights)):
        for node in range(nodes):
            spin = spins[np.uint64(node)] = entry(group.spins, node * group.pitch + particle)
            parents[np.uint64(node)] = root = node
            for i in range(entry(system.starts, node), entry(system.later, node)):
                other = entry(system.neighbours, i)
                satisfied = spin * entry(spins, other) * entry(system.couplings, i) > 0
                if satisfied & (_uniform(group.random) < entry(fields, nodes + i)):
                    other = find_root(parents, other)
                    root, joined = min(root, other), max(root, other)
                    parents[np.uint64(joined)] = root
        for node in range(nodes):
            root = parents[np.uint64(node)] = entry(parents, entry(parents, node))
            own = entry(system.base, node) + beta * entry(system.linear, node)
            own = min(max(own, -_CLAMPED), _CLAMPED)
            fields[np.uint64(node)] = 0
            fields[np.uint64(root)] += own * entry(spins, node)
        for node in range(nodes):
            fields[np.uint64(node)] = min(max(entry(fields, node), -_MAX_LOG_ODDS), _MAX_LOG_ODDS)
        for node in range(0, nodes, width(fields)):
            store(fields, node, nodes - node, exp(load(fields, node, nodes - node) * -2))
        for node in range(nodes):  # only the roots' signs are used
            kept = (_uniform(group.random) + 2.0**-54) * (1 + entry(fields, node)) <= 1
            fields[np.uint64(node)] = 2 * kept - 1
            sign = entry(fields, entry(parents, node))
            group.spins[np.uint64(node * group.pitch + particle)] *= sign


@kernel
def _steps(
    system: _System,
    group: _Group,
    betas: np.ndarray,
    mirrors: np.ndarray,
    clusters: np.ndarray,
    resample_above: float,
    first: int,
    last: int,
) -> None:
    for step in range(first, last):
        beta = betas[step + 1]
        if step == 0 or clusters[step - 1]:
            _sweep(system, group, beta, np.bool_(False))
        _cool(group, betas[step], beta, mirrors[step])
        for island in range(0, len(group.log_weights), group.size):
            _resample(group, island, resample_above)
        _sweep(system, group, beta, np.bool_(True))
        if clusters[step]:
            _flip_clusters(system, group, beta)
