"""The Gibbs sweep of `inference/sampling/particles.py`, for spins.

A launch may not read what it has stored, so a large colour class needs one of its own. Small
classes share a launch, in which a program holds their spins in registers and redraws them in turn.
So a lattice takes two launches, and a graph of at most `NODES` nodes takes one, however dense.
"""

from itertools import pairwise

import numpy as np
import triton
import triton.language as tl
from torch import Tensor

from torchfbp.kernels.spin_system import SpinSystem
from torchfbp.kernels.triton.launching import kernel, launch, upload

NODES, PARTICLES, WARPS = 128, 16, 8  # the tile


class GibbsSweeps:
    def __init__(self, system: SpinSystem) -> None:
        matrix, like = system.matrix, system.base
        self.runs = _runs(system.colours)
        blocks = [matrix[a:b, a:b].toarray().ravel() for a, b, in_turn in self.runs if in_turn]
        reals = np.append(matrix.data, 0.0), np.concatenate([*blocks, [0.0]])  # never empty
        couplings, self.blocks = (upload(each, like.device).to(like.dtype) for each in reals)
        indices = matrix.indptr.astype(np.int32), np.append(matrix.indices, 0).astype(np.int32)
        self.graph = *(upload(each, like.device) for each in indices), couplings
        self.fields = system.base.contiguous(), system.linear.contiguous()

    def __call__(self, spins: Tensor, beta: float, noise: Tensor) -> None:
        self.sweep(spins, spins.new_full((1,), beta), noise.contiguous())

    def sweep(self, spins: Tensor, beta: Tensor, noise: Tensor) -> None:
        """Redraw the contiguous `spins` at beta[0]. A spin is up if its chance exceeds `noise`."""
        count, block = spins.shape[1], 0
        for first, last, in_turn in self.runs:
            programs = -(-(last - first) // NODES) * -(-count // PARTICLES)
            run = first, last, int(in_turn), self.blocks, block
            arguments = spins, noise, count, beta, *self.fields, *self.graph, *run
            launch(redraw, programs, *arguments, NODES, PARTICLES, warps=WARPS)
            block += in_turn * (last - first) ** 2


def _runs(colours: list[int]) -> list[tuple[int, int, bool]]:
    """For each launch: its first node, the end, and whether it has several colours."""
    runs: list[tuple[int, int, bool]] = []
    for first, last in pairwise(colours):
        if runs and last - runs[-1][0] <= NODES:
            runs[-1] = runs[-1][0], last, True
        else:
            runs.append((first, last, False))
    return runs


@triton.jit
def spin_tile(count: tl.tensor, NODES: tl.constexpr, PARTICLES: tl.constexpr) -> tuple:
    """This program's block of nodes, its nodes [NODES, 1] and its particles [1, PARTICLES]."""
    across = tl.cdiv(count, PARTICLES)
    block = tl.program_id(0) // across
    particle = (tl.program_id(0) - block * across) * PARTICLES + tl.arange(0, PARTICLES)[None, :]
    return block, block * NODES + tl.arange(0, NODES)[:, None], particle


@triton.jit
def neighbour_sums(
    spins: tl.tensor,
    count: tl.tensor,
    graph: tl.tuple,
    node: tl.tensor,
    is_node: tl.tensor,
    particle: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
) -> tl.tensor:
    """Σ_b W_ab s_b over the neighbours b outside [first, last)."""
    starts, neighbours, couplings = graph
    start = tl.load(starts + node, is_node, other=0)
    degree = tl.load(starts + node + 1, is_node, other=0) - start
    total = tl.full((node.shape[0], particle.shape[1]), 0, spins.dtype.element_ty)
    done, most = 0, tl.max(degree)
    while done < most:
        other = tl.load(neighbours + start + done, done < degree, other=0)
        counts = (done < degree) & ((other < first) | (other >= last))
        row = spins + other.to(tl.int64) * count  # so that no offset can pass 2³¹
        spin = tl.load(row + particle, counts & (particle < count), other=0.0)
        total += tl.load(couplings + start + done, counts, other=0.0) * spin
        done += 1
    return total


@triton.jit
def log_odds(uniform: tl.tensor) -> tl.tensor:
    return tl.log(uniform / (1 - uniform))


@kernel
def redraw(
    spins: tl.tensor, noise: tl.tensor, count: tl.tensor, beta_at: tl.tensor, base: tl.tensor,
    linear: tl.tensor, starts: tl.tensor, neighbours: tl.tensor, couplings: tl.tensor,
    first: tl.tensor, last: tl.tensor, in_turn: tl.tensor, blocks: tl.tensor, block: tl.tensor,
    NODES: tl.constexpr, PARTICLES: tl.constexpr,
) -> None:  # fmt: skip
    """Redraw the nodes [first, last). In turn, their own couplings are dense, at `block`."""
    _block, local, particle = spin_tile(count, NODES, PARTICLES)
    node, beta, graph = first + local, tl.load(beta_at), (starts, neighbours, couplings)
    is_node = node < last
    offsets, mask = node.to(tl.int64) * count + particle, is_node & (particle < count)
    outside = neighbour_sums(spins, count, graph, node, is_node, particle, first, last)
    own = tl.load(linear + node, is_node, other=0.0)
    field = tl.load(base + node, is_node, other=0.0) + beta * (own + outside)
    margin = field - 0.5 * log_odds(tl.load(noise + offsets, mask, other=0.5))
    if in_turn != 0:
        state, turn = tl.load(spins + offsets, mask, other=0.0), 0
        while turn < last - first:
            row = tl.load(blocks + block + turn * (last - first) + local, is_node, other=0.0)
            terms = tl.where(local == turn, margin, beta * row * state)
            drawn = tl.where(tl.sum(terms, 0, keep_dims=True) > 0, 1.0, -1.0)
            state = tl.where(local == turn, drawn.to(state.dtype), state)
            turn += 1
    else:
        state = tl.where(margin > 0, 1.0, -1.0).to(margin.dtype)
    tl.store(spins + offsets, state, mask)
