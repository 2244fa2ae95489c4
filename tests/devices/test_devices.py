"""The same cases on a simulated device and, where there is one, on CUDA."""

import importlib
import multiprocessing
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager

import device_cases
import pytest
import torch
from interpreter import needs_interpreter
from reference import close, grid, model
from torch.utils import backend_registration

import torchfbp
from torchfbp import FBP, GridFBP
from torchfbp.denoise.training.processes import joined

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
CASES = [*device_cases.ANSWERS, *device_cases.BEHAVIOURS]
ON_TRITON = re.compile("edge_list_step-(ising|tables)|grid_step-(ising|shared)|.*IsingDenoiser")
SCAN_MODELS = torchfbp.denoise.PageDenoiser, torchfbp.denoise.SpeckDenoiser
SHAPES = [((9,), (12,)), ((9,), ()), ((9, 3), (12,)), ((9, 3), (3, 3)), ((9, 3), (12, 3, 3))]


def call_simulated(name, *arguments):
    for category in (torchfbp.ConvergenceWarning, torchfbp.ReliabilityWarning):
        warnings.simplefilter("error", category)
    torch.manual_seed(0)
    try:
        getattr(importlib.import_module("simulated_checks"), name)(*arguments)
    except pytest.fail.Exception as failure:  # it cannot be pickled
        raise AssertionError(str(failure)) from failure


@pytest.fixture(scope="session")
def simulate():
    """Calls a function of `simulated_checks` in the process that has the device."""
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot have a device written in Python")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        yield lambda *call: process.submit(call_simulated, *call).result()


@pytest.mark.parametrize("name", CASES)
def test_simulated(name, simulate, tmp_path):
    simulate("case", name, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["denoiser", "gpu"])
def test_simulated_tutorial(name, simulate, tmp_path):
    simulate("tutorial", name, tmp_path)


@pytest.mark.parametrize("name", device_cases.STEPS)
def test_simulated_training_step_never_synchronises(name, simulate):
    simulate("step", name)


@needs_interpreter
@pytest.mark.parametrize("name", ["guard", *(n for n in device_cases.STEPS if ON_TRITON.match(n))])
def test_simulated_training_step_on_triton_never_synchronises(name, simulate):
    simulate("triton_step", name)


@pytest.mark.parametrize(
    "claim",
    [
        "the_device_keeps_the_rules_of_cuda",
        "convergence_is_not_tested_every_sweep",
        "launches_grow_with_the_sweeps_and_not_with_the_size",
        "a_shared_table_makes_no_array_of_k_squared_an_edge",
        "a_compatibility_makes_no_array_of_k_squared_an_edge",
        "a_table_that_is_cut_off_does_not_count_as_converged",
        "what_cannot_be_read_is_asserted_by_the_device",
        "evidence_is_summed_in_float64_for_a_bound",
    ],
)
def test_simulated_counts(claim, simulate):
    simulate(claim)


@pytest.mark.parametrize("kind", ["ising", "potts", "shared", "factors"])
def test_simulated_without_float64(kind, simulate):
    simulate("no_float64", kind)


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
@pytest.mark.parametrize(("nodes", "pairs"), SHAPES)
def test_fixed_sweeps_need_no_values(backward, nodes, pairs):
    x, attr = (torch.empty(shape, device="meta", requires_grad=True) for shape in (nodes, pairs))
    layer = FBP(learn_lam=True, tol=0, max_iter=2, backward=backward).to("meta")
    out = layer(x, grid(3, 3).to("meta"), attr)
    (out.log_z.sum() + out.node_beliefs.sum()).backward()
    assert x.grad.is_meta and attr.grad.is_meta and layer.learned_lam.grad.is_meta


@pytest.mark.parametrize(("local_rank", "index"), [(None, 1), ("2", 2)])
def test_training_takes_the_current_gpu_unless_torchrun_names_one(local_rank, index, monkeypatch):
    chosen = []
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    monkeypatch.delenv("LOCAL_RANK", raising=False)
    if local_rank:
        monkeypatch.setenv("LOCAL_RANK", local_rank)
    with joined(torch.device("cuda")) as processes:
        assert [processes.device] == chosen == [torch.device("cuda", index)]


@needs_cuda
@pytest.mark.parametrize("name", CASES)
def test_cuda(name, tmp_path):
    device_cases.check(name, torch.device("cuda"), tmp_path)


@needs_cuda
@pytest.mark.parametrize("name", device_cases.STEPS)
def test_cuda_training_step_never_synchronises(name):
    @contextmanager
    def without_synchronising():
        torch.cuda.set_sync_debug_mode("error")
        try:
            yield
        finally:
            torch.cuda.set_sync_debug_mode("default")

    device_cases.check_step(name, torch.device("cuda"), without_synchronising)


@needs_cuda
@pytest.mark.parametrize("kind", ["ising", "tables", "potts"])
def test_cuda_compiled_sweeps_match_the_cpu(kind, monkeypatch):
    data, field = model(grid(5, 5), kind), torch.randn(2, *([] if kind == "ising" else [3]), 33, 40)
    coupling = torch.rand(3, 3) if kind == "tables" else torch.tensor(0.3)
    monkeypatch.setenv("TORCHFBP_BACKEND", "torch")
    on_grid = GridFBP(compile=True)(field.cuda(), coupling.cuda())
    close(on_grid.node_beliefs.cpu(), GridFBP()(field, coupling).node_beliefs, 1e-4)
    close(FBP(0, compile=True)(data.clone().cuda()).log_z.cpu(), FBP(0)(data).log_z, 1e-5)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="fewer than two CUDA devices")
def test_cuda_data_parallel():
    denoiser, noisy = torchfbp.IsingDenoiser().cuda(), torch.rand(4, 16, 16, device="cuda") > 0.5
    close(torch.nn.DataParallel(denoiser)(noisy).logits, denoiser(noisy).logits, 1e-5)


@needs_cuda
def test_cuda_mixed_precision_training(tmp_path):
    images = torchfbp.denoise.CleanImages([torch.ones(20, 20), torch.zeros(20, 20)], crop=16)
    settings = torchfbp.denoise.TrainSettings(steps=40)
    denoiser = torchfbp.NeuralDenoiser(channels=8)
    metrics = torchfbp.denoise.train(denoiser, images, tmp_path / "m.pt", settings, device="cuda")
    assert metrics[-1]["val_error"] < 0.05


@needs_cuda
@pytest.mark.parametrize("kind", SCAN_MODELS)
def test_cuda_scan_models_train_in_mixed_precision(kind, tmp_path):
    truths = torch.rand(8, 8, 8).repeat_interleave(4, 1).repeat_interleave(4, 2) > 0.3
    pairs = [(0.2 + 0.7 * truth, truth) for truth in truths]
    settings = torchfbp.denoise.TrainSettings(steps=100)
    metrics = torchfbp.denoise.train(kind(), pairs, tmp_path / "m.pt", settings, device="cuda")
    assert metrics[-1]["val_f_measure"] > 0.9
