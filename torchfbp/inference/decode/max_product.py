"""A quick likely assignment on the model's device, by max-product and then single flips.

    u_{a→b}(y) = max_x [κ_ab(x, y) + c_{a→b}(x)]

is the update of `messages/` with maxima for sums. It is exact on a tree, and gives no bound
elsewhere. Mean field starts from it; `decode.py` finds far better ones.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchfbp._core.tensors import to_device
from torchfbp.graph.model import Model
from torchfbp.inference.decode.pairwise.host_model import HostModel
from torchfbp.messages.equations import MessageEquations, largest_change
from torchfbp.messages.iteration import damp
from torchfbp.solver.converge import SAFE_DAMPING

_TIE_BREAK = 1e-7  # far above float64's rounding, and far below any difference that matters
_SETTLED = 1e-4 * _TIE_BREAK  # the messages must have carried the tie-breaking too
_DECODE_EVERY = 5  # scoring costs about a sweep
_LEAST_GAIN = 1e-9  # so that rounding cannot flip a node back and forth


def best_assignment(model: Model, sweeps: int) -> Tensor:
    """The best of the assignments that the sweeps suggest, improved by single flips."""
    layout, field = model.topology.layout, model.field
    # Tied max-marginals could pick the halves of two different optima.
    noise = torch.rand(field.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    noisy = replace(model, field=field + _TIE_BREAK * noise.to(field))
    tilted = MessageEquations.of(noisy, field.new_ones(()))
    rule, messages = tilted.rule, tilted.zero_messages()
    best = _feasible(model)
    score = model.score(best)
    # Damping would only slow a forest down, and it needs as many sweeps as it is deep.
    forest = layout.num_edges == layout.num_nodes - layout.num_components
    for sweep in range(1, (max(sweeps, layout.num_nodes) if forest else sweeps) + 1):
        updated = rule.send_max(tilted.cavities(messages)).flip(1)
        settled = bool((largest_change(layout, updated, messages) < _SETTLED).all())
        messages = damp(updated, messages, 0.0 if forest else SAFE_DAMPING)
        if settled or sweep % _DECODE_EVERY == 0 or sweep >= sweeps:
            states = rule.log_beliefs(tilted.fields(messages)).argmax(0)
            new_score = model.score(states)
            best = torch.where(layout.on_nodes(new_score > score), states, best)
            score = torch.maximum(score, new_score)
        if settled:
            break
    return _climb(model, best)


def _feasible(model: Model) -> Tensor:
    if not model.forbids_pairs():
        return model.log_potentials().argmax(0)
    on_host = HostModel.of(model.topology.layout, model.field, model.coupling, model.compatibility)
    return to_device(on_host.feasible_states(), model.field)


def _climb(model: Model, states: Tensor) -> Tensor:
    """Iterated conditional modes (Besag, 1986), a colour class at a time."""
    layout, potentials, tables = model.topology.layout, model.log_potentials(), model.log_tables()
    edges, classes = torch.arange(layout.num_edges, device=states.device), model.colour_classes()
    while True:
        before = states
        for members in classes:
            first, second = states[layout.ends]
            pulls = torch.stack([tables[:, second, edges], tables[first, :, edges].T], 1)
            local = potentials + layout.collect(pulls)
            gains = local.amax(0) > local.gather(0, states[None])[0] + _LEAST_GAIN
            states = torch.where(members & gains, local.argmax(0), states)
        if torch.equal(states, before):
            return states
