"""The guard's cases for sweeps: small models, of several programs, that take every run-time branch.

The right answers are those of the "torch" back end, in float64 on the CPU.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfbp.graph.couplings import Coupling, WeightedTables, plain_coupling
from torchfbp.graph.layouts import EdgeLayout, LatticeLayout, Layout
from torchfbp.kernels.eager.recomputed import RecomputedSweeps
from torchfbp.kernels.eager.stacked import StackedLatticeSweeps
from torchfbp.kernels.iterations import FusedAdjoint, FusedIteration
from torchfbp.kernels.sweeps import Request, Sweeps
from torchfbp.kernels.triton import guard
from torchfbp.kernels.triton.edge_sweeps import TritonEdgeSweeps
from torchfbp.kernels.triton.edge_tiles import MIN_CHUNKS_PER_PIECE
from torchfbp.kernels.triton.lattice_sweeps import TritonLatticeSweeps
from torchfbp.kernels.triton.variants import Variant
from torchfbp.messages.adjoint import AdjointEquations, AdjointIteration
from torchfbp.messages.equations import MessageEquations

_DAMPING = 0.25
_CPU = torch.device("cpu")


def try_sweeps(variant: Variant, device: torch.device) -> None:
    """Raise unless the variant's kernels agree with torch, forward and backward."""
    kind = TritonLatticeSweeps if variant.on_lattice else TritonEdgeSweeps
    for equations, is_varied in _models(variant):
        moved = _moved(equations, device, variant.dtype)
        own = kind(Request(moved, "triton"), variant)
        own.max_table_sums = 2  # so that programs take several tiles
        plain = RecomputedSweeps(Request(equations, "torch"))
        found, expected = (_answers(each, _DAMPING * is_varied) for each in (own, plain))
        if variant.on_lattice and equations.coupling.has_signs and not is_varied:
            found |= _by_colour(kind(Request(moved, "triton", colours=2), variant))
            expected |= _by_colour(StackedLatticeSweeps(Request(equations, "torch", colours=2)))
        guard.compare(found, expected, variant.dtype)


def _random(*shape: int, seed: int = 0) -> Tensor:
    """Uniform on (−1, 1), and apart from the caller's random state."""
    return torch.from_numpy(np.random.default_rng([seed, *shape]).uniform(-1, 1, shape))


def _gradient(like: Tensor) -> Tensor:
    """That of a loss which ignores a constant added to all states."""
    grad = _random(*like.shape, seed=1)
    return (grad if len(grad) == 1 else grad - grad.mean(0)).to(like)


def _layout(variant: Variant) -> tuple[Layout, Tensor]:
    """The layout, and for each edge a size of coupling that saturates no node."""
    lanes = variant.tile.lanes
    if variant.on_lattice:
        lattice = LatticeLayout(2, max(3, lanes // 12), 5, _CPU)
        return lattice, torch.ones(lattice.num_edges, dtype=torch.float64, device=_CPU)
    # A split hub, a whole one, and nodes that take each share of a tile. The last node is alone.
    shares = [(lanes >> level) - level % 2 for level in range(lanes.bit_length() - 1)]
    degrees = np.array([MIN_CHUNKS_PER_PIECE * lanes + 3, lanes + 1, *np.repeat(shares, 2)[1:]])
    centres = np.repeat(np.arange(len(degrees)), degrees)
    pairs = np.stack([centres, len(degrees) + np.arange(len(centres)) % degrees[0]])
    ends = torch.from_numpy(np.where(np.arange(len(centres)) % 3 == 0, pairs[::-1], pairs))
    component = ends.new_zeros(len(degrees) + degrees[0] + 1)
    layout = EdgeLayout(ends, component, ends.new_zeros(len(centres)), 1)
    return layout, torch.from_numpy(degrees[centres] ** -0.5)


def _models(variant: Variant) -> Iterator[tuple[MessageEquations, bool]]:
    """One with evidence and all values per edge; one with fewer states and shared values."""
    layout, sizes = _layout(variant)
    edges = layout.num_edges
    for is_varied in True, False:
        states = variant.states if is_varied else variant.states // 2 + 1
        field = _random(states, layout.num_nodes)
        if is_varied:
            field[0, 3::7] = -math.inf
        weight = 0.8 + 0.2 * (_random(edges, seed=2) if is_varied else _random(1)[0])
        values = sizes * _random(edges) if is_varied else sizes.min()
        coupling: Coupling
        if variant.rule == "tables per edge":
            coupling = plain_coupling(values * _random(states, states, edges), field)
        elif variant.rule != "shared tables":
            coupling = plain_coupling(values, field)
        elif is_varied:
            coupling = WeightedTables(
                sizes * _random(2, edges), states, _random(2, states, states), None
            )
        else:
            coupling = plain_coupling(values * _random(states, states, 1), field)
        if "tables" in variant.rule and variant.on_lattice and not is_varied:
            coupling.values[0, 1] = -math.inf
        yield MessageEquations(layout, field, coupling, weight), is_varied


def _moved(
    equations: MessageEquations, device: torch.device, dtype: torch.dtype
) -> MessageEquations:
    own = equations.layout
    moved = equations.with_parameters(*(each.to(device, dtype) for each in equations.parameters))
    moved.layout = replace(own, device=device) if isinstance(own, LatticeLayout) else own.to(device)
    return moved


def _answers(sweeps: Sweeps, damping: float) -> dict[str, Tensor]:
    equations, everything = sweeps.equations, [True] * len(sweeps.equations.parameters)
    states = [sweeps.load(0.0)]
    for _ in range(2):
        states.append(sweeps.damped_sweep(states[-1], None, damping))
    messages, fields = sweeps.messages(states[-1]), sweeps.fields(states[-1])
    sums = sweeps.new_gradient_sums(everything)
    cotangents = sweeps.vjp_fields(states[-1], _gradient(fields), sums)
    for state in states[1::-1]:
        cotangents = sweeps.damped_vjp(sweeps.linearised(state), cotangents, sums, None, damping)
    names = "the field's", "the coupling's", "r's", "μ's"
    gradients: Any = zip(names, sweeps.gradients(sums, everything))
    adjoint = AdjointEquations(equations, lambda: messages, _gradient(messages), False)
    start = (adjoint, adjoint.grad, damping)
    solving = (
        FusedAdjoint(sweeps, states[-1], *start) if sweeps.has_adjoint else AdjointIteration(*start)
    )
    return {
        "the messages": messages,
        "the fields": fields,
        "the residual": sweeps.change(states[2], states[1]),
        "the adjoint": solving.run(1).messages(),
        **{f"{name} gradient": gradient for name, gradient in gradients},
    }


def _by_colour(sweeps: Sweeps) -> dict[str, Tensor]:
    forward = FusedIteration(sweeps, 0.0, 0.0)
    forward.advance(2)
    grad = _gradient(sweeps.equations.field)
    adjoint = AdjointEquations(sweeps.equations, forward.messages, grad, True)
    backward = FusedAdjoint(sweeps, forward.state, adjoint, 0.0, 0.0)
    backward.advance(2)
    return {"the messages by colour": forward.messages(), "their adjoint": backward.messages()}
