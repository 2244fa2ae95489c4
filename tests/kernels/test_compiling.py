"""`compile=True`, with a compiler and without one."""

import os
import subprocess
import sys
from functools import partial

import pytest
import torch
from reference import close, grid

from torchfbp import FBP, GridFBP


@pytest.mark.filterwarnings("error:compile=True")
def test_compiled_sweeps_agree_and_are_reused_across_sizes():
    from torch._dynamo.utils import counters

    from torchfbp.kernels import compiling

    made = []
    for size in [(2, 9, 12), (3, 31, 17)]:
        field, results = torch.randn(size, requires_grad=True), []
        for compile in (False, True):
            on_grid = GridFBP(compile=compile)(field, 0.3).node_beliefs
            on_list = FBP(compile=compile)(field[0].detach().flatten(), grid(*size[1:]), 0.3)
            gradient = torch.autograd.grad(on_grid[:, 0].square().sum(), field)[0]
            results.append((on_grid, gradient, on_list.node_beliefs))
        for eager, fused in zip(*results):
            close(fused, eager, 1e-4)
        made.append((len(compiling._compiled), counters["stats"]["unique_graphs"]))
    assert made[0] == made[1] and made[0][0] >= 3


def test_dynamo_compiles_each_kernel_once(monkeypatch):
    """Off the CPU all kernels go through Dynamo, which guards on sizes and storage offsets."""
    from torchfbp.kernels import checkerboard, checkerboard_adjoint, compiling

    graphs = []

    def counting(graph, _):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=counting))
    monkeypatch.setattr(compiling, "_compiled", {})
    for module in (checkerboard, checkerboard_adjoint):
        monkeypatch.setattr(module, "fused", lambda f, args: compiling.compiled(f, args[0], ()))
    for size in [(2, 9, 12), (1, 8, 8), (3, 2, 5)]:
        field = torch.randn(size, requires_grad=True)
        GridFBP(compile=True)(field, 0.3).node_beliefs[:, 0].square().sum().backward()
        assert len(graphs) == len(compiling._compiled) == 3


def test_without_a_compiler_it_says_so_once_and_runs(tmp_path):
    code = (
        "import torch, torchfbp, warnings; warnings.simplefilter('always')\n"
        "x = torch.randn(1, 8, 8)\n"
        "for lam in (0.5, 1):\n"
        "    a, b = (torchfbp.GridFBP(lam, compile=c)(x, 0.3).log_z for c in (True, False))\n"
        "    assert a == b\n"
    )
    env = os.environ | {"CXX": str(tmp_path / "none"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("running eagerly") == 1
