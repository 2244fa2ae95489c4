"""Launches, bytes and registers of one more sweep: Triton's kernels, the torch back end, the least.

    python scripts/kernels/bench_traffic.py

It needs no GPU, and says nothing of speed. Triton's launches and bytes are counted in its
interpreter, with the tiles that a GPU gets. Registers are from compiling for sm_90.

A launch moves each distinct address once if it reads it and once if it writes it, as if the cache
were perfect within a launch and empty between two. An operation of torch counts likewise.
"""

import json
import os
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
from bench_common import arguments, headline, report
from bench_training import graph_with_hubs
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchfbp import FBP, GridFBP, backend, ensembles

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))

NUMBER = INDEX = 4  # bytes
CAPABILITY = 90
TWO_HUBS = "two hubs"  # near the worst: half of the ends are at split hubs, and r differs by edge


class Case(NamedTuple):
    rule: str
    states: int
    graph: str
    is_shared: bool = False  # one coupling for all edges
    damping: float = 0.0

    def __str__(self):
        notes = ["one coupling"] * self.is_shared + ["damped"] * (self.damping > 0)
        states = [] if self.rule == "Ising" else [f"K = {self.states}"]
        return ", ".join([self.rule, *states, self.graph, *notes])


CASES = [
    Case("Ising", 1, "lattice"),
    Case("Potts", 21, "random graph", is_shared=True),
    Case("Ising", 1, "lattice", is_shared=True, damping=0.5),
    Case("Ising", 1, "random graph"),
    Case("Ising", 1, "graph with hubs", is_shared=True),
    Case("Potts", 8, "lattice"),
    Case("Potts", 8, "graph with hubs", damping=0.5),
    Case("Ising", 1, "star"),
    Case("Potts", 8, "star"),
    Case("Ising", 1, TWO_HUBS),
    Case("table", 8, "lattice", is_shared=True),
    Case("table", 32, "random graph", is_shared=True),
    Case("w · μ", 8, "lattice"),
    Case("w · μ", 32, "graph with hubs"),
]


def stars(leaves, hubs):
    """Each hub is joined to all leaves. With two, three of the leaves also form a path."""
    pairs = torch.cartesian_prod(torch.arange(hubs), torch.arange(hubs, hubs + leaves)).T
    return pairs if hubs == 1 else torch.cat([pairs, torch.tensor([[2, 3], [3, 4]])], 1)


class Problem:
    """A training step in which the field, the couplings and λ are all learned."""

    def __init__(self, case, is_small):
        torch.manual_seed(0)
        self.case, states = case, () if case.rule == "Ising" else (case.states,)
        # About so many tiles of messages: enough that the last, which is part empty, is lost.
        messages = (4 if is_small else 10) * max(512 // case.states, 32)
        if case.graph == "lattice":
            side = round((messages / 4) ** 0.5)
            self.kind, self.graph, self.field = GridFBP, [], torch.randn(1, *states, side, side)
            self.nodes, self.edges, per_edge = side**2, 2 * side * (side - 1), (1, 2, side, side)
        else:
            self.nodes, self.edges = messages // 6, messages // 2
            if case.graph in ("star", TWO_HUBS):
                index = stars(2 * self.edges, 1) if case.graph == "star" else stars(self.edges, 2)
                self.nodes, self.edges = int(index.max()) + 1, index.shape[1]
            elif case.graph == "random graph":
                index = ensembles.random_graph(self.nodes, self.edges).edge_index
            else:
                index = graph_with_hubs(self.nodes, self.edges)
            prepare = FBP(rho="degree" if case.graph == TWO_HUBS else "auto").prepare
            self.kind, self.graph, per_edge = FBP, [prepare(index, self.nodes)], self.edges
            self.field = torch.randn(self.nodes, *states)
        shape = 2 * states if case.rule == "table" else () if case.is_shared else per_edge
        self.coupling = 0.1 * torch.rand(shape)
        self.given = {"compatibility": torch.rand(2 * states)} if case.rule == "w · μ" else {}

    def run(self, sweeps, is_training):
        options = {"tol": 0, "backward": "unrolled", "damping": self.case.damping}
        rho = [topology.rho_name for topology in self.graph]
        layer = self.kind(0.5, *rho, learn_lam=True, max_iter=sweeps, **options)
        inputs = [self.field, self.coupling, *self.given.values(), layer.learned_lam]
        for tensor in inputs:
            tensor.requires_grad_()
        logits = layer(self.field, *self.graph, self.coupling, **self.given).logits
        if is_training:
            torch.autograd.grad(logits[:, 0].sum(), inputs)

    def least_bytes(self):
        """Both steps read the messages, the parameters, and on a graph an index per message and
        node. A sweep writes messages; backward, cotangents and gradients are read and written."""
        case, messages = self.case, 2 * self.edges * self.case.states
        parameters = self.nodes * case.states + (0 if case.is_shared else self.edges)
        parameters += case.states**2 * (case.rule in ("table", "w · μ"))
        parameters += sum(topology.rho.numel() for topology in self.graph)
        indices = 2 * self.edges + self.nodes if self.graph else 0
        forward, backward = 2 * messages + parameters, 3 * (messages + parameters)
        return NUMBER * forward + INDEX * indices, NUMBER * backward + INDEX * indices


class Operations(TorchDispatchMode):
    """Counts torch's own launches and bytes."""

    launches = bytes = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if not operator.is_view and "empty" not in operator.__name__:
            self.launches += 1
            for tensor in filter(torch.is_tensor, tree_leaves((args, result))):
                distinct = [size for size, stride in zip(tensor.shape, tensor.stride()) if stride]
                self.bytes += torch.Size(distinct).numel() * tensor.itemsize
        return result


@contextmanager
def as_on_a_gpu(name):
    """The back end, with a GPU's tiles and with no range of the couplings read."""
    from torchfbp.kernels.triton import listing, variants
    from torchfbp.messages.rules import rule, table

    with (
        backend(name),
        mock.patch.object(variants, "IS_INTERPRETED", False),
        mock.patch.object(listing, "why_untrusted", return_value=None),
        mock.patch.object(rule, "value_range", return_value=None),
        mock.patch.object(table, "value_range", return_value=None),
    ):
        yield


def counted(problem, name, sweeps, is_training):
    from interpreter import Traffic, watched

    with (
        as_on_a_gpu(name),
        watched(counting=True) if name == "triton" else nullcontext(Traffic()) as kernels,
        Operations() as operations,
    ):
        problem.run(sweeps, is_training)
    launches = operations.launches + len(kernels.launches)
    return torch.tensor([launches, operations.bytes + kernels.bytes])


def per_sweep(problem, name):
    """Launches and bytes, forward and backward."""
    counted(problem, name, 1, False)  # this sorts the graph, once
    forward, both = (
        counted(problem, name, 2, is_training) - counted(problem, name, 1, is_training)
        for is_training in (False, True)
    )
    return forward.tolist(), (both - forward).tolist()


def traffic(cases, is_small):
    rows = []
    for case in cases:
        problem = Problem(case, is_small)
        counts = per_sweep(problem, "triton"), per_sweep(problem, "torch"), problem.least_bytes()
        for step, own, of_torch, least in zip(("sweep", "backward"), *counts):
            row = {"case": str(case), "step": step, "launches": own[0], "torch's": of_torch[0]}
            in_bytes = {"bytes": own[1], "torch's bytes": of_torch[1], "least": least}
            row |= {name: count / (2 * problem.edges) for name, count in in_bytes.items()}
            rows.append(row | {"× least": own[1] / least})
    return rows


def registers(cases, is_small):
    from no_driver import compiling_for

    rows = []
    for case in cases:
        with compiling_for(CAPABILITY) as binaries, as_on_a_gpu("triton"):
            Problem(case, is_small).run(1, True)
        by_name = {binary.name: binary for binary in binaries}
        for binary in by_name["sweep"], by_name["vjp"]:
            rows.append({"registers": binary.registers, "spilt": binary.spilt_bytes})
    return rows


def in_own_process(part, args):
    """Triton decides when it is imported whether it interprets."""
    command = [sys.executable, __file__, "--part", part, *["--quick"] * args.quick]
    env = os.environ | {"TRITON_INTERPRET": str(int(part == "traffic"))}
    return json.loads(subprocess.check_output(command, env=env))


def measure(args):
    parts = (in_own_process(part, args) for part in ("traffic", "registers"))
    rows = [counts | compiled for counts, compiled in zip(*parts)]
    bars = {f"{row['case']}: {row['step']}": row["× least"] for row in rows}
    report("traffic", {"Per sweep, with bytes per message": rows}, bars, "× the least bytes", args)
    worst = max(row["× least"] for row in rows if row["case"].startswith(("Ising", "Potts")))
    return [headline("Triton's Ising and Potts, at worst", worst, "× the least bytes, interpreted")]


if __name__ == "__main__":
    args = arguments(__doc__, part={"choices": ("traffic", "registers"), "help": "as JSON"})
    if args.part:
        print(json.dumps(globals()[args.part](CASES[:2] if args.quick else CASES, args.quick)))
    else:
        measure(args)
