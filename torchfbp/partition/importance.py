"""The paper's estimator: importance sampling from the product of the beliefs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfbp.graph.model import Model

DEFAULT_SAMPLES = 10_000
KEPT_SAMPLES = 1024
_CHUNK_ENTRIES = 1 << 21
_LEAST_ESS = 100
_LEAST_ESS_OF_SQUARES = 4  # the standard error rests on the squared weights


@dataclass
class Sampled:
    """One graph's estimate, without its `log_offset`. `doubt` says why it is unreliable."""

    log_z: float
    std_error: float
    ess: float
    doubt: str | None
    marginals: Tensor  # [K, N]
    samples: Tensor  # [N, S]


def draw_states(probabilities: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """[N, count] from independent distributions [K, N]."""
    edges = probabilities.T.cumsum(1)
    noise = uniform((len(edges), count), edges, generator) * edges[:, -1:]
    return torch.searchsorted(edges.contiguous(), noise, right=True).clamp_(max=edges.shape[1] - 1)


def uniform(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    device = like.device if generator is None else generator.device
    return torch.rand(shape, dtype=like.dtype, device=device, generator=generator).to(like.device)


def scores(model: Model, states: Tensor) -> Tensor:
    """The unnormalised log-probabilities of assignments [N, S]."""
    potentials, tables = model.log_potentials().T, model.log_tables().flatten(0, 1).T
    first, second = states[model.topology.layout.ends]
    pairs = first.mul_(potentials.shape[1]).add_(second)
    return potentials.gather(1, states).sum(0) + tables.gather(1, pairs).sum(0)


def _count_states(states: Tensor, weights: Tensor, num_states: int) -> Tensor:
    """The total weight [K, N] of the assignments [N, S] that have each state at each node."""
    totals = weights.new_zeros(len(states), num_states)
    return totals.scatter_add_(1, states, weights.expand_as(states)).T


def importance(
    model: Model, log_beliefs: Tensor, num_samples: int, generator: torch.Generator | None
) -> Sampled:
    """The mean of exp(score(x)) / Π B_a(x_a), whose terms are Z^(λ) times the paper's ratio."""
    layout, num_states = model.topology.layout, len(log_beliefs)
    chunk = max(16, _CHUNK_ENTRIES // (layout.num_nodes + 2 * layout.num_edges))
    total = squares = fourths = log_beliefs.new_full((), -math.inf)
    marginals = torch.zeros_like(log_beliefs)
    samples = log_beliefs.new_zeros(layout.num_nodes, KEPT_SAMPLES, dtype=torch.long)
    for done in range(0, num_samples, chunk):
        states = draw_states(log_beliefs.exp(), min(chunk, num_samples - done), generator)
        log_weights = scores(model, states) - log_beliefs.T.gather(1, states).sum(0)
        if done == 0:
            probe = states[:, :KEPT_SAMPLES]
        added = log_weights.logsumexp(0)
        total, squares = total.logaddexp(added), squares.logaddexp((2 * log_weights).logsumexp(0))
        fourths = fourths.logaddexp((4 * log_weights).logsumexp(0))
        if added > -math.inf:
            share, weights = (added - total).exp(), (log_weights - added).exp()
            marginals = marginals.lerp(_count_states(states, weights, num_states), share)
            fresh = states[:, draw_states(weights[:, None], KEPT_SAMPLES, generator)[0]]
            samples = fresh.where(uniform((KEPT_SAMPLES,), weights, generator) < share, samples)

    log_z = float(total) - math.log(num_samples)
    if log_z == -math.inf:
        return Sampled(log_z, math.inf, 0.0, "no sample met the constraints", marginals, samples)
    ess = float((2 * total - squares).exp())
    error = math.sqrt(max(1 / ess - 1 / num_samples, 0))
    doubt = None
    if ess < _LEAST_ESS:
        doubt = f"the effective sample size is {ess:.1f}"
    elif float((2 * squares - fourths).exp()) < _LEAST_ESS_OF_SQUARES:
        doubt = "a few samples carry the weight"
    elif _unseen_share(model, log_beliefs, probe, float(total), log_z) > max(error, 1e-6):
        doubt = "the samples miss another mode"
    return Sampled(log_z, error, ess, doubt, marginals, samples)


def _unseen_share(
    model: Model, log_beliefs: Tensor, states: Tensor, log_total: float, log_z: float
) -> float:
    """The share of Z found at relabelled samples that are too rare to have been drawn."""
    log_drawn, share = log_beliefs.T.gather(1, states).sum(0), 0.0
    for shift in range(1, min(len(log_beliefs), 32)):
        moved = (states + shift) % len(log_beliefs)
        score = scores(model, moved)
        log_chance = log_beliefs.T.gather(1, moved).sum(0)
        heavy = score - log_chance > log_total - math.log(_LEAST_ESS)
        rare = heavy & (log_chance < log_z - log_total)  # under one draw expected
        share += float((score - log_drawn - log_z)[rare].exp().sum()) / states.shape[1]
    return share
