"""Choosing a back end, and being told which kernel ran."""

import logging
import math
import threading

import pytest
import torch
from factor_models import loopy
from reference import F64, close, grid, model, seed, truncated
from torch_geometric.data import Data

import torchfbp
from torchfbp import FBP, GridFBP, backend
from torchfbp.kernels.registry import current_backend

BACKENDS = "auto", "numba", "torch", "reference"


@pytest.fixture
def ran(caplog):
    """The kernels of an operation that were chosen since it was last asked."""
    caplog.set_level(logging.DEBUG, "torchfbp")

    def kernels(operation="sweeps"):
        lines = [message.partition("\n")[0].split(": ") for message in caplog.messages]
        caplog.clear()
        return {kernel for name, kernel in lines if name == operation}

    return kernels


def models():
    weighted = model(grid(3, 3), "potts", states=8)
    weighted.compatibility = truncated(8, 2)
    kinds = "ising", "potts", "shared", "tables"
    return [*(model(grid(3, 3), kind) for kind in kinds), weighted, loopy().data, loopy(0.15).data]


@pytest.mark.parametrize("name", BACKENDS[1:])
def test_a_forced_back_end_runs_alone_and_gives_the_same_answers(name, ran):
    for data in models():
        expected = FBP()(data)
        ran()
        with backend(name):
            found = FBP()(data)
        assert {kernel.split()[0] for kernel in ran()} == {name}
        close(found.node_beliefs, expected.node_beliefs, 1e-8)


@pytest.mark.parametrize("states", [(), (3,)], ids=["ising", "potts"])
@pytest.mark.parametrize("warm", [0, 1, 80])
def test_all_back_ends_alternate_alike(states, warm):
    """Five sweeps are far from converged, so any other order of updates would show."""
    field, maps = torch.randn(2, *states, 5, 4, dtype=F64), torch.rand(2, 2, 5, 4, dtype=F64)
    init = warm * GridFBP(tol=0, max_iter=1)(-field, maps).messages if warm else None
    layer, found = GridFBP(max_iter=5, multistart=False, on_nonconvergence="ignore"), []
    for name in BACKENDS:
        with backend(name):
            found.append(layer(field, maps, init=init).messages)
        close(found[-1], found[0], 1e-12)
    assert not torch.allclose(found[0], GridFBP(tol=0, max_iter=5)(field, maps, init=init).messages)


def test_the_log_says_why_the_others_declined(caplog, ran):
    GridFBP(damping=0.5, multistart=False)(torch.randn(1, 4, 4), 0.2)
    assert "not numba IsingLatticeSweeps: it cannot be damped" in caplog.text
    assert ran() == {"numba IsingEdgeSweeps"}
    FBP().estimate(model(grid(2, 2)), generator=seed(), effort=0.01)
    assert ran("annealing") == {"numba anneal"}


def test_a_forced_back_end_refuses_with_its_reason():
    banned = model(grid(2, 2), "shared")
    banned.edge_attr[0, 1] = -math.inf
    unrolled = GridFBP(tol=0, max_iter=2, backward="unrolled")
    with backend("numba"):
        for reason, call in {
            "hold -inf": lambda: FBP()(banned),
            "at most 256 states": lambda: FBP()(torch.randn(4, 257), grid(2, 2), 0.1),
            "torch.func": lambda: torch.vmap(lambda x: unrolled(x, 0.1).logits)(
                torch.ones(2, 1, 2, 2)
            ),
        }.items():
            with pytest.raises(RuntimeError, match=f'(?s)"numba" cannot take.*{reason}'):
                call()
        close(FBP()(Data(x=torch.zeros(3))).log_z, 3 * math.log(2), 1e-6)  # nothing to sweep


def test_the_backward_pass_keeps_the_back_end_of_its_forward_pass(ran):
    x = (0.1 * torch.randn(9, dtype=F64)).requires_grad_()
    x.data[:4] *= -1
    two_squares = torch.cat([grid(2, 2), grid(2, 2) + 4], 1)
    couplings = torch.tensor([3.0] * 4 + [0.1] * 4, dtype=F64)
    for options in {}, {"damping": 0.5}, {"tol": 0, "max_iter": 3, "backward": "unrolled"}:
        with backend("torch"):
            out = FBP(1, **options)(x, two_squares, couplings)
        out.node_beliefs.square().sum().backward()
        assert {kernel.split()[0] for kernel in ran()} == {"torch"}


def test_blocks_nest_and_come_before_the_environment(monkeypatch):
    monkeypatch.setenv("TORCHFBP_BACKEND", "reference")
    seen = []
    with backend("torch"):
        with pytest.raises(ZeroDivisionError), backend("numba"):
            seen.append(current_backend())
            seen.append(1 / 0)
        thread = threading.Thread(target=lambda: seen.append(current_backend()))
        thread.start(), thread.join()
    assert [*seen, current_backend()] == ["numba", "torch", "reference"]


def test_an_unknown_name_is_refused(monkeypatch):
    with pytest.raises(ValueError, match=r"backend must be one of .*'numba'"), backend("cuda"):
        pass
    monkeypatch.setenv("TORCHFBP_BACKEND", "fast")
    with pytest.raises(ValueError, match="TORCHFBP_BACKEND must be one of"):
        torchfbp.GridFBP()(torch.zeros(1, 2, 2), 0.1)
