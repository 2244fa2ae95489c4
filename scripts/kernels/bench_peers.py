"""torchfbp beside PGMax and fbgbp, on the same denoising models at λ = 1.

    python scripts/kernels/bench_peers.py [--device cuda]

The first run builds a venv for the peers, which run on the CPU. It needs Python 3.11 or 3.12.
"""

import json
import subprocess
import tempfile
import venv
from pathlib import Path

import numpy as np
import torch
from bench_common import arguments, denoising_field, headline, modes, report, seconds, sweep_seconds

from torchfbp import FBP, GridFBP, lattice_edges

PEERS = ["pgmax==0.6.1", "jax==0.4.30", "jaxlib==0.4.30", "scipy<1.14", "numpy<2", "fbgbp==0.2.1"]
COUPLING, ACCURACY = 0.3, 1e-4
# The paper's denoiser has h = 0.55 in our units. Its printed 1.1 makes a model that is solved in
# a few sweeps, where the fixed cost of a call shows.
FIELD, STRONG_FIELD = 0.55, 1.1


def peers_python(folder):
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "-q", *PEERS], check=True)
    return python


def run_peer(python, name, field, expected, sweeps):
    """`expected` holds our beliefs, or for "PGMax gradient" our gradient in the potentials."""
    ising = field.dim() == 3
    potentials = torch.cat([-field, field]) if ising else field[0]
    table = COUPLING * (2 * np.eye(2) - 1 if ising else np.eye(len(potentials)))
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "case.npz")
        arrays = {"potentials": potentials.cpu(), "expected": expected[0].cpu()}
        np.savez(case, table=table, sweeps=sweeps, **arrays)
        worker = Path(__file__).with_name("peer_worker.py")
        result = json.loads(subprocess.check_output([python, worker, name, case]).splitlines()[-1])
    if not result["error"] < 2 * ACCURACY:
        raise SystemExit(f"{name} differs from our answer by {result['error']:.1e}")
    return result


def sweep_rows(model, field, peers, args):
    side, ising = field.shape[-1], field.dim() == 3
    times = {name: peer["sweep"] for name, peer in peers.items()}
    topology = FBP().prepare(lattice_edges(side, side, device=args.device), side * side)
    nodes = field.flatten() if ising else field[0].flatten(1).T
    for layer, inputs in ((GridFBP, (field, COUPLING)), (FBP, (nodes, topology, COUPLING))):
        for mode in modes(args):

            def run(n, layer=layer, inputs=inputs, compile=mode == "compiled"):
                return layer(1, tol=0, max_iter=n, compile=compile)(*inputs)

            sweeps = 100 if ising else 20
            times[f"{layer.__name__}, {mode}"] = sweep_seconds(run, sweeps, args)
    return [
        {"model": model, "code": code, "ns per message": 1e9 * time / (4 * side * (side - 1))}
        | {f"× {name}": times[name] / time for name in peers if code not in peers}
        for code, time in times.items()
    ]


def solve_rows(model, field, truth, peers, needed, args):
    """The peers are told how many sweeps they need; we must find out by testing convergence."""
    results = {name: (needed, peer["solve"], peer["error"]) for name, peer in peers.items()}
    for mode in modes(args):
        solver = GridFBP(1, tol=ACCURACY, compile=mode == "compiled")
        out = solver(field, COUPLING)
        time = seconds(lambda solver=solver: solver(field, COUPLING).node_beliefs, args)
        results[f"GridFBP, {mode}"] = out.iterations, time, belief_error(out, truth)
    fastest = min(peer["solve"] for peer in peers.values())
    return [
        {"model": model, "code": code, "sweeps": sweeps, "ms": 1e3 * time, "error": error}
        | ({} if code in peers else {"× faster peer": fastest / time})
        for code, (sweeps, time, error) in results.items()
    ]


def belief_error(out, truth):
    return (out.node_beliefs - truth).abs().max().item()


def sweeps_needed(field, truth):
    out = None
    for sweeps in range(1, 999):
        out = GridFBP(1, tol=0, max_iter=1)(field, COUPLING, init=out and out.messages)
        if sweeps > 2 and belief_error(out, truth) <= ACCURACY:
            return sweeps
    raise SystemExit("parallel sweeps do not reach the fixed point")


def gradient_row(side, states, python, args):
    """Of the squared beliefs after ten sweeps. PGMax is spared that of the coupling."""
    field = denoising_field(side, states, FIELD).to(args.device).requires_grad_()
    inputs, times = (field, field.new_tensor(COUPLING).requires_grad_()), {}
    for mode in modes(args):
        layer = GridFBP(1, tol=0, max_iter=10, backward="unrolled", compile=mode == "compiled")

        def step(layer=layer):
            return torch.autograd.grad(layer(*inputs).node_beliefs.square().sum(), inputs)[0]

        times[mode] = seconds(step, args)
    expected = step() if states > 2 else torch.stack([-step(), step()], 1) / 2
    peer = run_peer(python, "PGMax gradient", field.detach(), expected, 10)["solve"]
    row = {"model": f"{side}², K = {states}", "PGMax ms": 1e3 * peer}
    for mode, time in times.items():
        row |= {f"{mode} ms": 1e3 * time, f"{mode}, × PGMax": peer / time}
    return row


def measure(args):
    python, rows, solves = peers_python(args.venv), [], []
    sides, potts_side = ((32,), 16) if args.quick else ((256, 1024), 128)
    cases = [(side, 2, strength) for strength in (FIELD, STRONG_FIELD) for side in sides]
    for side, states, strength in [*cases, (potts_side, 21, STRONG_FIELD)]:
        field = denoising_field(side, states, strength).to(args.device)
        truth = GridFBP(1)(field.double(), COUPLING).node_beliefs
        needed = sweeps_needed(field, truth)
        names = ["PGMax"] if states > 2 else ["PGMax", "fbgbp"] if strength == FIELD else ["fbgbp"]
        peers = {name: run_peer(python, name, field, truth, needed) for name in names}
        model = f"{side}², " + (f"K = {states}" if states > 2 else f"h = {strength}")
        solves += solve_rows(model, field, truth, peers, needed, args)
        if "PGMax" in peers:
            rows += sweep_rows(model, field, peers, args)
    bars = {f"{row['model']}: {row['code']}": row["ns per message"] for row in rows}
    sizes = [(16, 2), (8, 21)] if args.quick else [(256, 2), (64, 21)]
    gradients = [gradient_row(side, states, python, args) for side, states in sizes]
    tables = {"One sweep": rows, f"Beliefs within {ACCURACY:g}": solves, "A gradient": gradients}
    report("peers", tables, bars, "ns per message", args)
    summary = [
        headline(f"a sweep, {row['model']}, {row['code']}", row[f"× {peer}"], f"× {peer}'s speed")
        for row in rows
        for peer in ("fbgbp", "PGMax")
        if f"× {peer}" in row
    ]
    return summary + [
        headline(f"a gradient, {row['model']}", row["default, × PGMax"], "× PGMax's speed")
        for row in gradients
    ]


if __name__ == "__main__":
    measure(arguments(__doc__))
