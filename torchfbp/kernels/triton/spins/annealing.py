"""The annealing of `inference/sampling/smc.py` for spins, without a synchronisation per step.

A step is a Gibbs sweep and three launches before it: one sums each particle's terms, one weighs
the particles and their mirror images, and one resamples the islands whose weights have spread.
Log-weights are kept relative to their island's mean, so that float32 holds them over any number of
steps; the means are added up afterwards. Cluster moves are left to the sampler, on the host.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfbp.kernels.spin_system import AnnealingPlan, SpinSystem
from torchfbp.kernels.triton.device.arithmetic import INF
from torchfbp.kernels.triton.launching import kernel, launch, upload
from torchfbp.kernels.triton.spins.gibbs import (
    NODES,
    PARTICLES,
    WARPS,
    GibbsSweeps,
    log_odds,
    neighbour_sums,
    spin_tile,
)

_DRAWN_AT_ONCE = 1 << 22
# The tile of `weigh`: blocks of nodes, and particles of an island. On its size, see `variant_for`.
_BLOCKS, _MEMBERS = 4, 64


def anneal(
    system: SpinSystem, spins: Tensor, plan: AnnealingPlan, host: np.random.Generator
) -> Tensor:
    """Moves `spins` [N, islands, size] in place, and returns their log-weights [islands, size]."""
    generator = torch.Generator(spins.device).manual_seed(int(host.integers(2**63)))
    shape = len(spins) + 2, spins[0].numel()

    def noise() -> Iterator[Tensor]:
        steps = min(len(plan.mirrors), max(1, _DRAWN_AT_ONCE // (shape[0] * shape[1])))
        while True:
            yield from spins.new_empty(steps, *shape).uniform_(generator=generator)

    return anneal_with(system, spins, plan, noise())


def anneal_with(
    system: SpinSystem, spins: Tensor, plan: AnnealingPlan, noise: Iterable[Tensor]
) -> Tensor:
    """Each step's noise is [N + 2, P]: for the sweep, the mirror images, and each island."""
    (nodes, islands, size), gibbs = spins.shape, GibbsSweeps(system)
    count, blocks, given = islands * size, -(-nodes // NODES), spins.view(nodes, -1)
    programs, tile = blocks * -(-count // PARTICLES), (NODES, PARTICLES)
    betas = upload(np.array(plan.betas), spins.device).to(spins.dtype)
    state, buffer, parts = given, torch.empty_like(given), spins.new_empty(blocks, 3, count)
    log_weights, means = spins.new_zeros(count), spins.new_empty(len(plan.mirrors), islands)
    weighed = *spins.new_empty(3, count), spins.new_empty(islands)
    for step, (mirror, uniform) in enumerate(zip(plan.mirrors, noise)):
        model = *gibbs.fields, *gibbs.graph, nodes
        launch(sum_terms, programs, state, parts, count, *model, *tile, warps=WARPS)
        inputs = parts, blocks, log_weights, size, betas[step:], int(mirror), uniform[nodes]
        launch(weigh, islands, *inputs, *weighed, means[step], _BLOCKS, _MEMBERS)
        choice = *weighed, means[step], uniform[nodes + 1], plan.resample_above
        arguments = state, buffer, log_weights, nodes, count, size, *choice
        launch(resample, programs, *arguments, *tile, warps=WARPS)
        state, buffer = buffer, state
        gibbs.sweep(state, betas[step + 1 :], uniform)
        if plan.clusters[step]:
            if state is not given:
                state, buffer = given.copy_(state), state
            plan.flip_clusters(plan.betas[step + 1])
    given.copy_(state)
    offset = system.offset * (plan.betas[-1] - plan.betas[0])
    return log_weights.view(islands, size) + means.sum(0, dtype=torch.float64)[:, None] + offset


@kernel
def sum_terms(
    spins: tl.tensor, parts: tl.tensor, count: tl.tensor, base: tl.tensor, linear: tl.tensor,
    starts: tl.tensor, neighbours: tl.tensor, couplings: tl.tensor, nodes: tl.tensor,
    NODES: tl.constexpr, PARTICLES: tl.constexpr,
) -> None:  # fmt: skip
    """½ s·W·s, linear·s and base·s over each block of nodes: `parts` is [blocks, 3, P]."""
    block, node, particle = spin_tile(count, NODES, PARTICLES)
    is_node, is_particle = node < nodes, particle < count
    spin = tl.load(spins + node.to(tl.int64) * count + particle, is_node & is_particle, other=0.0)
    graph = starts, neighbours, couplings
    fields = (
        0.5 * neighbour_sums(spins, count, graph, node, is_node, particle, 0, 0),
        tl.load(linear + node, is_node, other=0.0),
        tl.load(base + node, is_node, other=0.0),
    )
    for row in tl.static_range(3):
        total = tl.sum(fields[row] * spin, 0, keep_dims=True)
        tl.store(parts + (3 * block + row) * count + particle, total, is_particle)


@triton.jit
def _log_sigmoid(values: tl.tensor) -> tl.tensor:
    return tl.minimum(values, 0.0) - tl.log(1 + tl.exp(-tl.abs(values)))


@triton.jit
def _cooled(inputs: tl.tuple, member: tl.tensor, BLOCKS: tl.constexpr) -> tuple:
    """The new log-weights of some of this island's particles, and the signs to give them."""
    parts, blocks, log_weights, size, betas, has_mirrors, noise = inputs
    count, particle = size * tl.num_programs(0), tl.program_id(0) * size + member
    quadratic, done = tl.full((BLOCKS, member.shape[0]), 0, parts.dtype.element_ty), 0
    linear, base = quadratic, quadratic
    while done < blocks:
        block = done + tl.arange(0, BLOCKS)[:, None]
        row, mask = parts + 3 * block * count + particle[None, :], block < blocks
        mask &= (member < size)[None, :]
        quadratic += tl.load(row, mask, other=0.0)
        linear += tl.load(row + count, mask, other=0.0)
        base += tl.load(row + 2 * count, mask, other=0.0)
        done += BLOCKS
    before, beta, odd = tl.load(betas), tl.load(betas + 1), tl.sum(linear, 0)
    weights = tl.load(log_weights + particle, member < size, other=-INF)
    weights += (beta - before) * (tl.sum(quadratic, 0) + odd)
    signs = tl.full(weights.shape, 1, weights.dtype)
    if has_mirrors != 0:
        fixed = tl.sum(base, 0)
        old, new = 2 * (fixed + before * odd), 2 * (fixed + beta * odd)
        weights += _log_sigmoid(old) - _log_sigmoid(new)
        stays = new > log_odds(tl.load(noise + particle, member < size, other=0.5))
        signs = tl.where(stays, signs, -signs)
    return weights, signs


@kernel
def weigh(
    parts: tl.tensor, blocks: tl.tensor, log_weights: tl.tensor, size: tl.tensor, betas: tl.tensor,
    has_mirrors: tl.tensor, noise: tl.tensor, weighed: tl.tensor, signs: tl.tensor,
    cumulative: tl.tensor, spreads: tl.tensor, means: tl.tensor,
    BLOCKS: tl.constexpr, MEMBERS: tl.constexpr,
) -> None:  # fmt: skip
    """One program per island. Its spread is its size over its effective size."""
    island, inputs = tl.program_id(0), (parts, blocks, log_weights, size, betas, has_mirrors, noise)
    peak, done = tl.full((), -INF, parts.dtype.element_ty), 0
    while done < size:
        peak = tl.maximum(peak, tl.max(_cooled(inputs, done + tl.arange(0, MEMBERS), BLOCKS)[0]))
        done += MEMBERS
    total, done = tl.full((), 0, parts.dtype.element_ty), 0
    squares = total
    while done < size:
        member = done + tl.arange(0, MEMBERS)
        logs, sign = _cooled(inputs, member, BLOCKS)
        weights, particle = tl.exp(logs - peak), island * size + member
        tl.store(weighed + particle, logs, member < size)
        tl.store(signs + particle, sign, member < size)
        tl.store(cumulative + particle, total + tl.cumsum(weights, 0), member < size)
        total += tl.sum(weights)
        squares += tl.sum(weights * weights)
        done += MEMBERS
    tl.store(spreads + island, size * squares / (total * total))
    tl.store(means + island, peak + tl.log(total / size))


@kernel
def resample(
    spins: tl.tensor, out: tl.tensor, log_weights: tl.tensor, nodes: tl.tensor, count: tl.tensor,
    size: tl.tensor, weighed: tl.tensor, signs: tl.tensor, cumulative: tl.tensor,
    spreads: tl.tensor, means: tl.tensor, noise: tl.tensor, threshold: tl.tensor,
    NODES: tl.constexpr, PARTICLES: tl.constexpr,
) -> None:  # fmt: skip
    """Copy each particle from its parent, found by bisection in the cumulative weights."""
    block, node, particle = spin_tile(count, NODES, PARTICLES)
    island, is_particle = particle // size, particle < count
    is_resampled = tl.load(spreads + island, is_particle, other=0.0) > threshold
    low = island * size
    high, left = low + size - 1, size - 1
    point = (particle - low + tl.load(noise + island, is_resampled, other=0.0)) / size
    point *= tl.load(cumulative + high, is_resampled, other=0.0)
    while left > 0:
        middle = (low + high) >> 1
        is_later = (tl.load(cumulative + middle, is_resampled, other=0.0) <= point) & (low < high)
        low, high = tl.where(is_later, middle + 1, low), tl.where(is_later, high, middle)
        left >>= 1
    parent, mask = tl.where(is_resampled, low, particle), is_particle & (node < nodes)
    row, sign = node.to(tl.int64) * count, tl.load(signs + parent, is_particle, other=0.0)
    tl.store(out + row + particle, sign * tl.load(spins + row + parent, mask, other=0.0), mask)
    if block == 0:
        mean = tl.load(means + island, is_particle, other=0.0)
        relative = tl.load(weighed + particle, is_particle, other=0.0) - mean
        tl.store(log_weights + particle, tl.where(is_resampled, 0.0, relative), is_particle)
