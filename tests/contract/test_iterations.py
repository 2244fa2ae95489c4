"""Whichever iteration `kernels.choice` picks, it gives what the definition's sweeps give."""

import itertools
from functools import partial

import pytest
import torch
from implementations import FORMS, LAYOUTS, WEIGHTS, all_subclasses, equations_of
from reference import F64, close, grid, model

from torchfbp import FBP, GridFBP
from torchfbp.kernels import choice, compiling
from torchfbp.messages.adjoint import AdjointEquations
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Iteration, PlainIteration

CASES = list(itertools.product(LAYOUTS, FORMS, WEIGHTS))
each_case = pytest.mark.parametrize("case", CASES, ids=", ".join)
DAMPINGS = 0.0, 0.3
ENOUGH = 120  # sweeps, for any of the cases to settle to rounding


def fastest(equations, start=0.0, damping=0.0, compile=False):
    return choice.fastest_iterations(choice.accelerated(equations), compile)(start, damping)


def starts(equations):
    warm = equations.sweep(torch.randn_like(equations.zero_messages()))
    return [0.0, warm, *([1.0, -1.0] if equations.is_ising else [])]


def assert_same_point(iteration, expected):
    close(iteration.messages(), expected.messages(), 1e-10)
    beliefs = expected.equations.rule.beliefs
    close(beliefs(iteration.fields()), beliefs(expected.fields()), 1e-10)


def adjoint_of(forward, grad, of_fields):
    adjoint = AdjointEquations(forward.equations, forward.messages, grad, of_fields)
    return adjoint, choice.adjoint_iterations(adjoint, forward)


def test_no_iteration_is_left_out():
    tested = {type(fastest(equations_of("edges", "tables"), compile=True))}
    for case in CASES:
        forward = fastest(equations_of(*case))
        _, iterate = adjoint_of(forward, forward.equations.field, forward.equations.is_ising)
        tested |= {type(forward), type(iterate(0.0, 0.0))}
    assert tested == all_subclasses(Iteration)


@each_case
def test_fixed_sweeps_are_the_definitions(case):
    equations = equations_of(*case, strength=1.2)
    for start, damping, sweeps in itertools.product(starts(equations), DAMPINGS, (1, 2, 5)):
        expected = PlainIteration(equations, start, damping).run(sweeps)
        assert_same_point(fastest(equations, start, damping).run(sweeps), expected)


@each_case
def test_advancing_ends_at_the_fixed_point_and_knows_when(case):
    equations = equations_of(*case)
    expected = PlainIteration(equations, 0.0, 0.0).run(ENOUGH)
    for start, damping in itertools.product(starts(equations), DAMPINGS):
        iteration = fastest(equations, start, damping)
        iteration.advance(2)
        early = iteration.messages()
        kept, claimed = early.clone(), iteration.advance(1)
        if damping == 0 and choice.alternates(iteration.equations):
            assert (equations.residual(iteration.messages()) <= claimed + 1e-12).all()
        else:
            close(claimed, equations.residual(early), 1e-12)
        close(iteration.advance(ENOUGH), 0, 1e-12)
        assert_same_point(iteration, expected)
        assert torch.equal(early, kept)


@each_case
def test_adjoints_give_the_gradients_of_unrolled_sweeps(case):
    equations = equations_of(*case)
    inputs = [tensor.clone().requires_grad_() for tensor in equations.parameters]
    unrolled = PlainIteration(MessageEquations(equations.layout, *inputs), 0.0, 0.0).run(ENOUGH)
    forward = fastest(equations).run(ENOUGH)
    for of_fields in {False, equations.is_ising}:
        output = unrolled.fields() if of_fields else unrolled.messages()
        grad = torch.randn_like(output)
        expected = torch.autograd.grad(output, inputs, grad, retain_graph=True)
        for damping, method in itertools.product(DAMPINGS, ("run", "advance")):
            adjoint, iterate = adjoint_of(forward, grad, of_fields)
            solved = iterate(0.0, damping)
            getattr(solved, method)(ENOUGH)
            for pair in zip(choice.adjoint_gradients(adjoint, solved, [True] * 3), expected):
                close(*pair, 1e-9)


@pytest.mark.parametrize("layout", ["edges", "lattice"])
@pytest.mark.parametrize("form", ["ising", "potts", "tables", "one table"])
@pytest.mark.filterwarnings("error:compile=True")
def test_traced_sweeps_are_the_definitions(layout, form, monkeypatch):
    """Without a compiler, which takes too long for all; tests/kernels has the real one."""
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager", fullgraph=True))
    monkeypatch.setattr(compiling, "_compiled", {})
    equations = equations_of(layout, form)
    traced = fastest(equations, damping=0.3, compile=True).run(3)
    assert_same_point(traced, PlainIteration(equations, 0.0, 0.3).run(3))
    assert len(compiling._compiled) == 1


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

    fast, asked = of_both_layers(), []
    # Every fast iteration needs a fast rule, so this leaves the definition alone.
    monkeypatch.setattr(choice, "_faster_rule", asked.append)
    torch.testing.assert_close(fast, of_both_layers(), atol=1e-7, rtol=0)
    assert asked
