"""A training step through ten unrolled sweeps, beside PyG's APPNP and a copy of the messages.

python scripts/kernels/bench_training.py [--device cuda]
"""

from functools import partial

import torch
from bench_common import (
    arguments,
    copy_seconds,
    denoising_field,
    headline,
    modes,
    peak_megabytes,
    report,
    seconds,
)
from torch.nn.functional import cross_entropy
from torch_geometric.nn import APPNP

from torchfbp import FBP, GridFBP
from torchfbp.nn import belief_loss

SWEEPS = 10


def graph_with_hubs(nodes, edges):
    """Node i is an end in proportion to i^−0.6, which gives a power law of degrees."""
    chances, keys = torch.arange(1.0, nodes + 1) ** -0.6, torch.zeros(0, dtype=torch.long)
    names = torch.randperm(nodes)
    while len(keys) < edges:
        ends = names[torch.multinomial(chances, 2 * edges, replacement=True).view(2, -1)]
        first, second = ends[:, ends[0] != ends[1]].aminmax(dim=0)
        keys = torch.cat([keys, first * nodes + second]).unique()
    keys = keys[torch.randperm(len(keys))[:edges]].sort().values
    return torch.stack([keys // nodes, keys % nodes])


def unrolled(kind, mode, lam=0.5):
    return kind(lam, tol=0, max_iter=SWEEPS, backward="unrolled", compile=mode == "compiled")


def step(layer, x, graph, coupling, target):
    torch.autograd.grad(belief_loss(layer(x, *graph, coupling), target), (x, coupling))


def arrays_per_sweep(run, entries, args):
    """The peak of the whole step, in arrays of messages, shared among its sweeps."""
    peak = peak_megabytes(run, args.device)
    return {"peak MB": peak, "arrays per sweep": 1e6 * peak / (4 * entries * SWEEPS)}


def on_graphs(args):
    nodes, edges = (50, 200) if args.quick else (50_000, 350_000)
    index, rows = graph_with_hubs(nodes, edges).to(args.device), []
    both_ways, topology = torch.cat([index, index.flip(0)], 1), FBP().prepare(index, nodes)
    for states in (3,) if args.quick else (40, 8):
        x = torch.randn(nodes, states, device=args.device, requires_grad=True)
        target = torch.randint(states, (nodes,), device=args.device)
        appnp = APPNP(K=SWEEPS, alpha=0.1, cached=True)

        def appnp_step(appnp=appnp, x=x, target=target):
            torch.autograd.grad(cross_entropy(appnp(x, both_ways), target), x)

        reference = seconds(appnp_step, args)
        peak = peak_megabytes(appnp_step, args.device)
        rows.append({"K": states, "layer": "APPNP", "ms": 1e3 * reference, "peak MB": peak})
        table = 0.3 * torch.eye(states) + 0.05 * torch.randn(states, states)
        # Below λ = 1 each edge has its own r, and so its own exp(θ / r) of a shared table.
        cases = [("Potts", torch.tensor(0.3), 0.5), ("table", table, 0.5), ("table", table, 1)]
        for name, coupling, lam in cases:
            for mode in modes(args):
                coupling = coupling.to(args.device).requires_grad_()
                run = partial(step, unrolled(FBP, mode, lam), x, [topology], coupling, target)
                time = seconds(run, args)
                row = {"K": states, "layer": f"{name}, λ = {lam}, {mode}", "ms": 1e3 * time}
                row |= {"× APPNP": time / reference}
                rows.append(row | arrays_per_sweep(run, 2 * edges * states, args))
    return rows


def on_grids(args):
    side, rows = 8 if args.quick else 128, []
    for images, states in (8, 2), (4, 3 if args.quick else 21):
        field = denoising_field(side, states).repeat_interleave(images, 0).to(args.device)
        target = (field > 0).long() if states == 2 else field.argmax(1)
        field = (field + 0.3 * torch.randn_like(field)).requires_grad_()
        maps = (0.5 * torch.rand(images, 2, side, side, device=args.device)).requires_grad_()
        entries = 4 * side * (side - 1) * images * (1 if states == 2 else states)
        copy = copy_seconds(entries, args)
        for mode in modes(args):
            run = partial(step, unrolled(GridFBP, mode), field, [], maps, target)
            time, shape = seconds(run, args), "×".join(map(str, field.shape[:-2]))
            row = {"layer": f"GridFBP {shape}×{side}², {mode}", "ms": 1e3 * time}
            row |= {"one copy, ms": 1e3 * copy, "copies per sweep": time / SWEEPS / copy}
            rows.append(row | arrays_per_sweep(run, entries, args))
    return rows


def measure(args):
    graphs, grids = on_graphs(args), on_grids(args)
    bars = {f"K = {row['K']}, {row['layer']}": row["ms"] for row in graphs}
    bars |= {row["layer"]: row["ms"] for row in grids}
    report("training", {"A graph with hubs": graphs, "Coupling maps": grids}, bars, "ms", args)
    summary = []
    for row in graphs:
        if "× APPNP" in row:
            work = f"step on a graph, K = {row['K']}, {row['layer']}"
            summary.append(headline(work, row["× APPNP"], "× APPNP's time"))
            summary.append(
                headline("its memory", row["arrays per sweep"], "message arrays per sweep")
            )
    return summary + [
        headline(f"step of {row['layer']}", row["copies per sweep"], "copies per sweep")
        for row in grids
    ]


if __name__ == "__main__":
    measure(arguments(__doc__))
