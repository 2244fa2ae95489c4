"""Whichever iteration `kernels.choice` picks, it gives what the definition's sweeps give."""

import itertools
from functools import partial

import pytest
import torch
from implementations import BANDS, FORMS, LAYOUTS, WEIGHTS, all_subclasses, equations_of
from interpreter import IS_INTERPRETED
from paths import PATHS, SLOW_TRITON, take, taken
from reference import F64, close, grid, model

from torchfbp import FBP, GridFBP
from torchfbp.kernels import choice
from torchfbp.kernels.cpu.base import CpuSweeps
from torchfbp.kernels.cpu.factor_loop import LoopedFactorSweeps
from torchfbp.kernels.cpu.pixels.ratios import RatioSweeps
from torchfbp.kernels.cpu.slots import SlotSweeps
from torchfbp.kernels.cpu.states.state_sweeps import StateSweeps
from torchfbp.kernels.eager import compiling
from torchfbp.kernels.registry import current_backend
from torchfbp.kernels.sweeps import Sweeps
from torchfbp.messages.adjoint import AdjointEquations
from torchfbp.messages.iteration import Iteration, PlainIteration
from torchfbp.solver.cautious import CautiousIteration, RelaxedIteration

# A compatibility's sweeps are slow here, and are the same for all layouts and weights.
CASES = [
    (layout, form, weight)
    for layout, form, weight in itertools.product(LAYOUTS, FORMS, WEIGHTS)
    if form not in BANDS or (layout, weight) in [("edges", "weights"), ("lattice", "one weight")]
]
each_case = pytest.mark.parametrize("case", CASES, ids=", ".join)
# For tests of many sweeps. A column differs from a lattice only on the padded-lattice path.
BRIEF = [case for case in CASES if case[0] != "column" or case[2] == "one weight"]
each_brief_case = pytest.mark.parametrize("case", BRIEF, ids=", ".join)
DAMPINGS = 0.0, 0.3
ENOUGH = 120  # sweeps, for any of the cases to settle to rounding


@pytest.fixture(params=[*PATHS, SLOW_TRITON])
def path(request, monkeypatch):
    with taken(request.param, monkeypatch):
        yield


def fastest(equations, start=0.0, damping=0.0, compile=False, by_colour=True):
    iterate = choice.fastest_iterations(choice.accelerated(equations), compile, by_colour)
    return iterate(start, damping)


def unrolled(equations, start=0.0, damping=0.0, sweeps=3, compile=False):
    return choice.unrolled(equations, start, damping, compile, lambda each: each.run(sweeps))[0]


def settle(iteration, tol):
    """Advance until it claims to have converged, which spares the interpreter most of `ENOUGH`."""
    for _ in range(ENOUGH // 4):
        if (claimed := iteration.advance(4)).max() <= tol:
            break
    return claimed


def with_gradients(equations):
    inputs = [tensor.clone().requires_grad_() for tensor in equations.parameters]
    return equations.with_parameters(*inputs)


def starts(equations):
    warm = equations.sweep(torch.randn_like(equations.zero_messages()))
    return [0.0, warm, *([1.0, -1.0] if equations.is_ising else [])]


def random_grad(output):
    """Of a loss that ignores a constant added to all the states."""
    grad = torch.randn_like(output)
    return grad if len(grad) == 1 else grad - grad.mean(0)


def assert_same_point(iteration, expected):
    close(iteration.messages(), expected.messages(), 1e-10)
    beliefs = expected.equations.rule.beliefs
    close(beliefs(iteration.fields()), beliefs(expected.fields()), 1e-10)


def assert_same_gradients(iteration, expected):
    grads = random_grad(expected.fields()), random_grad(expected.messages())
    for used in [0], [1], [0, 1]:
        found = [
            torch.autograd.grad(
                [(each.fields(), each.messages())[i] for i in used],
                expected.equations.parameters,
                [grads[i] for i in used],
                retain_graph=True,
            )
            for each in (iteration, expected)
        ]
        torch.testing.assert_close(*found, atol=1e-9, rtol=0)


def adjoint_of(forward, grad, of_fields):
    adjoint = AdjointEquations(forward.equations, forward.messages, grad, of_fields)
    return adjoint, choice.adjoint_iterations(adjoint, forward, False, current_backend())


def test_nothing_is_left_out(monkeypatch):
    tested = {type(unrolled(equations_of("edges", "ising", strength=0).detached()))}
    tested |= {type(unrolled(with_gradients(equations_of("edges", "ising")))), PlainIteration}
    for path, case in itertools.product([*PATHS, *["triton"] * IS_INTERPRETED], CASES):
        take(path, monkeypatch)
        forward = fastest(equations_of(*case))
        _, iterate = adjoint_of(forward, forward.equations.field, True)
        tested |= {type(forward), type(forward.sweeps), type(iterate(0.0, 0.0))}
    tested |= {CautiousIteration, LoopedFactorSweeps, RelaxedIteration}  # each has its own tests
    take("reference", monkeypatch)
    tested.add(type(fastest(equations_of("lattice", "ising"))))
    bases = {CpuSweeps, RatioSweeps, SlotSweeps, StateSweeps}
    bases |= {kind for kind in all_subclasses(Sweeps) if kind.__name__ == "TritonSweeps"}
    assert tested == all_subclasses(Iteration) | all_subclasses(Sweeps) - bases


@each_case
def test_fixed_sweeps_are_the_definitions(case, path):
    equations = equations_of(*case, strength=1.2)
    for start, damping, sweeps in itertools.product(starts(equations), DAMPINGS, (1, 2, 5)):
        expected = PlainIteration(equations, start, damping).run(sweeps)
        found = fastest(equations, start, damping, by_colour=sweeps == 2)
        assert_same_point(found.run(sweeps), expected)


@each_case
def test_unrolled_sweeps_have_the_definitions_gradients(case, path):
    equations = with_gradients(equations_of(*case, strength=1.2))
    for start, damping in zip(starts(equations.detached()), [0.0, 0.3, 0.0]):
        expected = PlainIteration(equations, start, damping).run(3)
        found = unrolled(equations, start, damping)
        assert_same_point(found, expected)
        assert_same_gradients(found, expected)


@each_brief_case
@pytest.mark.parametrize("path", [*PATHS[:2], "reference", SLOW_TRITON], indirect=True)
def test_advancing_ends_at_the_fixed_point_and_knows_when(case, path):
    equations = equations_of(*case)
    expected = PlainIteration(equations, 0.0, 0.0).run(ENOUGH)
    for start, damping in [*zip(starts(equations), [0.0] * 4), (0.0, 0.3)]:
        iteration = fastest(equations, start, damping)
        iteration.advance(2)
        early = iteration.messages()
        kept, claimed = early.clone(), iteration.advance(1)
        if damping == 0 and choice.alternates(iteration.equations):
            assert (equations.residual(iteration.messages()) <= claimed + 1e-12).all()
        elif hasattr(
            getattr(iteration, "sweeps", None), "padded_lattice"
        ):  # messages into its padding count too
            assert (equations.residual(early) <= claimed + 1e-12).all()
        else:
            close(claimed, equations.residual(early), 1e-12)
        close(settle(iteration, 1e-12), 0, 1e-12)
        assert_same_point(iteration, expected)
        assert torch.equal(early, kept)


@each_brief_case
def test_adjoints_give_the_gradients_of_unrolled_sweeps(case, path):
    equations = equations_of(*case)
    plain = PlainIteration(with_gradients(equations), 0.0, 0.0).run(ENOUGH // 2)
    forward = fastest(equations)
    settle(forward, 1e-12)
    for of_fields in False, True:
        output = plain.fields() if of_fields else plain.messages()
        grad = random_grad(output)
        expected = torch.autograd.grad(output, plain.equations.parameters, grad, retain_graph=True)
        for damping, method in (0.0, "run"), (0.0, "advance"), (0.3, "advance"):
            adjoint, iterate = adjoint_of(forward, grad, of_fields)
            solved = iterate(0.0, damping)
            getattr(solved, method)(4)
            solved = iterate(solved.messages(), damping)
            settle(solved, 1e-11)
            for pair in zip(
                choice.adjoint_gradients(adjoint, solved, [True] * len(expected)), expected
            ):
                close(*pair, 1e-9)


@pytest.mark.parametrize("layout", ["edges", "lattice"])
@pytest.mark.parametrize("form", ["potts", "one table"])
@pytest.mark.filterwarnings("error:compile=True")
def test_traced_sweeps_are_the_definitions(layout, form, monkeypatch):
    """Without a compiler, which takes too long for all; tests/kernels has Ising with one."""
    take("device that is not read", monkeypatch)
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager", fullgraph=True))
    monkeypatch.setattr(compiling, "_compiled", {})
    equations = with_gradients(equations_of(layout, form))
    traced, expected = unrolled(equations, compile=True), PlainIteration(equations, 0.0, 0.0).run(3)
    assert_same_point(traced, expected)
    assert_same_gradients(traced, expected)
    assert compiling._compiled


@pytest.mark.parametrize("kind", ["ising", "potts", "shared"])
@pytest.mark.parametrize("options", [{}, {"lam": 1}, {"tol": 0, "max_iter": 5}])
def test_the_layers_answer_the_same_without_kernels(kind, options, monkeypatch):
    data = model(grid(3, 4), kind, scale=0.5)
    on_lattice = data.edge_attr if kind == "shared" else torch.rand(1, 2, 3, 4, dtype=F64) / 2
    field = data.x.movedim(0, -1).unflatten(-1, (3, 4))[None]

    def answers(layer, x, coupling, *graph):
        inputs = x.clone().requires_grad_(), coupling.clone().requires_grad_()
        out = layer(inputs[0], *graph, inputs[1])
        slopes = torch.autograd.grad(out.node_beliefs.square().sum(), inputs)
        return out.log_z, out.node_beliefs, out.edge_beliefs, slopes

    def of_both_layers():
        listed = answers(FBP(**options), data.x, data.edge_attr, data.edge_index)
        return listed, answers(GridFBP(**options), field, on_lattice)

    fast = of_both_layers()
    take("reference", monkeypatch)
    torch.testing.assert_close(fast, of_both_layers(), atol=1e-7, rtol=0)
