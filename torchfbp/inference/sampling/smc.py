"""Sequential Monte Carlo from a product of beliefs q to the model p.

Particles move along p_β ∝ q^(1 − β) · p^β, for 0 = β_0 < ... < β_T = 1, and

    Z = Π_t E_{x ~ p_β(t−1)} [(exp score(x) / q(x))^(β_t − β_(t−1))]

(Del Moral, Doucet and Jasra, 2006). A pilot run places the temperatures. Independent groups of
particles (*islands*) follow that fixed schedule, so each estimates Z without bias, and their spread
gives the error. While it is large, the islands run again with more work: see `schedule.py`.

Annealing can lose a mode without a trace in that spread. So it starts from two products: the
beliefs at λ = 0, which commit to no mode, and softened ones at λ = 1, which sit on the best.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from torchfbp.graph.model import Model
from torchfbp.graph.potentials import state_totals
from torchfbp.graph.topology import prepare
from torchfbp.inference.random_draws import draw_states, resample
from torchfbp.inference.sampling import schedule
from torchfbp.inference.sampling.marginals import marginals
from torchfbp.inference.sampling.masses import Masses
from torchfbp.inference.sampling.particles import Particles, Spins, particles_for
from torchfbp.inference.sampling.sampled import KEPT_SAMPLES, Sampled
from torchfbp.inference.sampling.schedule import ISLANDS
from torchfbp.inference.variational import solve_at
from torchfbp.kernels.choice import AnnealingPlan, spin_annealing
from torchfbp.messages.logspace import log_normalise

# The spread of 16 runs understates the error: by Student's factor of 1.09, and because the weights
# are skewed and the rounds stop when it happens to be small. See scripts/inference/calibration.py.
_WIDENING = 1.25
UNSEEN_PARTICLES = 3  # a mode that should hold this many particles has none 5 % of the time
_LARGEST_RELIABLE_ERROR = 0.25  # the islands then disagree by a nat, and their mean is skewed
_SOFTENING = 0.4  # the power of the beliefs at λ = 1, which are overconfident
# Any product is a valid start, so its solve can be loose. BP that needs longer is seldom useful.
_TRW_TOL, _BETHE_TOL, _BETHE_STEPS = 1e-2, 1e-3, 600
_UNIFORM = 1e-9  # log-beliefs this close together prefer no state
_RESAMPLE_ABOVE = 1.5  # particles per effective particle; resampling sooner only adds noise
_SIGNIFICANT = 2  # standard errors between two runs, at which the higher gets ¾ of the weight


def island_error(log_z: Tensor, num_particles: float) -> float:
    """The standard error of log mean Z over the islands, or of mean log Z if that is larger."""
    if not bool(log_z.isfinite().all()):
        return math.inf
    spread = max(float(log_z.std()), float(log_z.softmax(0).std()) * len(log_z))
    return math.hypot(_WIDENING * spread / math.sqrt(len(log_z)), UNSEEN_PARTICLES / num_particles)


@dataclass
class Islands:
    log_weights: Tensor  # [islands, size]; each row's weights sum to its estimate of Z
    states: Tensor  # [N, islands, size]

    @property
    def log_z(self) -> Tensor:
        return self.log_weights.logsumexp(1)

    @property
    def error(self) -> float:
        return island_error(self.log_z, self.log_weights.numel())

    @property
    def pooled_log_z(self) -> float:
        return float(self.log_z.logsumexp(0)) - math.log(ISLANDS)

    def marginals(self, num_states: int) -> Tensor:
        """Those of each island, [islands, K, N]."""
        islands = zip(self.states.unbind(1), self.log_weights.softmax(1).nan_to_num(0.0))
        return torch.stack([state_totals(*island, num_states) for island in islands])

    def masses(self, num_states: int) -> Masses:
        return Masses.of(self.log_z, self.marginals(num_states))

    @property
    def why_unreliable(self) -> str | None:
        if self.error <= _LARGEST_RELIABLE_ERROR:
            return None
        return f"independent runs disagree by {self.error * math.sqrt(ISLANDS):.2g} nats"


class Annealing:
    """The starts of one model and their temperatures, from which any number of rounds can run."""

    def __init__(self, model: Model, generator: torch.Generator | None, effort: float) -> None:
        self.model = model
        trw, bethe = _references(model)
        self.starts = [trw] if bethe is None else [trw, log_normalise(_SOFTENING * bethe)]
        self.log_odds = None if bethe is None else (bethe - trw).nan_to_num(0.0)
        self.populations = [particles_for(model, log_q, generator) for log_q in self.starts]
        self.rows = len(self.populations[0].base)
        self.budget = effort * schedule.WORK / self.populations[0].cost
        self.paths = [schedule.pilot(particles, self.budget) for particles in self.populations]
        self.steps = 0  # of the last round

    def round(self, size: int, steps: int) -> Islands:
        """Anneal from every start and pool the runs, with `size` particles per island."""
        self.steps, per_start = steps, math.ceil(size / len(self.starts))
        runs = [
            _run(self.model, particles, per_start, path.temperatures(steps))
            for particles, path in zip(self.populations, self.paths)
        ]
        return runs[0] if self.log_odds is None else _pool(runs[0], runs[1], self.log_odds)

    def settle(self, num_particles: int | None) -> Islands:
        """The first round whose error is small, or the last within the budget."""
        length, left = max(path.length for path in self.paths), self.budget
        sweeps, forecast = schedule.first_sweeps(length, left), None
        while True:
            run = self.round(*schedule.shape(sweeps, length, num_particles, self.rows))
            left -= sweeps
            growth = schedule.growth(run.error, forecast, sweeps, left)
            if growth is None:
                return run
            sweeps, forecast = growth * sweeps, run.error / math.sqrt(growth)

    def widened(self, last: Islands, num_particles: int) -> Islands:
        """Repeat the `last` round with more particles, as many as a second budget allows."""
        affordable = schedule.affordable_particles(self.budget, self.steps, self.rows)
        size = math.ceil(min(num_particles, affordable) / ISLANDS)
        return self.round(size, self.steps) if size > last.log_weights.shape[1] else last


def anneal(
    model: Model, num_samples: int | None, generator: torch.Generator | None, effort: float
) -> Sampled:
    annealing = Annealing(model, generator, effort)
    run = annealing.settle(num_samples)
    if run.pooled_log_z == -math.inf:
        return Sampled.empty(model, "no particle met the constraints")
    states, weights = run.states.flatten(1), run.log_weights.flatten().softmax(0)
    chosen = draw_states(weights[:, None], KEPT_SAMPLES, generator)[0]
    nodes, pairs = marginals(model, annealing.populations[0], states, weights)
    ess = 1 / float(weights.square().sum())
    samples = states[:, chosen]
    return Sampled(run.pooled_log_z, run.error, ess, run.why_unreliable, nodes, pairs, samples)


def _references(model: Model) -> tuple[Tensor, Tensor | None]:
    """Log-beliefs at λ = 0, and at λ = 1 unless BP fails or the model has no preferred mode."""
    layout = model.layout
    rho = prepare(layout.ends, layout.num_nodes).rho
    trw = solve_at(model, rho, 0.0, True, tol=_TRW_TOL).log_beliefs()
    if float(trw.max() - trw.min()) < _UNIFORM:
        return trw, None
    # A point that repels the sweeps sits on no mode.
    bethe = solve_at(model, rho, 1.0, False, None, _BETHE_TOL, _BETHE_STEPS, seek_unstable=False)
    return trw, bethe.log_beliefs() if bool((bethe.residual() <= _BETHE_TOL).all()) else None


def _pool(first: Islands, second: Islands, log_odds: Tensor) -> Islands:
    """Pool two runs, separately for the states nearer the second's start and for the rest.

    Runs that agree count equally. One that lost a mode is too low there, however small its own
    spread, so the weight of the higher grows with the significance of the gap.
    """
    states = torch.stack([first.states, second.states], 2)
    log_weights = torch.stack([first.log_weights, second.log_weights], 1)
    near = log_odds.T.gather(1, states.flatten(1)).sum(0).view(log_weights.shape) > 0
    weights = (log_weights - log_weights.max()).exp().nan_to_num(0.0)
    fractions = torch.empty_like(weights)
    for region in (near, ~near):
        masses = (weights * region).sum(2)
        gap = masses[:, 0].mean() - masses[:, 1].mean()
        noise = _SIGNIFICANT**2 * masses.var(0).sum() / ISLANDS + 1e-30  # never 0 / 0
        lead = gap * gap.abs() / (gap.square() + noise)
        fractions = (torch.stack([1 + lead, 1 - lead]) / 2)[:, None].where(region, fractions)
    return Islands((log_weights + fractions.log()).flatten(1), states.flatten(2))


def _run(model: Model, particles: Particles, size: int, betas: list[float]) -> Islands:
    particles.draw(ISLANDS * size)
    if isinstance(particles, Spins) and (loop := spin_annealing(particles.state)) is not None:
        spins = particles.state.view(-1, ISLANDS, size)
        log_weights = loop(particles.system, spins, _plan(particles, betas), particles.noise.host)
    else:
        log_weights = _step_through(particles, size, betas)
    states = particles.states()
    if model.coupling.has_hard_constraints():
        scores = torch.cat([model.sample_scores(chunk) for chunk in states.split(size, 1)])
        allowed = scores > -math.inf
        log_weights.masked_fill_(~allowed.view(ISLANDS, size), -math.inf)
    return Islands(log_weights - math.log(size), states.unflatten(1, (ISLANDS, size)))


def _plan(spins: Spins, betas: list[float]) -> AnnealingPlan:
    """The steps of `_step_through`, as a plan for the compiled loop."""
    steps = list(enumerate(betas[1:], 1))
    every = schedule.CLUSTERS_EVERY
    clusters = [step % every == 0 and spins.has_clusters(beta) for step, beta in steps]
    mirrors = [spins.weighs_mirrors(beta) for _, beta in steps]
    return AnnealingPlan(betas, mirrors, clusters, _RESAMPLE_ABOVE, spins.flip_clusters)


def _step_through(particles: Particles, size: int, betas: list[float]) -> Tensor:
    """Anneals the particles, and returns their log-weights [islands, size]."""
    log_weights = particles.log_q.new_zeros(ISLANDS, size)
    first = size * torch.arange(ISLANDS, device=log_weights.device)[:, None]
    for step, (before, beta) in enumerate(pairwise(betas), 1):
        log_weights += particles.cool(before, beta).view(ISLANDS, size)
        weights = log_weights.softmax(1)
        if size * float(weights.square().sum(1).mean()) > _RESAMPLE_ABOVE:
            particles.keep((resample(weights, particles.generator) + first).flatten())
            log_weights[:] = log_weights.logsumexp(1, keepdim=True) - math.log(size)
        schedule.move(particles, beta, step)
    return log_weights
