"""MAP decoding by reweighted max-product."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfbp.containers import Container
from torchfbp.graph.constraints import find_assignment
from torchfbp.graph.host import HostGraph
from torchfbp.graph.model import Model
from torchfbp.passing.iteration import damp
from torchfbp.passing.system import System, residual
from torchfbp.tensors import check_count, to_numpy

_TIE_BREAK = 1e-7
_DECODE_EVERY = 5


@dataclass(frozen=True)
class Decoding(Container):
    """`assignment` [N] holds states (for Ising, 0 is spin −1).

    `score` [G] is its unnormalised log-probability, `log_offset` included.
    """

    assignment: Tensor
    score: Tensor


def decode(model: Model, weight: Tensor, sweeps: int) -> Decoding:
    check_count("sweeps", sweeps)
    precise = model.precise()
    system = System.of(precise, weight.to(precise.field))
    states = best_assignment(precise, system.weight, sweeps)
    return Decoding(states, precise.per_graph(system.score(states)).to(model.field.dtype))


def best_assignment(model: Model, weight: Tensor, sweeps: int) -> Tensor:
    """The best of the assignments that the sweeps suggest, improved by single flips."""
    system, layout = System.of(model, weight), model.topology.layout
    # Tied max-marginals could pick the halves of two different optima.
    noise = torch.rand(system.field.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    tilted = system.with_parameters(
        system.field + _TIE_BREAK * noise.to(system.field), system.coupling, weight
    )
    rule, messages = tilted.rule, tilted.zero_messages()
    best = _feasible(model)
    score = system.score(best)
    # Damping would only slow a forest down, and it needs as many sweeps as it is deep.
    forest = layout.num_edges == layout.num_nodes - layout.num_parts and bool((weight == 1).all())
    for sweep in range(1, (max(sweeps, layout.num_nodes) if forest else sweeps) + 1):
        updated = rule.send_max(tilted.cavities(messages)).flip(1)
        settled = bool((residual(layout, updated, messages) < 1e-4 * _TIE_BREAK).all())
        messages = damp(updated, messages, 0.0 if forest else 0.5)
        if settled or sweep % _DECODE_EVERY == 0 or sweep >= sweeps:
            states = rule.log_beliefs(tilted.fields(messages)).argmax(0)
            new_score = system.score(states)
            best = torch.where(layout.on_nodes(new_score > score), states, best)
            score = torch.maximum(score, new_score)
        if settled:
            break
    return _climb(model, best)


def _feasible(model: Model) -> Tensor:
    potentials = model.log_potentials()
    if bool((model.coupling > -math.inf).all()):
        return potentials.argmax(0)
    allowed = to_numpy(model.log_tables().permute(2, 0, 1) > -math.inf)
    found = find_assignment(to_numpy(potentials.T), to_numpy(model.topology.layout.ends), allowed)
    return potentials.argmax(0) if found is None else torch.tensor(found, device=potentials.device)


def colour_classes(model: Model) -> list[Tensor]:
    """Masks [N] of nodes that share no edge."""
    layout = model.topology.layout
    colours = HostGraph(to_numpy(layout.ends), layout.num_nodes).colour()
    on_device = torch.tensor(colours, device=layout.ends.device)
    return [on_device == colour for colour in range(colours.max(initial=-1) + 1)]


def _climb(model: Model, states: Tensor) -> Tensor:
    layout, potentials, tables = model.topology.layout, model.log_potentials(), model.log_tables()
    edges, classes = torch.arange(layout.num_edges, device=states.device), colour_classes(model)
    while True:
        before = states
        for members in classes:
            first, second = states[layout.ends]
            pulls = torch.stack([tables[:, second, edges], tables[first, :, edges].T], 1)
            local = potentials + layout.collect(pulls)
            gains = local.amax(0) > local.gather(0, states[None])[0] + 1e-9
            states = torch.where(members & gains, local.argmax(0), states)
        if torch.equal(states, before):
            return states
