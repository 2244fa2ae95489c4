"""What the estimators share: drawing and scoring assignments, and their result."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfbp.graph.factors.model import FactorModel
from torchfbp.graph.model import Model
from torchfbp.graph.potentials import count_states

KEPT_SAMPLES = 1024  # returned to the caller, whatever number was drawn
_CHUNK_LINKS = 1 << 19  # times assignments, so that they stay in the cache


@dataclass
class Sampled:
    """One graph's estimate, without its `log_offset`. `doubt` says why it is unreliable."""

    log_z: float
    std_error: float
    ess: float
    doubt: str | None
    marginals: Tensor  # [K, N]
    pairs: Tensor  # in the shape of `Model.log_tables`
    samples: Tensor  # [N, S]
    marginal_error: float = math.nan  # where it is measured

    @classmethod
    def of_nothing(cls, model: Model, doubt: str) -> "Sampled":
        """Where no assignment that was drawn meets the constraints."""
        marginals, pairs = map(torch.zeros_like, (model.log_potentials(), model.log_tables()))
        samples = marginals.new_zeros(marginals.shape[1], KEPT_SAMPLES, dtype=torch.long)
        return cls(-math.inf, math.inf, 0.0, doubt, marginals, pairs, samples)


def scores(model: Model, states: Tensor) -> Tensor:
    """The unnormalised log-probabilities of assignments [N, S]."""
    if isinstance(model, FactorModel):
        entries = model.log_tables()[model.topology.layout.chosen_entries(states)]
        return model.field.T.gather(1, states).sum(0) + entries.sum(0)
    potentials, tables = model.log_potentials().T, model.log_tables().flatten(0, 1).T
    first, second = states[model.topology.layout.ends]
    pairs = first.mul_(potentials.shape[1]).add_(second)
    return potentials.gather(1, states).sum(0) + tables.gather(1, pairs).sum(0)


def state_totals(states: Tensor, weights: Tensor, num_states: int) -> Tensor:
    """The total weight [K, N] of the assignments [N, S] that have each state at each node."""
    totals = weights.new_zeros(len(states), num_states)
    return totals.scatter_add_(1, states, weights.expand_as(states)).T


def entry_totals(model: Model, states: Tensor, weights: Tensor) -> Tensor:
    """`state_totals` for the entries of the tables, in the shape of `Model.log_tables`."""
    if not isinstance(model, FactorModel):
        (first, second), size = states[model.topology.layout.ends], count_states(model.field)
        joint = first.mul_(size).add_(second)
        return state_totals(joint, weights, size**2).unflatten(0, (size, size))
    layout = model.topology.layout
    totals, chunk = weights.new_zeros(layout.num_entries), max(1, _CHUNK_LINKS // layout.num_edges)
    for some, own in zip(states.split(chunk, 1), weights.split(chunk)):
        entries = layout.chosen_entries(some)
        totals.scatter_add_(0, entries.flatten(), own.expand_as(entries).flatten())
    return totals
