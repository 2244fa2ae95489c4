"""Fake CUDA tensors check placement and the absence of host reads; real ones check values."""

import pytest
import torch
from reference import close, grid, model
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchfbp
from torchfbp import FBP, GridFBP

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
SCAN_MODELS = torchfbp.denoise.PageDenoiser, torchfbp.denoise.SpeckDenoiser
SHAPES = [((9,), (12,)), ((9,), ()), ((9, 3), (12,)), ((9, 3), (3, 3)), ((9, 3), (12, 3, 3))]


def outputs(out):
    pairs = out.edge_beliefs if isinstance(out.edge_beliefs, tuple) else (out.edge_beliefs,)
    return out.log_z, out.node_beliefs, out.logits, out.residual, out.messages, *pairs


@pytest.mark.parametrize(("nodes", "pairs"), SHAPES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_fake_cuda_edge_list(nodes, pairs, dtype):
    with FakeTensorMode():
        x, attr = (torch.empty(shape, dtype=dtype, device="cuda") for shape in (nodes, pairs))
        index = torch.empty(2, 12, dtype=torch.long, device="cuda")
        out = FBP(tol=0, max_iter=2, damping=0.5)(x, index, attr)
        assert {(t.device.type, t.dtype) for t in outputs(out)} == {("cuda", dtype)}


@pytest.mark.parametrize("shape", [(2, 4, 5), (2, 3, 4, 5)])
def test_fake_cuda_grid(shape):
    with FakeTensorMode():
        field, maps = torch.empty(shape, device="cuda"), torch.empty(2, 2, 4, 5, device="cuda")
        for coupling in (0.3, maps):
            assert all(t.is_cuda for t in outputs(GridFBP(tol=0, max_iter=2)(field, coupling)))


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
@pytest.mark.parametrize(("nodes", "pairs"), SHAPES)
def test_backward_stays_on_the_device(backward, nodes, pairs):
    # Autograd needs a real device's streams for CUDA, so the meta device stands in.
    x, attr = (torch.empty(shape, device="meta", requires_grad=True) for shape in (nodes, pairs))
    layer = FBP(learn_lam=True, tol=0, max_iter=2, backward=backward).to("meta")
    out = layer(x, grid(3, 3).to("meta"), attr)
    (out.log_z.sum() + out.node_beliefs.sum()).backward()
    assert x.grad.is_meta and attr.grad.is_meta and layer.learned_lam.grad.is_meta


@pytest.mark.parametrize("kind", [torchfbp.IsingDenoiser, torchfbp.NeuralDenoiser, *SCAN_MODELS])
def test_denoisers_on_fake_cuda(kind):
    with FakeTensorMode(), torch.no_grad(), torch.device("cuda"):
        denoiser, noisy = kind(sweeps=2), torch.empty(2, 9, 9)
        with torch.device("cpu"):
            assert denoiser(noisy).node_beliefs.is_cuda


def test_convergence_is_not_tested_every_sweep():
    class Count(TorchDispatchMode):
        maxima = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            self.maxima += func is torch.ops.aten.nan_to_num_.default
            return func(*args, **(kwargs or {}))

    with Count() as count:
        out = FBP(0)(model(grid(6, 6)))
    assert 0 < count.maxima <= out.iterations / 5


@needs_cuda
@pytest.mark.parametrize("kind", ["ising", "tables", "potts"])
@pytest.mark.parametrize(("scale", "compile"), [(1, False), (1, True), (5, False)])
def test_cuda_matches_the_cpu(kind, scale, compile):
    data, results = model(grid(5, 5), kind, scale=scale), []
    for device in ("cpu", "cuda"):
        moved = data.clone().to(device)
        out = FBP(0, compile=compile)(moved.x.requires_grad_(), moved.edge_index, moved.edge_attr)
        gradient = torch.autograd.grad(out.node_beliefs[0, 0], moved.x)[0]
        results.append([t.cpu() for t in (out.log_z, out.node_beliefs, gradient)])
    for on_cpu, on_cuda in zip(*results):
        close(on_cuda, on_cpu, 1e-5)


@needs_cuda
@pytest.mark.parametrize("compile", [False, True])
def test_cuda_grid_matches_the_cpu(compile):
    field = torch.randn(2, 33, 40)
    on_cuda = GridFBP(compile=compile)(field.cuda(), 0.3).node_beliefs
    close(on_cuda.cpu(), GridFBP()(field, 0.3).node_beliefs, 1e-4)


@needs_cuda
def test_cuda_fixed_sweeps_do_not_synchronise():
    field = torch.randn(1, 16, 16, device="cuda", requires_grad=True)
    layer = GridFBP(learn_lam=True, tol=0, max_iter=5).cuda()
    torch.cuda.set_sync_debug_mode("error")
    try:
        layer(field, 0.3).node_beliefs[:, 0].sum().backward()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert field.grad.any()


@needs_cuda
@pytest.mark.parametrize("kind", ["attractive", "tables"])
def test_cuda_partition_functions(kind):
    data = model(grid(4, 4), kind).cuda()
    truth, limits = torchfbp.exact(data).log_z, torchfbp.bounds(data)
    found = FBP().estimate(data, generator=torch.Generator("cuda").manual_seed(0))
    assert found.log_z.is_cuda and limits.lower <= truth <= limits.upper
    close(found.log_z, truth, 0.15)


@needs_cuda
def test_cuda_mixed_precision_training(tmp_path):
    images = torchfbp.denoise.CleanImages([torch.ones(20, 20), torch.zeros(20, 20)], crop=16)
    settings = torchfbp.denoise.TrainSettings(steps=40)
    denoiser = torchfbp.NeuralDenoiser(channels=8)
    metrics = torchfbp.denoise.train(denoiser, images, tmp_path / "m.pt", settings, device="cuda")
    assert metrics[-1]["val_error"] < 0.05


@needs_cuda
@pytest.mark.parametrize("name", ["page", "specks"])
def test_cuda_scan_models_match_the_cpu(name):
    denoiser, image = torchfbp.denoise.pretrained(name), (torch.rand(70, 90) > 0.1).float()
    expected = denoiser.denoise(image, strength=2).confidence
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        for given in (image, image.cuda()):
            found = denoiser.cuda().denoise(given, tile=32, strength=2).confidence
            assert found.device == given.device
            close(found.cpu(), expected, 1e-3)


@needs_cuda
@pytest.mark.parametrize("kind", SCAN_MODELS)
def test_cuda_scan_models_train_in_mixed_precision(kind, tmp_path):
    truths = torch.rand(8, 8, 8).repeat_interleave(4, 1).repeat_interleave(4, 2) > 0.3
    pairs = [(0.2 + 0.7 * truth, truth) for truth in truths]
    settings = torchfbp.denoise.TrainSettings(steps=100)
    metrics = torchfbp.denoise.train(kind(), pairs, tmp_path / "m.pt", settings, device="cuda")
    assert metrics[-1]["val_f_measure"] > 0.9
