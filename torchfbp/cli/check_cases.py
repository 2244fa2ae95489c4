"""The models of `torchfbp check`, with their errors and times on one back end."""

import math
import time
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfbp.ensembles import lattice
from torchfbp.inference.exact import exact
from torchfbp.kernels.registry import backend
from torchfbp.nn.fbp import FBP
from torchfbp.nn.grid import GridFBP

_TOLERANCE, _STANDARD_ERRORS = 2e-3, 5
_SWEEPS, _TIMED_SECONDS = 10, 0.3
_UNROLLED = {"tol": 0, "max_iter": _SWEEPS, "backward": "unrolled"}
_COMPARED = _UNROLLED | {"max_iter": 3, "damping": 0.25}, {"multistart": False}
_COMPARED_SIDE = 12  # a model has two images of this side, or as many nodes
_CPU = torch.device("cpu")
LEGEND = f"""\
Errors are of float32 beliefs and gradients, relative to the largest, against the definition in
float64; the limit is {_TOLERANCE:g}. Times are of {_SWEEPS} sweeps on so many nodes, alone and with
gradients. The speed-up is over torch, with gradients. For Z̃, the error is that of log Z, and the
time is that of the whole estimate."""


def _timed_side(device: torch.device, states: int) -> int:
    """With many states it is smaller, since the "torch" back end then holds K² per edge."""
    return (256 if device.type == "cuda" else 48) // (3 if states >= 32 else 1)


class Sweeping(NamedTuple):
    form: str
    states: int
    on_lattice: bool

    def __str__(self) -> str:
        states = "" if self.form == "Ising" else f", K = {self.states}"
        return f"{self.form}{states}, {'lattice' if self.on_lattice else 'graph with hubs'}"

    def measure(self, name: str, device: torch.device, is_timed: bool) -> dict[str, object]:
        with backend(name):
            found = _answers(self, device, torch.float32)
            pairs = zip(found, _right_answers(self))
            errors = [[_error(*pair) for pair in zip(*both)] for both in pairs]
            row: dict[str, Any] = {
                "error": max(each[0] for each in errors),
                "gradients' error": max(max(each[1:]) for each in errors),
            }
            if max(row.values()) > _TOLERANCE:
                row["result"] = "WRONG"
            elif is_timed:
                side = _timed_side(device, self.states)
                step, row["nodes"] = self.step(_UNROLLED, side, device, torch.float32), 2 * side**2
                row["ms"] = _milliseconds(lambda: step(False), device)
                row["training ms"] = _milliseconds(lambda: step(True), device)
        return row

    def step(
        self, options: dict, side: int, device: torch.device, dtype: torch.dtype
    ) -> Callable[[bool], list[Tensor]]:
        """A function that gives the beliefs and, if asked, the gradients of a loss."""
        generator, nodes, size = torch.Generator().manual_seed(0), 2 * side**2, self.states

        def random(*shape: int) -> Tensor:
            values = torch.rand(shape, generator=generator, dtype=torch.float32, device=_CPU)
            return (2 * values - 1).to(device, dtype)

        layer: Any = (GridFBP if self.on_lattice else FBP)(0.7, learn_lam=True, **options)
        layer.to(device, dtype)
        states = () if self.form == "Ising" else (size,)
        evidence = (random(nodes) > 0.9).long() - 1
        edges: list[tuple[int, ...]]
        if self.on_lattice:
            field, graph, evidence = (
                random(2, *states, side, side),
                [],
                evidence.view(2, side, side),
            )
            edges = [(2, side, side - 1), (2, side - 1, side)]
        else:
            index = _graph_with_hubs(nodes, generator).to(device)
            field, graph, edges = (
                random(nodes, *states),
                [layer.prepare(index, nodes)],
                [(index.shape[1],)],
            )
        strength = 0.3 if self.on_lattice else 1 / side
        table = (size, size) if self.form == "tables per edge" else ()
        shapes = [(size, size)] if self.form == "shared table" else [(*s, *table) for s in edges]
        couplings = [(strength * random(*shape)).requires_grad_() for shape in shapes]
        given = (
            {"compatibility": random(size, size).requires_grad_()} if self.form == "w · μ" else {}
        )
        inputs = [field.requires_grad_(), *couplings, *given.values(), layer.learned_lam]
        coupling = tuple(couplings) if len(couplings) == 2 else couplings[0]

        def run(with_gradients: bool) -> list[Tensor]:
            with torch.set_grad_enabled(with_gradients):
                beliefs = layer(field, *graph, coupling, evidence=evidence, **given).node_beliefs
                slopes = (
                    torch.autograd.grad(beliefs.square().sum(), inputs) if with_gradients else ()
                )
            return [beliefs.detach(), *slopes]

        return run


class Sampling:
    def __str__(self) -> str:
        return "Z̃ by annealing, 4×4 spins"

    def measure(self, name: str, device: torch.device, is_timed: bool) -> dict[str, object]:
        data = lattice(4, 4, "mixed", "mixed", torch.Generator().manual_seed(0))
        right, data = exact(data).log_z.item(), data.to(device)

        def estimate() -> Any:
            generator = torch.Generator(device).manual_seed(0)
            return FBP().estimate(data, generator=generator, effort=1 if is_timed else 1e-4)

        with backend(name):
            found = estimate()
            row: dict[str, Any] = {"error": abs(found.log_z.item() - right)}
            if not row["error"] <= _STANDARD_ERRORS * found.std_error.item():
                row["result"] = "WRONG"
            elif is_timed:
                row["ms"] = _milliseconds(estimate, device)
        return row


_FORMS = ("Ising", 2), ("Potts", 21), ("shared table", 32), ("w · μ", 8), ("tables per edge", 3)
CASES: list[Sweeping | Sampling] = [
    *(Sweeping(*form, on_lattice) for form in _FORMS for on_lattice in (True, False)),
    Sampling(),
]


def _graph_with_hubs(nodes: int, generator: torch.Generator) -> Tensor:
    """About three edges per node, of which one end is mostly among the first few nodes."""
    draws = torch.rand(2, 3 * nodes, generator=generator, dtype=torch.float64, device=_CPU)
    first, second = (nodes * draws[0] ** 4).long(), (nodes * draws[1]).long()
    keys = (first * nodes + second)[first < second].unique()
    return torch.stack([keys // nodes, keys % nodes])


def _answers(case: Sweeping, device: torch.device, dtype: torch.dtype) -> list[list[Tensor]]:
    return [case.step(options, _COMPARED_SIDE, device, dtype)(True) for options in _COMPARED]


@cache
def _right_answers(case: Sweeping) -> list[list[Tensor]]:
    with backend("reference"):
        return _answers(case, _CPU, torch.float64)


def _error(found: Tensor, right: Tensor) -> float:
    error = (found.cpu() - right).abs().max() / right.abs().max()
    return error.nan_to_num(math.inf, math.inf).item()


def _milliseconds(call: Callable[[], Any], device: torch.device) -> float:
    """The least of at least two calls, of which the first may compile."""
    wait = getattr(torch.get_device_module(device), "synchronize", lambda: None)
    arguments, times = [device] * (device.type == "cuda"), list[float]()
    while len(times) < 2 or sum(times) < _TIMED_SECONDS:
        wait(*arguments)
        start = time.perf_counter()
        call()
        wait(*arguments)
        times.append(time.perf_counter() - start)
    return 1e3 * min(times)
