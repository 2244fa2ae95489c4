"""The CPU's loops on several threads. The other tests have one, and models too small to share."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from reference import F64, close, seed

from torchfbp import FBP, GridFBP, ensembles
from torchfbp.kernels.cpu import threads
from torchfbp.kernels.cpu.pixels import ising_lattice

UNROLLED = {"tol": 0, "max_iter": 13, "backward": "unrolled"}


@pytest.fixture(params=["torch's threads", "a pool"])
def three_threads(request, monkeypatch):
    if request.param == "a pool":
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(threads, "_MIN_PIECE", 64)
    monkeypatch.setattr(threads, "_SHARED_PIECE", 4096)
    monkeypatch.setattr(ising_lattice, "_CACHE", 1 << 14)
    monkeypatch.setattr(ising_lattice, "_WAVE_STEP", 128)


def answers(kind, x, coupling, *graph, **options):
    inputs = [t.clone().requires_grad_() for t in (x, coupling, torch.tensor(0.6, dtype=F64))]
    out = kind(multistart=False, **options)(inputs[0], *graph, inputs[1], lam=inputs[2])
    return out.node_beliefs, torch.autograd.grad(out.node_beliefs.square().sum(), inputs)


def assert_as_defined(monkeypatch, *model, **options):
    found = answers(*model, **options)
    torch.set_num_threads(1)
    monkeypatch.setenv("TORCHFBP_BACKEND", "reference")
    torch.testing.assert_close(found, answers(*model, **options), atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 13}, UNROLLED], ids=str)
@pytest.mark.parametrize("states", [(), (3,)], ids=["ising", "potts"])
def test_shared_lattices(states, options, three_threads, small_pieces, monkeypatch):
    size = (20, 21) if states else (300, 30)
    field, maps = torch.randn(2, *states, *size, dtype=F64), torch.rand(2, 2, *size, dtype=F64)
    assert_as_defined(monkeypatch, GridFBP, field, 0.3 * maps, **options)


@pytest.mark.parametrize("options", [{}, UNROLLED], ids=["implicit", "unrolled"])
@pytest.mark.parametrize("form", ["ising", "potts", "one table", "tables"])
def test_shared_graphs(form, options, three_threads, small_pieces, monkeypatch):
    index = ensembles.random_graph(300, 700).edge_index
    x = torch.randn(300, 1 if form == "ising" else 3, dtype=F64)
    shape = {"one table": (3, 3), "tables": (700, 3, 3)}.get(form, (700,))
    assert_as_defined(monkeypatch, FBP, x, 0.2 * torch.rand(shape, dtype=F64), index, **options)


def test_it_takes_as_many_threads_as_torch(three_threads):
    for count in 3, 2, 1:
        torch.set_num_threads(count)
        meeting = threading.Barrier(count, timeout=60)

        def meet(piece, meeting=meeting):
            meeting.wait()
            return threading.get_ident()

        assert len(set(threads.run(meet, 4 * count))) == count


def test_an_error_comes_through_and_subnormals_are_left_on(three_threads):
    with pytest.raises(ZeroDivisionError):
        threads.run(lambda piece: 1 / (piece - 4), 6)
    assert sys.float_info.min / 2 > 0 and torch.full((1 << 18,), 1e-38).div(4).min() > 0


def test_callers_may_be_threads_themselves(three_threads, small_pieces):
    fields = torch.randn(6, 1, 40, 40, dtype=F64)

    def solve(field):
        return GridFBP()(field, 0.3).node_beliefs

    with ThreadPoolExecutor(3) as callers:
        for found, field in zip(callers.map(solve, fields), fields):
            close(found, solve(field), 1e-12)


def test_a_seed_gives_one_estimate_on_any_number_of_threads(three_threads):
    data = ensembles.lattice(5, field="mixed")
    first = FBP().estimate(data, generator=seed()).log_z
    torch.set_num_threads(1)
    close(FBP().estimate(data, generator=seed()).log_z, first, 1e-5)
