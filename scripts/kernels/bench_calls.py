"""What a user waits for: first calls, whole calls, training steps, scaling and the estimator.

python scripts/kernels/bench_calls.py [--device cuda]
"""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile

import torch
from bench_common import (
    arguments,
    denoising_field,
    headline,
    modes,
    once,
    peak_megabytes,
    report,
    seconds,
    sweep_seconds,
)

import torchfbp
from torchfbp import FBP, GridFBP, backend, ensembles, lattice_edges

FIRST_CALL = """
import sys, time, torch
from torchfbp import FBP, GridFBP, lattice_edges
device, mode, kind = sys.argv[1:]
for side in (256, 300):
    shape = (1, side, side) if kind == "GridFBP" else (side * side, 8)
    field = torch.randn(shape, device=device, requires_grad=True)
    graph = [] if kind == "GridFBP" else [lattice_edges(side, side, device=device)]
    layer = {"GridFBP": GridFBP, "FBP": FBP}[kind](compile=mode == "compiled")
    start = time.perf_counter()
    loss = layer(field, *graph, 0.1).node_beliefs[:, 0].sum()
    loss.item()
    called = time.perf_counter()
    torch.autograd.grad(loss, field)[0].sum().item()
    print(called - start, time.perf_counter() - called)
"""


def first_calls(args):
    """In new processes, on the CPU with no compiler on the path."""
    rows, cases = [], {"GridFBP": "GridFBP 256², Ising", "FBP": "FBP 256², Potts, K = 8"}
    for kind, mode in () if args.quick else itertools.product(cases, modes(args)):
        with tempfile.TemporaryDirectory() as cache:
            caches = "NUMBA_CACHE_DIR", "TORCHINDUCTOR_CACHE_DIR", "TRITON_CACHE_DIR"
            env = os.environ | dict.fromkeys(caches, cache)
            env |= {"PATH": ""} if args.device.type == "cpu" else {}
            command = [sys.executable, "-W", "ignore", "-c", FIRST_CALL, str(args.device)]
            for state in ("empty", "filled"):
                times = subprocess.check_output([*command, mode, kind], env=env).split()
                names = "call s", "its backward s", "then a call at 300², s"
                row = {"case": f"{cases[kind]}, {mode}", "disk cache": state}
                rows.append(row | dict(zip(names, map(float, times))))
    return rows


def preparing(args):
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
        for coupling in (0.2,) if args.quick else (0.35, 0.5):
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
        for n in (2, 3) if args.quick else (20, 500):
            row[f"MB, {n} sweeps"] = peak_megabytes(
                lambda n=n: step(tol=0, max_iter=n), args.device
            )
        rows.append(row)
    return rows


def scaling(sides, args):
    measured = {}
    for name, solve, field in (layer for side in sides for layer in layers(side, args)):
        if name.endswith("default"):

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


def estimate(data, args):
    """The seconds that it takes, and its error."""
    found = []
    time = once(lambda: found.append(FBP().estimate(data)), args.device)
    return time, (found[0].log_z - torchfbp.exact(data).log_z).abs().item()


def rms(errors):
    return statistics.fmean(error**2 for error in errors) ** 0.5


def estimator(args):
    """Beside the same sampler in torch's operations."""
    rows, cases = [], [(16, "zero", 9), (16, "mixed", 9), (40, "zero", 4)]
    estimate(ensembles.lattice(3).to(args.device), args)
    for side, field, count in [(3, "zero", 1)] if args.quick else cases:
        models = [ensembles.lattice(side, field=field).to(args.device) for _ in range(count)]
        times, errors = zip(*(estimate(data, args) for data in models))
        row = {"lattice": f"{side}², {field} field", "models": count}
        row |= {"median s": statistics.median(times), "longest s": max(times)}
        row |= {"rms error, nat": rms(errors)}
        if args.device.type == "cpu":
            with backend("torch"):
                slow_times, slow_errors = zip(*(estimate(data, args) for data in models))
            row |= {"time ÷ torch's": sum(times) / sum(slow_times), "its error": rms(slow_errors)}
        rows.append(row)
    return rows


def measure(args):
    tables = {
        "First default calls": first_calls(args),
        "Preparing a graph": preparing(args),
        "Whole default calls": whole_calls([8] if args.quick else [256, 1024], args),
        "Forward and implicit backward": training_steps(8 if args.quick else 512, args),
        "Ten times the edges": scaling([10, 32] if args.quick else [1024, 3238], args),
        "The estimator": estimator(args),
    }
    bars = {f"{row['case']}, J={row['J']}": row["ms"] for row in tables["Whole default calls"]}
    report("calls", tables, bars, "ms for a whole default call", args)
    summary = [
        headline(f"first call, {row['case']}, {row['disk cache']} cache", row["call s"], "s")
        for row in tables["First default calls"]
    ]
    return summary + [
        headline(f"estimate, {row['lattice']}", row["time ÷ torch's"], "× its time in torch")
        for row in tables["The estimator"]
        if "time ÷ torch's" in row
    ]


if __name__ == "__main__":
    measure(arguments(__doc__))
