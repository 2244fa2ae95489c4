"""What a user waits for: first calls, whole calls, training steps, scaling and the estimator.

python scripts/kernels/bench_calls.py [--device cuda]
"""

import os
import statistics
import subprocess
import sys
import tempfile

import torch
from bench_common import (
    arguments,
    denoising_field,
    modes,
    once,
    peak_megabytes,
    report,
    seconds,
    sweep_seconds,
)

import torchfbp
from torchfbp import FBP, GridFBP, ensembles, lattice_edges

FIRST_CALL = """
import sys, time, torch
from torchfbp import GridFBP
layer = GridFBP(tol=0, max_iter=10, compile=True)
for side in (256, 300):
    field, start = torch.randn(1, side, side, device=sys.argv[1]), time.perf_counter()
    layer(field, 0.3).node_beliefs.sum().item()
    print(time.perf_counter() - start)
"""


def first_calls(args):
    rows, edges = [], 1000 if args.quick else 1_000_000
    side = round((edges / 2) ** 0.5) + 1
    graphs = {
        "lattice": ensembles.lattice(side),
        "random": ensembles.random_graph(edges // 3, edges),
    }
    for name, data in graphs.items():
        index = data.edge_index.to(args.device)
        for listing, columns in (
            ("once", index),
            ("both ways", torch.cat([index, index.flip(0)], 1)),
        ):
            time = seconds(lambda c=columns, n=data.num_nodes: FBP().prepare(c, n), args)
            rows.append({"step": f"prepare {edges:,} edges: {name}, listed {listing}", "s": time})
    with tempfile.TemporaryDirectory() as cache:
        for state in () if args.quick else ("empty", "filled"):
            command = [sys.executable, "-W", "ignore", "-c", FIRST_CALL, str(args.device)]
            env = os.environ | {"TORCHINDUCTOR_CACHE_DIR": cache}
            first, resized = map(float, subprocess.check_output(command, env=env).split())
            rows.append({"step": f"first compiled GridFBP call, {state} disk cache", "s": first})
            rows.append({"step": "then one on another size", "s": resized})
    return rows


def layers(side, args):
    """(name, a function of the options and fields that solves, fields)."""
    field = denoising_field(side).to(args.device)
    topology = FBP().prepare(lattice_edges(side, side, device=args.device), side * side)
    for mode in modes(args):

        def on_grid(x, coupling, compile=mode == "compiled", **options):
            return GridFBP(compile=compile, **options)(x, coupling)

        def on_list(x, coupling, compile=mode == "compiled", **options):
            return FBP(compile=compile, **options)(x.flatten(), topology, coupling)

        yield f"GridFBP {side}², {mode}", on_grid, field
        yield f"FBP {side}², {mode}", on_list, field


def whole_calls(sides, args):
    rows = []
    for name, solve, field in (layer for side in sides for layer in layers(side, args)):
        sweep = sweep_seconds(lambda n, s=solve, f=field: s(f, 0.3, tol=0, max_iter=n), 40, args)
        for coupling in (0.35, 0.5):
            whole = seconds(lambda s=solve, f=field, j=coupling: s(f, j).node_beliefs, args)
            count = solve(field, coupling).iterations
            row = {"case": name, "J": coupling, "sweeps": count, "ms": 1e3 * whole}
            rows.append(row | {"call / its sweeps": whole / (count * sweep)})
    return rows


def training_steps(side, args):
    rows = []
    for name, solve, field in layers(side, args):
        inputs = field.clone().requires_grad_(), field.new_tensor(0.4).requires_grad_()
        lam, weights = field.new_tensor(0.5).requires_grad_(), torch.randn_like(field).flatten()

        def forward(solve=solve, inputs=inputs, lam=lam, weights=weights, **options):
            return solve(*inputs, lam=lam, **options).node_beliefs[:, 1].flatten() @ weights

        def step(forward=forward, **options):
            forward(**options).backward()

        alone, both = seconds(forward, args), seconds(step, args)
        row = {"case": name, "step ms": 1e3 * both, "step / forward": both / alone}
        for n in (20, 500):
            row[f"MB, {n} sweeps"] = peak_megabytes(
                lambda n=n: step(tol=0, max_iter=n), args.device
            )
        rows.append(row)
    return rows


def scaling(sides, args):
    measured = {}
    for name, solve, field in (layer for side in sides for layer in layers(side, args)):
        if name.endswith("eager"):

            def run(solve=solve, field=field):
                return solve(field, 0.3, tol=0, max_iter=10).node_beliefs

            costs = seconds(run, args), peak_megabytes(run, args.device)
            measured.setdefault(name.split()[0], []).append(costs)
    return [
        {
            "case": f"{name}, {sides[0]}² to {sides[1]}²",
            "time ×": b[0] / a[0],
            "memory ×": b[1] / a[1],
        }
        for name, (a, b) in measured.items()
    ]


def estimator(args):
    rows = []
    for side, field in [(4, "zero")] if args.quick else [(16, "zero"), (16, "mixed"), (40, "zero")]:
        times, misses = [], []
        for _ in range(1 if args.quick else 3 if side > 16 else 9):
            data, found = ensembles.lattice(side, field=field).to(args.device), []
            times.append(once(lambda d=data, f=found: f.append(FBP().estimate(d)), args.device))
            misses.append((found[0].log_z - torchfbp.exact(data).log_z).abs().item())
        row = {"lattice": f"{side}², {field} field", "models": len(times)}
        row |= {"median s": statistics.median(times), "longest s": max(times)}
        rows.append(row | {"largest error, nat": max(misses)})
    return rows


def main():
    args = arguments(__doc__)
    tables = {
        "First calls": first_calls(args),
        "Whole default calls": whole_calls([16] if args.quick else [256, 1024], args),
        "Forward and implicit backward": training_steps(16 if args.quick else 512, args),
        "Ten times the edges": scaling([10, 32] if args.quick else [1024, 3238], args),
        "The estimator": estimator(args),
    }
    bars = {f"{row['case']}, J={row['J']}": row["ms"] for row in tables["Whole default calls"]}
    report("calls", tables, bars, "ms for a whole default call", args)


if __name__ == "__main__":
    main()
