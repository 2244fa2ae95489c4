"""Gibbs sweeps and annealing on Triton's kernels, in the interpreter."""

import math

import numpy as np
import pytest
import torch
from interpreter import IS_INTERPRETED, needs_interpreter
from paths import taken
from reference import F64, close, grid, model, seed

import torchfbp
from torchfbp import FBP, backend, ensembles
from torchfbp.inference.sampling import smc
from torchfbp.inference.sampling.particles import Spins
from torchfbp.inputs.edge_lists import model_of
from torchfbp.kernels.spin_system import AnnealingPlan

if IS_INTERPRETED:
    from torchfbp.kernels.triton.spins import annealing, gibbs, trial

pytestmark = needs_interpreter


@pytest.fixture(autouse=True)
def traffic(monkeypatch):
    for module in gibbs, annealing:  # few programs
        monkeypatch.setattr(module, "PARTICLES", 512)
    with taken("triton", monkeypatch) as traffic:
        yield traffic


def spins_of(data, name="triton"):
    own = model_of(data).precise()
    with backend(name):
        return Spins(own, own.log_potentials().log_softmax(0), seed())


@pytest.mark.parametrize(
    ("graph", "launches"),
    [
        (lambda: ensembles.lattice(17, 17, "mixed", "mixed"), 2),
        (lambda: ensembles.complete(30, "mixed", "mixed"), 1),
        (lambda: ensembles.random_graph(300, 900, "mixed", "mixed"), 3),
        (lambda: ensembles.lattice(1, 1, field="mixed"), 1),
    ],
    ids=["lattice", "complete", "random", "one node"],
)
def test_a_sweep_draws_what_torch_draws_from_the_same_noise(graph, launches, traffic):
    data = graph()
    data.x[0] = -math.inf
    both = spins_of(data), spins_of(data, "torch")
    noise = torch.rand(data.num_nodes, 5)
    for spins in both:
        blocks = iter(noise[block] for block in spins.blocks)
        spins.draw(5)
        spins.noise = lambda like, blocks=blocks, spins=spins: (
            noise if spins is both[0] else next(blocks)
        )
        spins.sweep(0.7)
    assert torch.equal(*(spins.state for spins in both)) and len(traffic.launches) == launches


@pytest.mark.parametrize("size", [1, 5, 150])
def test_steps_of_annealing_are_those_of_plain_torch(size):
    system = spins_of(ensembles.random_graph(600, 700, "mixed", "mixed")).system
    system = system._replace(base=system.base.double(), linear=system.linear.double())
    plan = AnnealingPlan([0, 0.01, 0.2, 0.21], [True, True, False], [False] * 3, 1.5, None)
    own, noise = (
        torch.randn(600, 2, size, dtype=F64).sign(),
        torch.rand(3, 602, 2 * size, dtype=F64),
    )
    plain = own.clone()
    found = annealing.anneal_with(system, own, plan, noise)
    close(found, trial.plainly_annealed(system, plain, plan, noise), 1e-9)
    assert torch.equal(own, plain)


@pytest.mark.parametrize("kind", ["glass", "magnet", "clamped"])
def test_annealing_finds_log_z_and_the_marginals(kind, traffic):
    """A magnet takes cluster moves, and a clamped spin rules out mirror images."""
    data = ensembles.lattice(3, 3, 0.9 if kind == "magnet" else "mixed", (-0.1, 0.3))
    if kind == "clamped":
        data.x[4] = math.inf
    spins, right = spins_of(data), torchfbp.exact(data)
    run = smc._run(model_of(data).precise(), spins, 64, np.linspace(0, 1, 26).tolist())
    assert abs(run.pooled_log_z - right.log_z.item()) < 4 * run.error < 0.25
    close(run.marginals(2).mean(0).T.float(), right.node_beliefs, 0.07)
    assert len(traffic.launches) == 4 * 25


@pytest.mark.slow
def test_the_estimator_runs_on_it(traffic):
    data = model(grid(2, 3))
    found = FBP().estimate(data, generator=seed(), effort=1e-3)
    assert abs(found.log_z - torchfbp.exact(data).log_z) < 4 * found.std_error < 0.4
    assert {"redraw", "weigh", "sweep"} < {name for name, _ in traffic.launches}
