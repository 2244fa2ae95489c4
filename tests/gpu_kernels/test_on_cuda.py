"""Triton's kernels on a real GPU. These have only ever skipped."""

import pytest
import torch
from interpreter import IS_INTERPRETED, needs_triton
from reference import close

from torchfbp import FBP, GridFBP, backend, ensembles
from torchfbp.cli import main

has_gpu = torch.cuda.is_available() and not IS_INTERPRETED
pytestmark = [needs_triton, pytest.mark.skipif(not has_gpu, reason="no CUDA device")]
UNROLLED = {"tol": 0, "max_iter": 10, "backward": "unrolled", "damping": 0.2, "learn_lam": True}


def training_step(kind):
    """A field that may be overwritten, and a function that gives beliefs and gradients from it."""
    if kind == "lattice":
        layer, graph, x = GridFBP(**UNROLLED), [], torch.randn(4, 5, 200, 201, device="cuda")
    else:
        index = ensembles.random_graph(20_000, 60_000).edge_index
        star = torch.stack([torch.full((20_000,), 20_000), torch.arange(20_000)])
        layer, x = FBP(**UNROLLED), torch.randn(20_001, 5, device="cuda")
        graph = [layer.prepare(torch.cat([index, star], 1).cuda(), 20_001)]
    inputs = x.requires_grad_(), x.new_tensor(0.01).requires_grad_(), layer.cuda().learned_lam

    def step():
        beliefs = layer(x, *graph, inputs[1]).node_beliefs
        return beliefs.detach(), *torch.autograd.grad(beliefs.square().sum(), inputs)

    return x, step


@pytest.mark.parametrize("flags", [[], pytest.param(["--all"], marks=pytest.mark.slow)])
def test_cuda_check_passes(flags):
    assert main(["check", "--device", "cuda", *flags]) == 0


@pytest.mark.parametrize("kind", ["lattice", "graph"])
def test_cuda_results_repeat_to_the_last_bit(kind):
    _, step = training_step(kind)
    with backend("triton"):
        first, second = step(), step()
    assert all(map(torch.equal, first, second))
    with backend("torch"):
        close(first[0].cpu(), step()[0].cpu(), 1e-3)


@pytest.mark.parametrize("kind", ["lattice", "graph"])
def test_cuda_graph_captures_a_training_step(kind):
    x, step = training_step(kind)
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    with backend("triton"):
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            step()
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph):
            captured = step()
        x.detach().normal_()
        graph.replay()
        assert all(map(torch.equal, captured, step()))
