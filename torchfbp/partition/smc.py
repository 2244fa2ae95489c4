"""Sequential Monte Carlo from a product of beliefs to the model.

A pilot run places the temperatures. Independent islands then follow that fixed schedule, so each
gives an unbiased estimate of Z, and their spread gives the error. While the error is large, the
islands run again with more work.

Annealing can lose a mode without a trace in that spread. So it starts from two products: the
beliefs at λ = 0, which commit to no mode, and softened ones at λ = 1, which sit on the best.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchfbp.graph.model import Model
from torchfbp.graph.topology import prepare
from torchfbp.partition.particles import Particles, particles_for
from torchfbp.partition.sampling import (
    KEPT_SAMPLES,
    Sampled,
    draw_states,
    scores,
    uniform,
)
from torchfbp.partition.variational import log_beliefs, solve
from torchfbp.passing.logspace import log_normalise

ISLANDS = 16
# The spread of 16 runs understates the error: by Student's factor of 1.09, and because the
# weights are skewed and the rounds stop when it happens to be small. See scripts/calibration.py.
_WIDENING = 1.25
_AIMED_ERROR, _ACCEPTED_ERROR = 0.025, 0.042
_LARGEST_RELIABLE_ERROR = 0.25
_WORK = 2e9  # single-site updates, in all rounds together
_PILOT_PARTICLES = 128
_PILOT_STEP = 0.4
_MOST_PILOT_STEPS = 2000
_CLUSTERS_EVERY = 24
_SOFTENING = 0.4
_MOST_ENTRIES = 1 << 24


@dataclass
class _Islands:
    log_weights: Tensor  # [islands, size]; each row's weights sum to its estimate of Z
    states: Tensor  # [N, islands, size]

    @property
    def log_z(self) -> Tensor:
        return self.log_weights.logsumexp(1)

    @property
    def error(self) -> float:
        """The standard error of log mean Z, or of mean log Z if that is larger."""
        if not bool(self.log_z.isfinite().all()):
            return math.inf
        spread = max(float(self.log_z.std()), float(self.log_z.softmax(0).std()) * ISLANDS)
        # A mode as light as a few particles can be missing from every island.
        return math.hypot(_WIDENING * spread / math.sqrt(ISLANDS), 3 / self.log_weights.numel())


def anneal(
    model: Model, num_samples: int | None, generator: torch.Generator | None, effort: float
) -> Sampled:
    trw, bethe = _references(model)
    starts = [trw] if bethe is None else [trw, log_normalise(_SOFTENING * bethe)]
    populations = [particles_for(model, log_q, generator) for log_q in starts]
    left = effort * _WORK / populations[0].cost
    paths = [_pilot(particles, left / 8) for particles in populations]
    length = max(lengths[-1] for _, lengths in paths)
    # The variance of log Z is length² / sweeps if each sweep mixes perfectly.
    sweeps = min(max(2e4, 0.65 * (length / _AIMED_ERROR) ** 2), left / 12)
    forecast = None
    while True:
        size, steps = _shape(sweeps, length, num_samples, len(populations[0].base))
        runs = []
        for particles, (betas, lengths) in zip(populations, paths):
            schedule = np.interp(np.linspace(0, lengths[-1], steps + 1), lengths, betas)
            runs.append(_run(model, particles, math.ceil(size / len(starts)), schedule.tolist()))
        run = runs[0] if bethe is None else _unite(runs[0], runs[1], (bethe - trw).nan_to_num(0.0))
        left -= sweeps
        # The error of 16 runs is itself noisy, so the last round's forecast has a say.
        error = run.error if forecast is None else min(run.error, math.sqrt(run.error * forecast))
        if (error <= _ACCEPTED_ERROR and run.error <= 1.5 * _ACCEPTED_ERROR) or left < 2 * sweeps:
            break
        growth = min(max((run.error / _AIMED_ERROR) ** 2 / 2.4, 2), 5 if run.error < 0.17 else 25)
        growth = left / sweeps if growth * sweeps > left / 2 else growth
        sweeps, forecast = growth * sweeps, run.error / math.sqrt(growth)

    log_z, states = float(run.log_z.logsumexp(0)) - math.log(ISLANDS), run.states.flatten(1)
    if log_z == -math.inf:
        nothing = torch.zeros_like(trw), states.new_zeros(len(states), KEPT_SAMPLES)
        return Sampled(log_z, math.inf, 0.0, "no particle met the constraints", *nothing)
    doubt = None
    if not run.error <= _LARGEST_RELIABLE_ERROR:
        doubt = f"independent runs disagree by {run.error * math.sqrt(ISLANDS):.2g} nats"
    weights = run.log_weights.flatten().softmax(0)
    chosen = draw_states(weights[:, None], KEPT_SAMPLES, generator)[0]
    ess, marginals = 1 / float(weights.square().sum()), populations[0].marginals(states, weights)
    return Sampled(log_z, run.error, ess, doubt, marginals, states[:, chosen])


def _references(model: Model) -> tuple[Tensor, Tensor | None]:
    """Log-beliefs at λ = 0, and at λ = 1 unless BP fails or the model has no preferred mode."""
    layout = model.topology.layout
    rho = prepare(layout.ends, layout.num_nodes).rho
    trw = log_beliefs(solve(model, rho, 0.0, True, tol=1e-2))
    if float(trw.max() - trw.min()) < 1e-9:
        return trw, None
    bethe = solve(model, rho, 1.0, False, tol=1e-3, max_iter=600)
    return trw, log_beliefs(bethe) if bool((bethe.residual() <= bethe.tol).all()) else None


def _unite(first: _Islands, second: _Islands, log_odds: Tensor) -> _Islands:
    """Pool two runs, apart for the states nearer the second's start and for the rest.

    Runs that agree count equally. One that lost a mode is too low there, however small its own
    spread, so the share of the higher grows with the significance of the gap.
    """
    states = torch.stack([first.states, second.states], 2)
    log_weights = torch.stack([first.log_weights, second.log_weights], 1)
    near = log_odds.T.gather(1, states.flatten(1)).sum(0).view(log_weights.shape) > 0
    weights = (log_weights - log_weights.max()).exp().nan_to_num(0.0)
    shares = torch.empty_like(weights)
    for region in (near, ~near):
        masses = (weights * region).sum(2)
        gap = masses[:, 0].mean() - masses[:, 1].mean()
        chance = 4 * masses.var(0).sum() / ISLANDS + 1e-30
        lead = gap * gap.abs() / (gap.square() + chance)
        shares = (torch.stack([1 + lead, 1 - lead]) / 2)[:, None].where(region, shares)
    return _Islands((log_weights + shares.log()).flatten(1), states.flatten(2))


def _shape(sweeps: float, length: float, particles: int | None, rows: int) -> tuple[int, int]:
    """Particles an island and steps, for about so many single-particle sweeps."""
    if particles is None:
        chosen = min(max(512, math.sqrt(sweeps)), sweeps / (8 * length + 16))
        particles = int(max(min(chosen, _MOST_ENTRIES / rows), 4 * ISLANDS))
    size = math.ceil(particles / ISLANDS)
    return size, int(min(max(sweeps / (size * ISLANDS), 8), 20_000))


def _pilot(particles: Particles, sweeps: float) -> tuple[list[float], list[float]]:
    """Temperatures β, and the thermodynamic length ∫ std(log p − log q) dβ up to each."""
    particles.draw(_PILOT_PARTICLES)
    betas, lengths = [0.0], [0.0]
    most_steps = int(min(max(sweeps / _PILOT_PARTICLES, 40), _MOST_PILOT_STEPS))
    while betas[-1] < 1:
        # The floor keeps some steps where the particles happen to agree.
        spread = max(float(particles.log_ratio().std()), 1.0)
        least = (1 - betas[-1]) / (most_steps + 1 - len(betas))
        step = min(_PILOT_STEP / spread, 0.05, 1 - betas[-1])
        step = max(step, least if len(betas) > most_steps // 2 else 0)
        betas.append(1.0 if betas[-1] + step > 1 - 1e-12 else betas[-1] + step)
        lengths.append(lengths[-1] + step * spread)
        weights = particles.cool(betas[-2], betas[-1]).softmax(0)
        particles.keep(_resample(weights[None], particles.generator)[0])
        _move(particles, betas[-1], len(betas))
    return betas, lengths


def _move(particles: Particles, beta: float, step: int) -> None:
    particles.sweep(beta)
    if step % _CLUSTERS_EVERY == 0:
        particles.flip_clusters(beta)


def _run(model: Model, particles: Particles, size: int, betas: list[float]) -> _Islands:
    particles.draw(ISLANDS * size)
    log_weights = particles.log_q.new_zeros(ISLANDS, size)
    first = size * torch.arange(ISLANDS, device=log_weights.device)[:, None]
    for step, (before, beta) in enumerate(pairwise(betas), 1):
        log_weights += particles.cool(before, beta).view(ISLANDS, size)
        weights = log_weights.softmax(1)
        if size * float(weights.square().sum(1).mean()) > 1.5:
            particles.keep((_resample(weights, particles.generator) + first).flatten())
            log_weights[:] = log_weights.logsumexp(1, keepdim=True) - math.log(size)
        _move(particles, beta, step)
    states = particles.states()
    if not bool(model.coupling.isfinite().all()):
        allowed = torch.cat([scores(model, chunk) > -math.inf for chunk in states.split(size, 1)])
        log_weights.masked_fill_(~allowed.view(ISLANDS, size), -math.inf)
    return _Islands(log_weights - math.log(size), states.unflatten(1, (ISLANDS, size)))


def _resample(weights: Tensor, generator: torch.Generator | None) -> Tensor:
    """Systematic resampling within each row."""
    rows, size = weights.shape
    points = torch.arange(size, device=weights.device) + uniform((rows, 1), weights, generator)
    return torch.searchsorted(weights.cumsum(1), points / size).clamp_(max=size - 1)
