"""Launches and synchronisations on the tests' simulated device, beside those of the definition.

    python scripts/kernels/bench_launches.py

It counts torch's operations without `compile=True`, and says nothing of a GPU's speed.
"""

import itertools
import sys
from functools import partial
from pathlib import Path

import torch
from bench_common import arguments, headline, report

from torchfbp import GridFBP, IsingDenoiser, backend
from torchfbp.nn import belief_loss

sys.path.append(str(Path(__file__).parents[2] / "tests" / "devices"))
from simulated_device import DEVICE, simulated

FIXED = {"tol": 0, "on_nonconvergence": "ignore"}
# Never reached, so that the solver takes all its sweeps, and looks at the residual as it goes.
SOLVING = {"tol": 1e-30, "multistart": False, "on_nonconvergence": "ignore"}
CALLS = {
    "tol=0": (FIXED, False),
    "default": (SOLVING, False),
    "unrolled step": (FIXED | {"backward": "unrolled"}, True),
    "implicit step, tol=0": (FIXED, True),
}


def counted(run, *inputs):
    """Launches and synchronisations."""
    with simulated() as counts:
        moved = [value.to(DEVICE) for value in inputs]
        counts.launches = 0
        counts.syncs.clear()
        run(*moved)
    return torch.tensor([counts.launches, counts.syncs.total()], dtype=torch.float64)


def per_sweep(field, coupling, options, trains):
    def call(sweeps):
        def run(*inputs):
            inputs = [tensor.requires_grad_(trains) for tensor in inputs]
            beliefs = GridFBP(max_iter=sweeps, **options)(*inputs).node_beliefs
            if trains:
                torch.autograd.grad(beliefs[:, 0].sum(), inputs)

        return counted(run, field, coupling)

    return (call(32) - call(16)) / 16


def denoiser_step(denoiser, noisy):
    belief_loss(denoiser(noisy), noisy).backward()


def beside_the_definition(work, count):
    with backend("torch"):
        launches, syncs = count().tolist()
    with backend("reference"):
        defined = count()[0].item()
    row = {"work": work, "launches": launches, "synchronisations": syncs}
    return row | {"the definition's launches": defined, "share": launches / defined}


def measure(args):
    # Weak fields and critical couplings, which no solve finishes in the sweeps that are counted.
    spins, states = 0.01 * torch.randn(1, 24, 24), 0.01 * torch.randn(1, 8, 24, 24)
    models = {
        "Ising": (spins, torch.tensor(0.4)),
        "Potts": (states, torch.tensor(1.2)),
        "shared table": (states, 1.2 * torch.eye(8)),
    }
    rows = []
    for name, call in itertools.product(["Ising"] if args.quick else models, CALLS):
        count = partial(per_sweep, *models[name], *CALLS[call])
        rows.append(beside_the_definition(f"one sweep: {name}, {call}", count))
    noisy = (torch.rand(2, 16, 16) > 0.5).float()
    count = lambda: counted(denoiser_step, IsingDenoiser(), noisy)  # noqa: E731
    rows.append(beside_the_definition("IsingDenoiser step", count))
    bars = {row["work"]: row["launches"] for row in rows}
    report("launches", {"On the simulated device": rows}, bars, "launches, simulated", args)
    return [headline(row["work"], row["launches"], "launches, simulated") for row in rows[-1:]]


if __name__ == "__main__":
    measure(arguments(__doc__))
