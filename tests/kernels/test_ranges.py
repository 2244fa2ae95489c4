"""The kernels at the ends of their ranges in float32, against the definition in float64."""

import pytest
import torch
from paths import PATHS, SLOW_TRITON, taken
from reference import F64, close, edges, grid

from torchfbp import FBP, GridFBP
from torchfbp.kernels.registry import current_backend

UNROLLED = {"tol": 0, "max_iter": 5, "backward": "unrolled"}


@pytest.fixture(params=[*PATHS, SLOW_TRITON])
def assert_as_defined(request, monkeypatch):
    def compare(layer, x, coupling, *graph, tol=2e-4):
        def answers(dtype):
            inputs = [
                torch.as_tensor(t).to(dtype, copy=True).requires_grad_() for t in (x, coupling)
            ]
            beliefs = layer(inputs[0], *graph, inputs[1]).node_beliefs
            return beliefs, *torch.autograd.grad(beliefs[:, 0].sum(), inputs)

        found = answers(torch.float32)
        monkeypatch.setenv("TORCHFBP_BACKEND", "reference")
        for actual, expected in zip(found, answers(torch.float64)):
            close(actual, expected.detach(), tol * max(1, expected.abs().max().item()))

    with taken(request.param, monkeypatch):
        yield compare


@pytest.mark.parametrize("coupling", [0.7, -0.7, 1.9, 4.9, 9.9, 10.1, 50.0])
@pytest.mark.parametrize("size", [1, 30, 1e20])
@pytest.mark.parametrize("lam", [1, 0.99, 8])
def test_ising(coupling, size, lam, assert_as_defined):
    assert_as_defined(GridFBP(lam, max_lam=8, **UNROLLED), size * torch.randn(1, 5, 6), coupling)


@pytest.mark.parametrize("weight", [-30, -17, -2.1, -1.9, 0.5, 9.9, 10.1, 49, 51, 90, 590, 610])
@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize("as_table", [False, True])
def test_k_states(weight, size, as_table, assert_as_defined):
    field = size * torch.randn(1, 4, 5, 6)
    field[:, 2, ::2] = -torch.inf
    coupling = weight * torch.eye(4) if as_table else float(weight)
    tol = 2e-4 * max(1, abs(weight) / 50)  # float32 resolves a message no better
    assert_as_defined(GridFBP(1, **UNROLLED), field, coupling, tol=tol)


@pytest.mark.parametrize("weight", [-30, 0.5, 30, 300])
@pytest.mark.parametrize("lam", [1.5, 50])
@pytest.mark.parametrize("as_table", [False, True])
def test_k_states_past_lambda_one(weight, lam, as_table, assert_as_defined):
    coupling = weight * torch.eye(4) if as_table else float(weight)
    layer = GridFBP(lam, max_lam=50, **UNROLLED)
    assert_as_defined(layer, torch.randn(1, 4, 3, 4), coupling, tol=2e-3)


@pytest.mark.parametrize("weight", [1, 100])
@pytest.mark.parametrize("bans", [False, True])
def test_a_shared_table_with_forbidden_states(weight, bans, assert_as_defined):
    field, table = torch.randn(2, 5, 3, 4), weight * torch.rand(5, 5)
    field[:, 2:, ::2] = -torch.inf
    if bans:
        table[:2, 3] = table[4, :2] = table[2, 2] = -torch.inf
    assert_as_defined(GridFBP(0.5, **UNROLLED), field, table)


@pytest.mark.parametrize("states", [8, 9, 40, 257])
@pytest.mark.parametrize("as_table", [False, True])
def test_rows_of_any_length(states, as_table, assert_as_defined):
    if states > 256 and current_backend() == "triton":
        pytest.skip("it declines so many states")
    coupling = torch.randn(states, states) if as_table else torch.randn(7)
    layer = FBP(0.5, rho=0.5 + 0.2 * torch.rand(7), **UNROLLED)
    assert_as_defined(layer, torch.randn(6, states), coupling, grid(2, 3))


@pytest.mark.parametrize("shape", [(), (3, 3)], ids=["potts", "table"])
def test_a_hub_with_more_edges_than_a_block(shape, assert_as_defined):
    star = edges(*((0, leaf) for leaf in range(1, 3000)))
    assert_as_defined(FBP(1, **UNROLLED), torch.randn(3000, 3), 0.02 * torch.rand(shape), star)


@pytest.mark.parametrize(("degree", "coupling"), [(4, 9.9), (5, 9.9), (39, 1.0), (300, 1.0)])
def test_float32_does_not_overflow_at_a_hub(degree, coupling):
    star = edges(*((0, leaf) for leaf in range(1, degree + 1)))
    fields = torch.tensor([-degree * coupling] + [50.0] * degree)
    close(FBP()(fields, star, coupling).node_beliefs[0], 0.5, 1e-3)


@pytest.mark.parametrize("coupling", [0.5, 0.5 * torch.eye(3, dtype=F64)], ids=["potts", "table"])
def test_float64_takes_fields_that_float32_could_not(coupling):
    x = torch.tensor([[-1e300, -2e300, -2e300], [0, 0, 0]], dtype=F64)
    expected = torch.tensor([0.5, 0, 0], dtype=F64).softmax(0)
    close(FBP(1, **UNROLLED)(x, grid(1, 2), coupling).node_beliefs[1], expected)
