"""Time and memory of a sweep, over graphs, sizes and numbers of states.

python scripts/kernels/bench_sweeps.py [--device cuda]
"""

import torch
from bench_common import (
    arguments,
    copy_seconds,
    denoising_field,
    modes,
    peak_megabytes,
    report,
    sweep_seconds,
)
from torch_geometric.data import Batch

from torchfbp import FBP, GridFBP, ensembles


def cases(args):
    """(name, states, messages, layer class, inputs)."""
    lattices = [(64, 2), (256, 2), (1024, 2), (2048, 2), (256, 8), (256, 21)]
    for side, states in [(16, 2), (16, 8)] if args.quick else lattices:
        field = denoising_field(side, states).to(args.device)
        yield f"GridFBP {side}²", states, 4 * side * (side - 1), GridFBP, (field, 0.3)
    shrink = 20 if args.quick else 1
    small = [ensembles.random_graph(30, 60, "mixed", "mixed") for _ in range(2000 // shrink)]
    graphs = {
        f"lattice {512 // shrink}²": ensembles.lattice(512 // shrink, field="mixed"),
        f"{len(small)} graphs of 30 nodes": Batch.from_data_list(small),
        f"random, {300_000 // shrink:,} edges": ensembles.random_graph(
            100_000 // shrink, 300_000 // shrink, "mixed", "mixed"
        ),
        f"complete, {500 // shrink} nodes": ensembles.complete(500 // shrink, (0, 0.004), "mixed"),
    }
    for name, data in graphs.items():
        data = data.to(args.device)
        topology = FBP().prepare(data.edge_index, data.num_nodes, data.batch)
        for states in (2, 8, 21) if name.startswith("random") else (2,):
            x = data.x if states == 2 else torch.randn(data.num_nodes, states, device=args.device)
            yield f"FBP {name}", states, 2 * data.num_edges, FBP, (x, topology, data.edge_attr)


def measure(args):
    rows, bars = [], {}
    for name, states, messages, layer, inputs in cases(args):

        def run(sweeps, compile=False, layer=layer, inputs=inputs):
            return layer(0.5, tol=0, max_iter=sweeps, compile=compile)(*inputs)

        row = {"case": name, "K": states}
        sweeps = max(8, min(8 if args.quick else 200, int(2e8 / (messages * states**1.5))))
        for mode in modes(args):
            time = sweep_seconds(lambda n, mode=mode: run(n, mode == "compiled"), sweeps, args)
            row[f"{mode} ns"] = bars[f"{name}, K={states}, {mode}"] = 1e9 * time / messages
        rows.append(row | {"peak MB": peak_megabytes(lambda: run(4), args.device)})
    copied = 1 << (12 if args.quick else 22)
    copy = 1e9 * copy_seconds(copied, args) / copied
    rows.append({"case": f"one copy of {copied:,} messages", "default ns": copy})
    report("sweeps", {"Time per message, at λ = 0.5": rows}, bars, "ns per message", args)
    return []


if __name__ == "__main__":
    measure(arguments(__doc__))
