"""The paper's estimator: importance sampling from the product of the beliefs.

    Z = E_{x ~ Π B_a} [exp score(x) / Π_a B_a(x_a)]

Each term is Z^(λ) times the ratio in the paper's "Fractional Re-Parametrization for Exact
Inference". Past about a hundred nodes a few terms carry the sum, so most of this file looks for
signs of that.
"""

import math

import torch
from torch import Tensor

from torchfbp.graph.model import Model
from torchfbp.graph.potentials import state_totals
from torchfbp.inference.random_draws import draw_states, uniform
from torchfbp.inference.sampling.guided import Guided
from torchfbp.inference.sampling.particles import particles_for
from torchfbp.inference.sampling.sampled import KEPT_SAMPLES, Sampled

DEFAULT_SAMPLES = 10_000  # an error of 0.01 per unit of the weights' relative spread
_CHUNK_ENTRIES, _SMALLEST_CHUNK = 1 << 21, 16  # memory stays flat in the number of samples
_MIN_ESS = 100  # below it the mean is too skewed for a standard error to describe
_MIN_ESS_OF_SQUARES = 4  # the standard error rests on the squared weights
_NEGLIGIBLE = 1e-6  # of Z: the rounding that every estimate allows for
_ERRORS_MISSED = 2  # standard errors' worth of weight that may go undrawn without a warning
_PROBING_SWEEPS = 16  # enough to leave the drawn states, and cheap beside the draws
_PROBING_EFFORT, _PROBES = 0.05, 4096
_FLOAT32_MARGIN = 0.01  # of a log-weight that is computed again by the particles
_MAX_RELABELLINGS = 32  # each costs a scoring of the samples


def importance(
    model: Model, log_beliefs: Tensor, num_samples: int, generator: torch.Generator | None
) -> Sampled:
    """For weights w, the effective sample size is (Σ w)² / Σ w², and the error² 1/ess − 1/S."""
    layout, num_states = model.layout, len(log_beliefs)
    chunk = max(_SMALLEST_CHUNK, _CHUNK_ENTRIES // (layout.num_nodes + 2 * layout.num_edges))
    total = squares = fourths = heaviest = log_beliefs.new_full((), -math.inf)
    marginals = torch.zeros_like(log_beliefs)
    pairs = log_beliefs.new_zeros(model.log_tables().shape)
    samples = log_beliefs.new_zeros(layout.num_nodes, KEPT_SAMPLES, dtype=torch.long)
    for done in range(0, num_samples, chunk):
        states = draw_states(log_beliefs.exp(), min(chunk, num_samples - done), generator)
        log_weights = model.sample_scores(states) - log_beliefs.T.gather(1, states).sum(0)
        if done == 0:
            probe = states[:, :KEPT_SAMPLES]
        added, heaviest = log_weights.logsumexp(0), heaviest.maximum(log_weights.max())
        total, squares = total.logaddexp(added), squares.logaddexp((2 * log_weights).logsumexp(0))
        fourths = fourths.logaddexp((4 * log_weights).logsumexp(0))
        if added > -math.inf:
            fraction, weights = (added - total).exp(), (log_weights - added).exp()
            marginals = marginals.lerp(state_totals(states, weights, num_states), fraction)
            pairs = pairs.lerp(model.coupling.entry_totals(model.layout, states, weights), fraction)
            fresh = states[:, draw_states(weights[:, None], KEPT_SAMPLES, generator)[0]]
            samples = fresh.where(uniform((KEPT_SAMPLES,), weights, generator) < fraction, samples)

    log_z = float(total) - math.log(num_samples)
    if log_z == -math.inf:
        return Sampled.empty(model, "no sample met the constraints")
    ess = float((2 * total - squares).exp())
    error = math.sqrt(max(1 / ess - 1 / num_samples, 0))
    reason = None
    if ess < _MIN_ESS:
        reason = f"the effective sample size is {ess:.1f}"
    elif float((2 * squares - fourths).exp()) < _MIN_ESS_OF_SQUARES:
        reason = "a few samples carry the weight"
    elif _unseen_mass(model, log_beliefs, probe, float(total), log_z) > max(error, _NEGLIGIBLE):
        reason = "the samples miss another mode"
    else:
        missed = _heavier_mass(model, log_beliefs, samples, float(heaviest), generator)
        if missed > _ERRORS_MISSED * error:
            reason = f"states that were never drawn hold about {missed:.1%} of Z"
        error = math.hypot(error, missed)
    return Sampled(log_z, error, ess, reason, marginals, pairs, samples)


def _heavier_mass(
    model: Model,
    log_beliefs: Tensor,
    samples: Tensor,
    heaviest: float,
    generator: torch.Generator | None,
) -> float:
    """The fraction of Z at log-weights above all that were drawn, found by Gibbs sweeps.

    The estimate lacks that fraction, and the spread of the drawn weights does not show it. Among
    factors, where sweeps would freeze, guided samples take their place.
    """
    if model.has_factors:
        run = Guided(model, generator, _PROBING_EFFORT, _PROBES).first
        states, weights = run.states.flatten(1), run.log_weights.flatten().softmax(0)
        log_ratio = model.sample_scores(states) - log_beliefs.T.gather(1, states).sum(0)
        return float(weights[log_ratio > heaviest + _FLOAT32_MARGIN].nan_to_num(1.0).sum())
    particles, fraction = particles_for(model, log_beliefs, generator), 0.0
    particles.place(samples)
    for _ in range(_PROBING_SWEEPS):
        particles.cool(1.0, 1.0)  # for its global flip
        particles.sweep(1.0)
        fraction += float((particles.log_ratio() > heaviest + _FLOAT32_MARGIN).float().mean())
    return fraction / _PROBING_SWEEPS


def _unseen_mass(
    model: Model, log_beliefs: Tensor, states: Tensor, log_total: float, log_z: float
) -> float:
    """The fraction of Z found at relabelled samples that are too rare to have been drawn."""
    log_drawn, fraction = log_beliefs.T.gather(1, states).sum(0), 0.0
    for shift in range(1, min(len(log_beliefs), _MAX_RELABELLINGS)):
        moved = (states + shift) % len(log_beliefs)
        score = model.sample_scores(moved)
        log_q = log_beliefs.T.gather(1, moved).sum(0)
        heavy = score - log_q > log_total - math.log(_MIN_ESS)
        rare = heavy & (log_q < log_z - log_total)  # under one draw expected
        fraction += float((score - log_drawn - log_z)[rare].exp().sum()) / states.shape[1]
    return fraction
