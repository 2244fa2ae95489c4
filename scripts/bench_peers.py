"""torchfbp beside PGMax and fbgbp, on the same denoising models at λ = 1.

    python scripts/bench_peers.py [--device cuda]

The first run builds a venv for the peers, which run on the CPU. It needs Python 3.11 or 3.12.
"""

import json
import subprocess
import tempfile
import venv
from pathlib import Path

import numpy as np
import torch
from bench_common import arguments, denoising_field, report, seconds, sweep_seconds

from torchfbp import FBP, GridFBP, lattice_edges

PEERS = ["pgmax==0.6.1", "jax==0.4.30", "jaxlib==0.4.30", "scipy<1.14", "numpy<2", "fbgbp==0.2.1"]
COUPLING, ACCURACY = 0.3, 1e-4


def peers_python(folder):
    python = folder / "bin" / "python"
    if not python.exists():
        venv.create(folder, with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "-q", *PEERS], check=True)
    return python


def run_peer(python, name, field, beliefs, sweeps):
    ising = field.dim() == 3
    potentials = torch.cat([-field, field]) if ising else field[0]
    table = COUPLING * (2 * np.eye(2) - 1 if ising else np.eye(len(potentials)))
    with tempfile.TemporaryDirectory() as folder:
        case = Path(folder, "case.npz")
        np.savez(
            case, potentials=potentials.cpu(), table=table, beliefs=beliefs[0].cpu(), sweeps=sweeps
        )
        worker = Path(__file__).with_name("peer_worker.py")
        result = json.loads(subprocess.check_output([python, worker, name, case]).splitlines()[-1])
    if not result["error"] < 2 * ACCURACY:
        raise SystemExit(f"{name} differs from our beliefs by {result['error']:.1e}")
    return result


def compare(side, states, python, args):
    field = denoising_field(side, states).to(args.device)
    truth = GridFBP(1)(field.double(), COUPLING).node_beliefs

    def accurate(out):
        return (out.node_beliefs - truth).abs().max() <= ACCURACY

    needed = next(
        n for n in range(3, 999) if accurate(GridFBP(1, tol=0, max_iter=n)(field, COUPLING))
    )
    names = ["PGMax", "fbgbp"] if states == 2 else ["PGMax"]
    peers = {name: run_peer(python, name, field, truth, needed) for name in names}
    model, messages = f"{side}², K = {states}", 4 * side * (side - 1)
    rows = [
        {"model": model, "code": name, "ns a message": 1e9 * peer["sweep"] / messages}
        for name, peer in peers.items()
    ]
    solves = [
        {
            "model": model,
            "code": f"{name}, {needed} sweeps",
            "ms": 1e3 * peer["solve"],
            "error": peer["error"],
        }
        for name, peer in peers.items()
    ]
    topology = FBP().prepare(lattice_edges(side, side, device=args.device), side * side)
    nodes = field.flatten() if states == 2 else field[0].flatten(1).T
    for mode in ("eager",) if args.quick else ("compiled", "eager"):
        options = {"lam": 1, "compile": mode == "compiled"}
        for layer, inputs in ((GridFBP, (field, COUPLING)), (FBP, (nodes, topology, COUPLING))):

            def run(n, layer=layer, inputs=inputs, options=options):
                return layer(tol=0, max_iter=n, **options)(*inputs)

            sweep = sweep_seconds(run, 100 if states == 2 and layer is GridFBP else 20, args)
            row = {"model": model, "code": f"{layer.__name__}, {mode}"}
            row["ns a message"] = 1e9 * sweep / messages
            rows.append(row | {f"× {name}": peer["sweep"] / sweep for name, peer in peers.items()})
        # The peers are told how many sweeps they need; we must find out by testing convergence.
        solver = GridFBP(tol=ACCURACY, **options)
        out = solver(field, COUPLING)
        time = seconds(lambda solver=solver: solver(field, COUPLING).node_beliefs, args)
        row = {
            "model": model,
            "code": f"GridFBP, {mode}, {out.iterations} sweeps",
            "ms": 1e3 * time,
        }
        row["error"] = (out.node_beliefs - truth).abs().max().item()
        solves.append(row | {"× faster peer": min(p["solve"] for p in peers.values()) / time})
    return rows, solves


def main():
    args = arguments(__doc__, venv={"type": Path, "default": ".venv-peers"})
    python, rows, solves = peers_python(args.venv), [], []
    for side, states in [(32, 2), (16, 21)] if args.quick else [(256, 2), (1024, 2), (128, 21)]:
        new_rows, new_solves = compare(side, states, python, args)
        rows, solves = rows + new_rows, solves + new_solves
    bars = {f"{row['model']}: {row['code']}": row["ns a message"] for row in rows}
    tables = {"One sweep": rows, f"Beliefs within {ACCURACY:g}": solves}
    report("peers", tables, bars, "ns a message", args)


if __name__ == "__main__":
    main()
