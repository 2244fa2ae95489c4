"""Edge lists as they come in practice: hubs at λ = 0, a new batch at each step, and tiny models.

    python scripts/kernels/bench_graphs.py [--cora FOLDER] [--against CHECKOUT] [--device cuda]

Without the folder that holds Cora/raw, a generated graph of its size stands in. With another
checkout of this project, the tiny calls are also timed there, in turns with this one.
"""

import itertools
import os
import statistics
import subprocess
import sys
from pathlib import Path

import torch
from bench_common import arguments, headline, once, report, seconds
from bench_training import SWEEPS, graph_with_hubs
from torch.nn.functional import cross_entropy
from torch_geometric.data import Batch, Data
from torch_geometric.datasets import Planetoid
from torch_geometric.nn import APPNP
from torch_geometric.utils import to_undirected

from torchfbp import FBP
from torchfbp.nn import CRF

STATES, POTTS = 8, 0.3
BATCHES = (128, 25), (32, 120), (8, 2000)  # graphs, and their mean number of nodes
TINY_CALLS = """
import sys, timeit, torch, torchfbp
torch.manual_seed(0), torch.set_num_threads(int(sys.argv[2]))
layer, edges = torchfbp.FBP(), torchfbp.lattice_edges(4, 4, device=sys.argv[1])
field = torch.linspace(-1, 1, 16, device=sys.argv[1])
data = torchfbp.ensembles.lattice(4, field="mixed").to(sys.argv[1])
for inputs in (field, edges, 0.4), (data,):
    print(min(timeit.repeat(lambda: layer(*inputs), number=1, repeat=300)))
"""


def at_lambda_zero(args):
    if getattr(args, "cora", None):
        name, index, nodes = "Cora", Planetoid(str(args.cora), "Cora")[0].edge_index, 2708
    else:
        nodes, edges = (40, 80) if args.quick else (2708, 5278)
        name, index = "generated", graph_with_hubs(nodes, edges)
    x, index, rows = torch.randn(nodes, 7).to(args.device), index.to(args.device), []
    for weight in (0.5,) if args.quick else (0.5, 1.0, 2.0):
        trw, bethe = (FBP(lam, on_nonconvergence="ignore") for lam in (0, 1))
        times = [seconds(lambda f=f, w=weight: f(x, index, w).logits, args) for f in (trw, bethe)]
        row = {"graph": name, "Potts weight": weight, "λ = 0, s": times[0], "λ = 1, s": times[1]}
        converged = bool(trw(x, index, weight).converged)
        rows.append(row | {"× λ = 1": times[0] / times[1], "converged": converged})
    return rows


def connected_graph(nodes, degree):
    """A random tree, and random edges up to about that mean degree, listed both ways."""
    later = torch.arange(1, nodes)
    tree = torch.stack([later, (torch.rand(nodes - 1) * later).long()])
    index = torch.cat([tree, torch.randint(nodes, (2, int(nodes * (degree / 2 - 1)) + 1))], 1)
    index = to_undirected(index[:, index[0] != index[1]])
    return Data(x=torch.randn(nodes, STATES), edge_index=index, y=torch.randint(STATES, (nodes,)))


def training_steps(args):
    """Each maps a batch to its logits, and has the parameters that get gradients."""
    appnp, crf = APPNP(K=SWEEPS, alpha=0.1), CRF(STATES).to(args.device)
    potts = torch.tensor(POTTS, device=args.device, requires_grad=True)

    def with_potts(layer):
        return lambda b: layer(b.x, b.edge_index, potts, b.batch).logits, [potts]

    return {
        "APPNP": (lambda b: appnp(b.x, b.edge_index), []),
        "ten sweeps": with_potts(FBP(tol=0, max_iter=SWEEPS, backward="unrolled")),
        "CRF": (lambda b: crf(b.x, b.edge_index, batch=b.batch).logits, [*crf.parameters()]),
        "default options": with_potts(FBP()),
    }


def new_batches(args):
    """Medians, with the layers in turn. No batch follows itself, so nothing is remembered."""
    steps, rows = training_steps(args), []
    cases = [((2, 9), 4)] if args.quick else itertools.product(BATCHES, (2.2, 4, 8))
    for (count, nodes), degree in cases:
        sizes = (nodes * (0.8 + 0.4 * torch.rand(4, count))).long().tolist()
        graphs = ([connected_graph(size, degree) for size in own] for own in sizes)
        batches = [Batch.from_data_list(own).to(args.device) for own in graphs]
        times = {name: [] for name in steps}
        for _, name, batch in itertools.product(range(2 if args.quick else 6), steps, batches):

            def step(batch=batch, logits=steps[name][0], parameters=steps[name][1]):
                inputs = [batch.x.requires_grad_(), *parameters]
                torch.autograd.grad(cross_entropy(logits(batch), batch.y), inputs)

            times[name].append(once(step, args.device))
        medians = {name: statistics.median(own[len(batches) :]) for name, own in times.items()}
        appnp = medians.pop("APPNP")
        row = {"batch": f"{count} graphs of {nodes}", "degree": degree, "APPNP ms": 1e3 * appnp}
        rows.append(row | {f"{name} ×": time / appnp for name, time in medians.items()})
    return rows


def tiny_calls(args):
    def times_in(checkout):
        command = [sys.executable, "-P", "-W", "ignore", "-c", TINY_CALLS]
        env = os.environ | {"PYTHONPATH": str(checkout)}
        printed = subprocess.check_output([*command, str(args.device), str(args.threads)], env=env)
        return [1e3 * float(time) for time in printed.split()]

    checkouts = {"ms": Path(__file__).parents[2]}
    checkouts |= {"the other checkout, ms": args.against} if getattr(args, "against", None) else {}
    runs = torch.tensor([[times_in(own) for own in checkouts.values()] for _ in range(2)])
    models = "4×4, J = 0.4, as tensors", "4×4, J ~ U(0, 1), as a Data"
    return [
        {"model": model, **dict(zip(checkouts, times))}
        | ({"×": times[0] / times[1]} if len(times) > 1 else {})
        for model, times in zip(models, runs.amin(0).T.tolist())
    ]


def measure(args):
    hubs, batches = at_lambda_zero(args), new_batches(args)
    tiny = [] if args.quick else tiny_calls(args)
    tables = {"λ = 0 with hubs": hubs, "A step on a new batch, beside APPNP's": batches}
    bars = {f"{row['batch']}, degree {row['degree']}": row["ten sweeps ×"] for row in batches}
    report("graphs", tables | ({"A default call": tiny} if tiny else {}), bars, "× APPNP", args)
    summary = [headline("λ = 0 with hubs, at worst", max(r["× λ = 1"] for r in hubs), "× λ = 1")]
    for name in "ten sweeps", "CRF", "default options":
        worst = max(row[f"{name} ×"] for row in batches)
        summary.append(headline(f"step on a new batch, {name}, at worst", worst, "× APPNP's time"))
    return summary + [headline(f"a default call, {row['model']}", row["ms"], "ms") for row in tiny]


if __name__ == "__main__":
    measure(arguments(__doc__, cora={"type": Path}, against={"type": Path}))
