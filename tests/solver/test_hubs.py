"""λ = 0 on graphs with hubs, where sweeps oscillate; and the linear algebra of its Newton steps."""

import math
import random

import numpy as np
import pytest
import torch
from factor_models import Spec
from reference import DATA, F64, close, enumerate_model, grid, model, needs_data, random_edges
from torch_geometric.data import Batch, Data

import torchfbp
from torchfbp import FBP
from torchfbp.graph.edge_weights import fractional_weight
from torchfbp.inputs.edge_lists import model_of
from torchfbp.messages.equations import MessageEquations
from torchfbp.solver import newton, node_system
from torchfbp.solver.jacobian import Jacobian

KINDS = "ising", "potts", "shared", "tables", "compatibility"


def with_hubs(nodes, edges, power=0.8):
    """Node i is an end in proportion to i^−power."""
    ends = torch.multinomial(torch.arange(1.0, nodes + 1) ** -power, 2 * edges, True).view(2, -1)
    return ends[:, ends[0] != ends[1]].sort(0).values.unique(dim=1)


def strong_model(kind, nodes=120, per_node=3, states=3, strength=3.0, sign=0, field=1.0):
    """With a `sign`, all weights have it. Otherwise they have both."""
    index = with_hubs(nodes, per_node * nodes)
    shape = {"shared": (states, states), "tables": (index.shape[1], states, states)}
    values = strength * torch.randn(shape.get(kind, index.shape[1:]))
    values = sign * values.abs() if sign and kind not in shape else values
    data = Data(field * torch.randn(nodes, 1 if kind == "ising" else states), index, values)
    data.compatibility = torch.randn(states, states) if kind == "compatibility" else None
    return data


def in_float64(data):
    return data.apply(lambda tensor: tensor.double() if tensor.is_floating_point() else tensor)


def assert_is_the_optimum(out, data):
    """Consistent edge beliefs of the right form are stationary, and the problem is convex."""
    assert out.converged.all()
    for end, other in (0, 2), (1, 1):
        close(out.edge_beliefs.sum(other), out.node_beliefs[data.edge_index[end]], 2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_trw_converges_where_sweeps_do_not(kind):
    data = strong_model(kind, sign=1, field=0.5)
    assert FBP(0, tol=0, max_iter=500)(data).residual > 1e-4
    assert_is_the_optimum(FBP(0)(data), data)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 200, 20))
def test_trw_converges_on_200_generated_graphs(first):
    for number in range(first, first + 20):
        torch.manual_seed(number)
        pick = random.Random(number).choice
        sizes = pick([30, 80, 200, 400]), pick([2, 3, 6]), pick([2, 3, 5, 7])
        strengths = pick([1, 2, 3, 5]), pick([1, -1, 0, 0]), pick([0.1, 1, 3])
        data = strong_model(KINDS[number % 5], *sizes, *strengths)
        assert_is_the_optimum(FBP(0)(data), data)


@needs_data
@pytest.mark.slow
def test_trw_converges_on_a_real_dense_graph():
    index = torch.from_numpy(np.load(DATA / "graphs/chameleon_filtered.npz")["edges"]).T
    data = Data(torch.randn(890, 5), index, torch.full(index.shape[1:], 1.0))
    assert_is_the_optimum(FBP(0)(data), data)


@pytest.mark.parametrize("is_direct", [True, False])
def test_gradients_at_hubs_match_finite_differences(is_direct, monkeypatch):
    monkeypatch.setattr(node_system, "_MAX_DIRECT_WORK", math.inf if is_direct else 0)
    data = in_float64(strong_model("potts", nodes=60, strength=1.5, sign=1))
    weights, step = torch.randn(60, 3, dtype=F64), 1e-4 * torch.randn_like(data.edge_attr)

    def loss(couplings):
        return (FBP(0)(data.x, data.edge_index, couplings).node_beliefs * weights).sum()

    slope = torch.autograd.grad(loss(data.edge_attr.requires_grad_()), data.edge_attr)[0] @ step
    with torch.no_grad():
        close(slope, (loss(data.edge_attr + step) - loss(data.edge_attr - step)) / 2, 1e-8)


def test_hubs_in_a_batch_with_evidence_and_forbidden_pairs():
    graphs = [in_float64(strong_model("tables", nodes)) for nodes in (40, 90)]
    graphs.append(model(grid(2, 3), "tables"))
    for graph in graphs:
        graph.edge_attr[::3, 0, 1], graph.num_nodes = -math.inf, len(graph.x)
        graph.evidence = torch.where(torch.arange(len(graph.x)) % 7 == 6, 2, -1)
    together = FBP(0)(Batch.from_data_list(graphs))
    close(together.node_beliefs, torch.cat([FBP(0)(graph).node_beliefs for graph in graphs]), 1e-6)
    assert together.log_z[2] >= enumerate_model(graphs[2]).log_z


def test_a_model_too_large_for_newton_steps_gets_close_and_says_so(monkeypatch):
    data = strong_model("potts", strength=2, sign=1)
    solved = FBP(0)(data).node_beliefs
    monkeypatch.setattr(newton, "MAX_BLOCK_ENTRIES", 0)
    monkeypatch.setattr(newton, "memory_limit", lambda device: 1000)
    with pytest.warns(torchfbp.ConvergenceWarning):
        close(FBP(0, max_iter=1000)(data).node_beliefs, solved, 0.02)
    monkeypatch.setattr(newton, "memory_limit", lambda device: 1e9)
    close(FBP(0)(data).node_beliefs, solved, 1e-4)


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("is_direct", [True, False])
@pytest.mark.parametrize("kind", ["ising", "tables", "factors"])
def test_the_linear_solve_matches_autograds_jacobian(kind, is_direct, transpose, monkeypatch):
    monkeypatch.setattr(node_system, "_MAX_DIRECT_WORK", math.inf if is_direct else 0)
    data = model(random_edges(7), "ising" if kind == "ising" else "tables", n=8)
    given = model_of(Spec(data).table(0, 1, 2).table(2, 1).data if kind == "factors" else data)
    weight = fractional_weight(given.topology.edge_rho("degree", given.field), 0.3)
    equations = MessageEquations.of(given, weight)
    at, wanted = (torch.randn_like(equations.zero_messages()) for _ in range(2))
    shift = 1 + torch.rand(at.shape[2], dtype=F64)
    found = Jacobian(equations, 100).solver(equations, at, shift, transpose)(wanted, 1e-12)
    slopes = torch.autograd.functional.jacobian(equations.sweep, at).view(at.numel(), -1)
    slopes = slopes.T if transpose else slopes
    close(shift * found - (slopes @ found.flatten()).view_as(at), wanted, 1e-9)
