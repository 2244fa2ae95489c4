"""`compile=True` on the sweeps for GPUs. Here Inductor makes C++ of them, and there Triton."""

from functools import partial

import pytest
import torch
from reference import close, grid

from torchfbp import FBP, GridFBP
from torchfbp.kernels.eager import compiling


@pytest.fixture(autouse=True)
def as_on_a_device(monkeypatch):
    monkeypatch.setenv("TORCHFBP_BACKEND", "torch")
    monkeypatch.setattr(compiling, "_compiled", {})
    monkeypatch.setattr(compiling, "_broken_devices", set())


def step(field, compile, graph=None):
    options = {"tol": 0, "max_iter": 3, "backward": "unrolled", "compile": compile}
    inputs = field.requires_grad_(), torch.tensor(0.3, requires_grad=True)
    if graph is None:
        out = GridFBP(**options)(*inputs)
    else:
        out = FBP(**options)(field[0].flatten(), graph, inputs[1])
    return out.node_beliefs, *torch.autograd.grad(out.node_beliefs[:, 0].square().sum(), inputs)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:compile=True")
def test_compiled_steps_agree_forward_and_backward():
    for size in [(2, 9, 12), (3, 31, 17)]:
        field = torch.randn(size)
        torch.testing.assert_close(step(field, True), step(field, False), atol=1e-4, rtol=1e-4)
    assert len(compiling._compiled) >= 3


@pytest.mark.parametrize("listed", [False, True])
def test_dynamo_compiles_each_step_once_for_all_sizes(listed, monkeypatch):
    """It guards on sizes and storage offsets."""
    graphs = []

    def counting(graph, _):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=counting))
    for size in [(2, 9, 12), (1, 8, 8), (3, 2, 5)]:
        step(torch.randn(size), True, grid(*size[1:]) if listed else None)
        assert len(graphs) == len(compiling._compiled) >= 3


def test_without_a_compiler_it_says_so_once_and_runs(monkeypatch):
    def missing(graph, _):
        raise OSError("no compiler")

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=missing))
    field = torch.randn(1, 8, 8)
    with pytest.warns(RuntimeWarning, match="running eagerly") as warned:
        for _ in range(2):
            close(step(field, True)[1], step(field, False)[1], 0)
    assert sum("running eagerly" in str(each.message) for each in warned) == 1
