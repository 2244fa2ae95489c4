"""How `smc.py` spends its work: temperatures, particles, and the size of each round.

Work is counted in sweeps of one particle. With temperatures evenly spaced in the thermodynamic
length L = ∫ std(log p − log q) dβ, and sweeps that mix perfectly, the error of log Z is L / √work.
The numbers here decide the cost and the size of the error, not whether the estimate is unbiased.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchfbp.inference.random_draws import resample
from torchfbp.inference.sampling.particles import Particles

ISLANDS = 16  # enough for a spread, and few enough for each to be large
# Single-site updates in all rounds: on two cores, seconds for spins and half a minute for K states.
WORK = 2e9

# Rounds are sized for the first error, and stop at the second: 0.1 nat is then 2.4 errors away.
_TARGET_ERROR, _ACCEPTED_ERROR = 0.025, 0.042
# Reaching the target itself would overshoot. With either of these, a round that goes as forecast
# reports 0.039, just inside what is accepted: 1.25 · 0.025 / √0.65, and 0.025 · √2.4.
_FIRST_FRACTION, _LATER_RELAXATION = 0.65, 2.4
_MIN_SWEEPS = 2e4  # less would save no time that a caller could notice
_FIRST_ROUNDS_IN_BUDGET = 12  # so that a first round that mixes badly leaves room for larger ones
_FORECAST_OVERRULED = 1.5  # times the accepted error: a round's own error then counts alone
# A measured error is noisy, so a round grows cautiously. But from an error of 0.17, which needs
# 19 times the work, the rounds in between would be wasted.
_MIN_GROWTH, _CAUTIOUS_GROWTH, _BOLD_GROWTH, _FAR_OFF = 2, 5, 25, 0.17

_USUAL_PARTICLES = 512  # in all islands: it keeps the products of a sweep efficient
_MIN_PER_ISLAND = 4  # below it, resampling has nothing to choose from
_MAX_ENTRIES = 1 << 24  # of the particles' states: 64 MB
# Particles are traded for steps until a step is ⅛ of a unit of length, which keeps weights even.
_STEPS_PER_LENGTH, _EXTRA_STEPS = 8, 16
_MIN_STEPS, _MAX_STEPS = 8, 20_000  # each step has a fixed cost in Python

_PILOTS_IN_BUDGET = 8  # the pilot only plans, so most of the work is left for the estimate
_PILOT_PARTICLES = 128  # they measure a spread to about 6 %
_PILOT_STEP = 0.4  # of length: 85 % of the particles stay effective
_LARGEST_BETA_STEP = 0.05  # so that no sharp transition falls inside one step
_MIN_PILOT_STEPS, _MAX_PILOT_STEPS = 40, 2000  # whatever the budget: enough to plan from
CLUSTERS_EVERY = 24  # a cluster move costs as much as many sweeps


@dataclass
class Path:
    """Temperatures β from 0 to 1, and the thermodynamic length up to each."""

    betas: list[float]
    lengths: list[float]

    @property
    def length(self) -> float:
        return self.lengths[-1]

    def temperatures(self, steps: int) -> list[float]:
        """The `steps` + 1 values of β that are evenly spaced in thermodynamic length."""
        return np.interp(np.linspace(0, self.length, steps + 1), self.lengths, self.betas).tolist()


def pilot(particles: Particles, budget: float) -> Path:
    """Anneal a few particles, each step as far as their spread allows."""
    particles.draw(_PILOT_PARTICLES)
    betas, lengths = [0.0], [0.0]
    affordable = budget / _PILOTS_IN_BUDGET / _PILOT_PARTICLES
    max_steps = int(min(max(affordable, _MIN_PILOT_STEPS), _MAX_PILOT_STEPS))
    while betas[-1] < 1:
        # The minimum keeps some steps where the particles happen to agree.
        spread = max(float(particles.log_ratio().std()), 1.0)
        step = min(_PILOT_STEP / spread, _LARGEST_BETA_STEP, 1 - betas[-1])
        if len(betas) > max_steps // 2:  # make sure that β reaches 1 in time
            step = max(step, (1 - betas[-1]) / (max_steps + 1 - len(betas)))
        betas.append(1.0 if betas[-1] + step > 1 - 1e-12 else betas[-1] + step)
        lengths.append(lengths[-1] + step * spread)
        weights = particles.cool(betas[-2], betas[-1]).softmax(0)
        particles.keep(resample(weights[None], particles.generator)[0])
        move(particles, betas[-1], len(betas))
    return Path(betas, lengths)


def move(particles: Particles, beta: float, step: int) -> None:
    particles.sweep(beta)
    if step % CLUSTERS_EVERY == 0:
        particles.flip_clusters(beta)


def first_sweeps(length: float, budget: float) -> float:
    forecast = _FIRST_FRACTION * (length / _TARGET_ERROR) ** 2
    return min(max(_MIN_SWEEPS, forecast), budget / _FIRST_ROUNDS_IN_BUDGET)


def growth(error: float, forecast: float | None, sweeps: float, left: float) -> float | None:
    """How many times larger than its `sweeps` the next round is, or None if this was the last."""
    # The error of 16 runs is itself noisy, so the previous round's forecast counts too.
    judged = error if forecast is None else min(error, math.sqrt(error * forecast))
    accepted = judged <= _ACCEPTED_ERROR and error <= _FORECAST_OVERRULED * _ACCEPTED_ERROR
    if accepted or left < _MIN_GROWTH * sweeps:
        return None
    needed = (error / _TARGET_ERROR) ** 2 / _LATER_RELAXATION
    factor = min(max(needed, _MIN_GROWTH), _CAUTIOUS_GROWTH if error < _FAR_OFF else _BOLD_GROWTH)
    # Only the last round counts, so one that leaves too little for another takes it all.
    return left / sweeps if factor * sweeps > left / 2 else factor


def affordable_particles(budget: float, steps: int, rows: int) -> int:
    """The most particles with `rows` entries that one round of this many `steps` may have."""
    return int(min(budget / steps, _MAX_ENTRIES / rows))


def shape(sweeps: float, length: float, particles: int | None, rows: int) -> tuple[int, int]:
    """The particles per island and the steps, for about `sweeps` sweeps of `rows` entries each."""
    if particles is None:
        min_steps = _STEPS_PER_LENGTH * length + _EXTRA_STEPS
        chosen = min(max(_USUAL_PARTICLES, math.sqrt(sweeps)), sweeps / min_steps)
        particles = int(max(min(chosen, _MAX_ENTRIES / rows), _MIN_PER_ISLAND * ISLANDS))
    size = math.ceil(particles / ISLANDS)
    return size, int(min(max(sweeps / (size * ISLANDS), _MIN_STEPS), _MAX_STEPS))
