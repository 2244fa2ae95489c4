"""Initial messages for the solver, and a test of whether one start is enough.

Without fields, zero messages are a fixed point at any coupling, and past the critical one a saddle.
The other starts break that symmetry, or follow the one fixed point at λ = 0 up to the wanted λ.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.tensors import to_device, to_numpy
from torchfbp.graph.couplings import Coupling
from torchfbp.graph.host.host_graph import on_host
from torchfbp.graph.layouts import LatticeLayout
from torchfbp.graph.potentials import as_log_potentials
from torchfbp.kernels.choice import accelerated, alternates, fastest_iterations
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Start
from torchfbp.messages.logspace import finite_or_zero
from torchfbp.solver.converge import SAFE_DAMPING

_POLARISATION = 20.0  # a log-weight that holds a node in its state, and is still finite
_NO_PREFERENCE = 1e-3  # far above what converged sweeps leave of a field that should be 0
# Fractions of the way from λ = 0. A start need only land in the right basin: few sweeps suffice.
_CONTINUATION, _CONTINUATION_SWEEPS = (0.0, 0.25, 0.5, 0.75), 12
CONTINUATION_COST = len(_CONTINUATION) * _CONTINUATION_SWEEPS


def has_one_fixed_point(equations: MessageEquations) -> Tensor:
    """Whether the sweep provably contracts, for each component (after Mooij and Kappen, 2007).

    A cavity depends on each incoming message by r, and on the reverse one by r − 1. So it is
    enough that Σ_{c ≠ b} r_ac s_ac + |1 − r_ab| s_ab < 1 on every edge, for the strengths s.
    """
    weight, layout = equations.weight, equations.layout
    slope = equations.rule.strength().reshape(-1)
    if slope.numel() == weight.numel() == 1 and isinstance(layout, LatticeLayout):
        return (slope * (3 * weight + (1 - weight).abs()) < 1).expand(layout.num_components)
    weighted = slope * weight
    totals = layout.collect(weighted.expand(1, layout.num_ends, layout.num_edges))
    gains = layout.spread(totals).amax((0, 1)).add_((slope - weighted).abs_()).sub_(weighted)
    return layout.max_edges(gains) < 1


def is_symmetric(equations: MessageEquations, fields: Tensor) -> Tensor:
    """For each component, whether none of its nodes prefers a state."""
    bias = fields[0].abs() if equations.is_ising else fields.amax(0) - fields.amin(0)
    return equations.layout.max_nodes(bias) < _NO_PREFERENCE


def polarised_starts(equations: MessageEquations) -> Iterator[Start]:
    """Messages from nodes held at two assignments that the couplings favour.

    For a ferromagnet these are all-plus and all-minus.
    """
    rule, layout = equations.rule, equations.layout
    span = rule.kappa_range() if equations.coupling.has_signs else None
    attractive = span is not None and span[0] >= 0
    if equations.is_ising and span is not None and attractive and span[1] <= _POLARISATION:
        yield from (1.0, -1.0)
        return
    potentials = as_log_potentials(equations.field)
    states = torch.arange(len(potentials), device=potentials.device)[:, None]
    assignments = states.expand_as(potentials) if attractive else follow_couplings(equations)
    gains = potentials.gather(0, assignments).clamp(min=-_POLARISATION)
    ranking = torch.stack([layout.sum_nodes(gain) for gain in gains], 1).argsort(
        dim=1, descending=True, stable=True
    )
    for root_state in ranking.T[:2]:
        assignment = assignments.gather(0, layout.on_nodes(root_state)[None])
        held = _POLARISATION * (states == assignment).to(potentials.dtype)
        yield finite_or_zero(equations.send(layout.spread(rule.from_states(held))))


def follow_couplings(equations: MessageEquations) -> Tensor:
    """Each node's state [K, N], as the strongest edges favour it when its root has state k."""
    layout, rules = equations.rule.pairs_alone(equations.layout)
    like, num_states = layout.ends, equations.rule.num_states
    strengths = [rule.strength().reshape(-1).expand(count) for rule, count in rules]
    graph, strength = on_host(layout), torch.cat([equations.field.new_zeros(0), *strengths])
    forest = np.sort(graph.heaviest_forest(to_numpy(strength)))
    parent, edges = to_device(graph.root_forest(forest)[1], like), to_device(forest, like)

    favoured, done = [like.new_zeros(2, num_states, 0)], 0
    for rule, count in rules:
        if len(own := forest[(done <= forest) & (forest < done + count)] - done):
            favoured.append(_favoured_states(rule.coupling.take(to_device(own, like)), len(own)))
        done += count
    after_first, after_second = torch.cat(favoured, 2)
    states = torch.arange(num_states, device=like.device)[:, None]
    first, second = layout.ends[:, edges]
    downward = parent[second] == first
    follow, child = states.repeat(1, layout.num_nodes), torch.where(downward, second, first)
    # An edge without any interaction, as in a grid's padding, passes the state on unchanged.
    uncoupled = strength[edges] == 0
    follow[:, child] = torch.where(
        uncoupled, states, torch.where(downward, after_first, after_second)
    )
    while not torch.equal(parent[parent], parent):  # pointer jumping composes the maps
        follow, parent = follow.gather(0, follow[:, parent]), parent[parent]
    return follow


def _favoured_states(coupling: Coupling, num_edges: int) -> Tensor:
    """The best state of each edge's second end given the first, and the reverse: [2, K, E]."""
    tables, table = coupling.distinct_tables()
    # Only the interaction counts, not what a table adds to either node alone.
    finite = finite_or_zero(tables)
    tables = tables - finite.mean(0, keepdim=True) - finite.mean(1, keepdim=True)
    favoured = torch.stack([tables.argmax(1), tables.argmax(0)])
    return favoured[..., to_device(table, favoured)].expand(-1, -1, num_edges)


def continued_start(equations: MessageEquations, rho: Tensor, compile: bool) -> Start:
    """Messages found by continuation from the weights `rho` towards those of the equations."""
    start: Start = 0.0
    for fraction in _CONTINUATION:
        stage = accelerated(equations.at_weight(rho + fraction * (equations.weight - rho)))
        damping = 0.0 if alternates(stage) else SAFE_DAMPING
        iteration = fastest_iterations(stage, compile)(start, damping)
        iteration.advance(_CONTINUATION_SWEEPS)
        start = iteration.messages()
    return start
