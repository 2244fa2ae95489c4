"""Results under torch's own machinery: pytrees, checkpoints, DataParallel, torch.func, export."""

import copy
import dataclasses
import gc
import importlib
import io
import math
import pickle
import weakref

import pytest
import torch
from reference import F64, clique, close, enumerate_model, grid, model
from torch.autograd import forward_ad
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.checkpoint import checkpoint
from torch_geometric.data import Batch, Data
from torch_geometric.utils import to_undirected

import torchfbp
from torchfbp import FBP, GridFBP
from torchfbp.nn import belief_loss, surrogate_nll

UNROLLED = {"tol": 0, "max_iter": 4, "backward": "unrolled"}
OUTPUTS = "log_z", "node_beliefs", "logits", "edge_beliefs", "residual", "converged", "messages"
RESULTS = {
    "FBP": lambda data: FBP()(data),
    "GridFBP": lambda data: GridFBP()(data.x.view(1, 2, 3), 0.4),
    "exact": torchfbp.exact,
    "bounds": torchfbp.bounds,
    "decode": lambda data: FBP().decode(data),
    "estimate": lambda data: FBP().estimate(data, "importance", 4000),
    "curve": lambda data: torchfbp.lambda_curve(data, [0, 1]),
    "star": torchfbp.find_lambda,
    "ensemble": lambda data: torchfbp.ensemble_lambda([data, data]),
    "denoised": lambda data: torchfbp.IsingDenoiser().denoise(data.x.view(2, 3) > 0),
}


def learnable(kind="attractive"):
    data = model(grid(2, 3), kind, scale=0.5)
    data.x.requires_grad_()
    return data


def assert_same(first, second, names=OUTPUTS, tol=1e-9):
    for name in names:
        torch.testing.assert_close(getattr(first, name), getattr(second, name), atol=tol, rtol=0)


def slope(value, data):
    return torch.autograd.grad(value, data.x, retain_graph=True)[0]


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_is_a_pytree_that_moves_and_detaches(name):
    data = learnable()
    out = RESULTS[name](data)
    cast, moved, detached = out.to(torch.float32), out.to("meta"), out.detach()
    leaves = tree_leaves(out)
    assert len(leaves) >= 2 and all(isinstance(leaf, torch.Tensor) for leaf in leaves)
    for leaf, *copies in zip(*map(tree_leaves, (out, cast, moved, detached)), strict=True):
        assert copies[0].dtype == (torch.float32 if leaf.is_floating_point() else leaf.dtype)
        assert copies[1].is_meta and not copies[2].requires_grad
        torch.testing.assert_close(copies[0].to(leaf.dtype), leaf, atol=1e-5, rtol=1e-6)
    public = [f.name for f in dataclasses.fields(out) if not f.name.startswith("_")]
    for twin in (
        tree_map(lambda a, b: (a + 0 * b).to(a.dtype), out, RESULTS[name](data)),
        dataclasses.replace(out),
        copy.deepcopy(detached),
        pickle.loads(pickle.dumps(detached)),
    ):
        assert type(twin) is type(out)
        for field in public:
            ours, theirs = getattr(out, field), getattr(twin, field)
            if isinstance(ours, list | int):
                assert ours == theirs
            else:
                torch.testing.assert_close(ours, theirs)


def test_a_rebuilt_result_still_serves_the_losses_and_decode():
    data, target = learnable("tables"), torch.tensor([0, 2, -100, 1, 1, 0])
    out, solved = FBP()(data), torchfbp.exact(data)
    for twin in (out.to("cpu"), tree_map(torch.clone, out)):
        for loss in (belief_loss, surrogate_nll, lambda out, _: out.edge_beliefs[0, 0, 1]):
            close(slope(loss(twin, target), data), slope(loss(out, target), data))
    assert solved.to(torch.float32).decode().score.dtype == torch.float32
    assert torch.equal(solved.detach().decode().assignment, solved.decode().assignment)


def test_unread_outputs_cost_nothing_and_a_detached_result_frees_the_graph(monkeypatch):
    equations, calls = torchfbp.messages.equations.MessageEquations, []
    for name in ("edge_beliefs", "log_z"):
        method = getattr(equations, name)
        monkeypatch.setattr(equations, name, lambda *a, m=method: calls.append(m.__name__) or m(*a))
    field = torch.randn(1, 3, 4, 4, requires_grad=True)
    out = GridFBP(**UNROLLED)(field.sin(), 0.3)
    belief_loss(out, torch.zeros(1, 4, 4))
    assert calls == []
    kept, leaf = out.detach().to("cpu"), weakref.ref(field)
    assert calls == ["log_z"]
    expected = [beliefs.detach() for beliefs in out.edge_beliefs]
    del out, field
    gc.collect()
    assert leaf() is None
    torch.testing.assert_close(list(kept.edge_beliefs), expected)


def read_under(mode):
    def read(out, name):
        with mode():
            getattr(out, name)

    return read


def read_in_a_transform(out, name):
    torch.func.grad(lambda x: x * getattr(out, name).sum())(torch.ones((), dtype=F64))


def read_in_a_checkpoint(out, name):
    x = torch.ones((), requires_grad=True)
    value = checkpoint(lambda x: x.sin() * getattr(out, name).sum(), x, use_reentrant=False)
    value.backward(retain_graph=True)


@pytest.mark.parametrize("run", [FBP(), FBP(**UNROLLED), torchfbp.exact])
@pytest.mark.parametrize("name", ["log_z", "node_beliefs", "edge_beliefs"])
@pytest.mark.parametrize(
    "read",
    [
        read_under(torch.no_grad),
        read_under(torch.inference_mode),
        read_under(lambda: torch.autocast("cpu")),
        read_under(lambda: torch.device("meta")),
        read_in_a_transform,
        read_in_a_checkpoint,
    ],
)
def test_where_an_output_is_first_read_never_changes_it(run, name, read):
    data = learnable()
    early, plain = run(data), run(data)
    read(early, name)
    for other in ("log_z", "node_beliefs", "edge_beliefs"):
        values = [getattr(out, other).flatten()[0] for out in (early, plain)]
        close(*values)
        close(*(slope(value, data) for value in values))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_result_made_without_gradients_gains_none_later(mode):
    with mode():
        out = FBP(learn_lam=True)(learnable())
    assert not any(leaf.requires_grad for leaf in tree_leaves(out))


@pytest.mark.parametrize("edited", ["node_beliefs", "logits", "messages", "residual"])
def test_editing_one_output_leaves_the_others(edited):
    looped = model(torch.cat([clique(4), torch.tensor([[1], [1]])], 1), "potts")
    field = torch.randn(1, 3, 3, 3, dtype=F64)
    for run in (lambda: FBP()(looped), lambda: GridFBP()(field, torch.eye(3))):
        out = run()
        getattr(out, edited).fill_(7)
        assert_same(out, run(), set(OUTPUTS) - {edited})


@pytest.mark.parametrize("options", [{}, UNROLLED])
@pytest.mark.parametrize("loss", [belief_loss, surrogate_nll])
def test_through_a_checkpoint(options, loss):
    data, layer, target = learnable("shared"), FBP(**options), torch.tensor([0, 1, 2, 0, 1, 2])

    def run(x):
        return layer(x.sin(), data.edge_index, data.edge_attr)

    expected = slope(loss(run(data.x), target), data)
    close(slope(loss(checkpoint(run, data.x, use_reentrant=False), target), data), expected)
    inside = checkpoint(lambda x: loss(run(x), target), data.x, use_reentrant=False)
    close(slope(inside, data), expected)


@pytest.fixture
def gather(monkeypatch):
    """DataParallel's own, but for the copy between GPUs."""
    module = importlib.import_module("torch.nn.parallel.scatter_gather")
    monkeypatch.setattr(module.Gather, "apply", lambda _, dim, *parts: torch.cat(parts, dim))
    return lambda results: module.gather(results, 0)


def test_data_parallel_gathers_grids(gather):
    field, layer = torch.randn(3, 3, 4, 5, dtype=F64, requires_grad=True), GridFBP(**UNROLLED)
    real, target = torch.rand(3, 4, 5) < 0.8, torch.randint(3, (3, 4, 5))
    whole = layer(field, 0.4, mask=real)
    joined = gather([layer(f, 0.4, mask=m) for f, m in zip(field.split(2), real.split(2))])
    assert_same(joined, whole)
    assert joined.iterations == 4 and type(joined.detach()) is type(whole)
    close(*(torch.autograd.grad(belief_loss(out, target), field)[0] for out in (joined, whole)))
    with pytest.raises(ValueError, match="compute the loss inside the module"):
        surrogate_nll(joined, target)


def test_data_parallel_gathers_graphs(gather):
    graphs, layer = [model(grid(2, 3)), model(clique(4))], FBP(**UNROLLED)
    assert_same(gather([layer(graph) for graph in graphs]), layer(Batch.from_data_list(graphs)))


@pytest.mark.parametrize("kind", [torchfbp.IsingDenoiser, torchfbp.NeuralDenoiser])
def test_a_denoiser_runs_as_a_replica_of_data_parallel(kind, monkeypatch):
    module = importlib.import_module("torch.nn.parallel.replicate")
    copies = lambda tensors, devices, *_, **__: [[t.clone() for t in tensors] for _ in devices]  # noqa: E731
    monkeypatch.setattr(module, "_broadcast_coalesced_reshape", copies)
    denoiser, noisy = kind(sweeps=2), torch.rand(1, 9, 9) > 0.5
    close(module.replicate(denoiser, [0, 1])[1](noisy).logits, denoiser(noisy).logits)


def as_function(kind):
    """(x, couplings, λ) to every differentiable output and both losses, and a point."""
    on_grid, states = kind.startswith("grid"), kind.removeprefix("grid ")
    looped = torch.cat([to_undirected(grid(2, 3)), torch.tensor([[1], [1]])], 1)
    data, target = model(looped, states), torch.tensor([0, 1, -100, 1, 0, 0])
    data.x[0, ...] = math.inf if states == "ising" else torch.tensor([0.0, 0.0, -math.inf])
    target[0] = 1
    couplings = data.edge_attr[0] if on_grid and states != "shared" else data.edge_attr

    def run(x, couplings, lam):
        if on_grid:
            field = x.view(1, 2, 3) if x.dim() == 1 else x.T.reshape(1, 3, 2, 3)
            out, labels = GridFBP(**UNROLLED)(field, couplings, lam=lam), target.view(1, 2, 3)
        else:
            out, labels = FBP(**UNROLLED)(x, looped.clone(), couplings, lam=lam), target
        losses = belief_loss(out, labels), surrogate_nll(out, labels)
        values = tree_leaves([out.log_z, out.node_beliefs, out.edge_beliefs, losses])
        return torch.cat([value.flatten() for value in values])

    return run, (data.x, couplings, torch.tensor(0.3, dtype=F64))


def test_batched_gradients_of_a_fixed_point_say_what_they_need():
    def beliefs(field):
        return GridFBP()(field, 0.3).node_beliefs

    with pytest.raises(RuntimeError, match=r'batched gradients.*backward="unrolled"'):
        torch.autograd.functional.jacobian(beliefs, torch.randn(1, 2, 2), vectorize=True)


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("kind", ["ising", "tables", "potts", "grid ising", "grid shared"])
def test_torch_func_agrees_with_autograd(kind):
    run, point = as_function(kind)
    expected = torch.autograd.functional.jacobian(run, point, vectorize=False)
    batched = torch.autograd.functional.jacobian(run, point, vectorize=True)
    torch.testing.assert_close(batched, expected)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        torch.testing.assert_close(jacobian(run, (0, 1, 2))(*point), expected)
    close(torch.func.grad(lambda *p: run(*p)[-1], 1)(*point), expected[1][-1])
    with forward_ad.dual_level():
        lam = forward_ad.make_dual(point[2], torch.ones_like(point[2]))
        close(forward_ad.unpack_dual(run(*point[:2], lam)).tangent, expected[2])
    for place in range(3):
        both = [torch.stack([t, t / 2]) if i == place else t for i, t in enumerate(point)]
        mapped = torch.vmap(run, tuple(0 if i == place else None for i in range(3)))(*both)
        close(mapped[1], run(*(t / 2 if i == place else t for i, t in enumerate(point))))


def test_hessians_and_gradients_for_each_sample():
    layer, fields = GridFBP(learn_lam=True, **UNROLLED).double(), torch.randn(3, 1, 2, 2, dtype=F64)
    fields[0] = 0

    def log_z(parameters, field):
        return torch.func.functional_call(layer, parameters, (field, 0.7)).log_z[0]

    parameters = dict(layer.named_parameters())
    each = torch.vmap(torch.func.grad(log_z), (None, 0))(parameters, fields)["learned_lam"]
    for field, found in zip(fields, each):
        close(found, torch.autograd.grad(log_z(parameters, field), layer.learned_lam)[0])
        expected = torch.autograd.functional.hessian(lambda f: log_z(parameters, f), field)
        close(torch.func.hessian(log_z, 1)(parameters, field), expected)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("kind", [torchfbp.NeuralDenoiser, torchfbp.denoise.SpeckDenoiser])
def test_gradients_of_a_denoiser_for_each_image(kind):
    denoiser, images = kind(channels=4, sweeps=2), (torch.rand(2, 1, 8, 8) > 0.3).float()
    parameters = dict(denoiser.named_parameters())

    def loss(parameters, image):
        return belief_loss(torch.func.functional_call(denoiser, parameters, image), image)

    each = torch.vmap(torch.func.grad(loss), (None, 0))(parameters, images)
    expected = torch.autograd.grad(loss(parameters, images[1]), list(parameters.values()))
    torch.testing.assert_close([found[1] for found in each.values()], list(expected))


def test_torch_func_differentiates_exact_inference():
    data = model(clique(4), "tables")
    log_z = lambda x: torchfbp.exact(Data(x, data.edge_index, data.edge_attr)).log_z[0]  # noqa: E731
    found = torch.func.grad(log_z)(data.x)
    close(found, enumerate_model(data).node_beliefs)


def test_vmap_returns_a_whole_result():
    data, layer = model(clique(4)), FBP(**UNROLLED)
    out = torch.vmap(lambda x: layer(x, data.edge_index, 0.5))(torch.stack([data.x, -data.x]))
    assert_same(tree_map(lambda t: t[1], out), layer(-data.x, data.edge_index, 0.5))
    with pytest.raises(ValueError, match="vmap cannot map over edge_index"):
        torch.vmap(lambda index: layer(data.x, index, 0.5).log_z)(data.edge_index[None])


@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 3}, {"backward": "unrolled"}])
def test_torch_func_names_the_options_that_it_needs(options):
    with pytest.raises(RuntimeError, match='tol=0 and backward="unrolled"'):
        torch.func.grad(lambda x: FBP(**options)(x, clique(3), 0.5).log_z[0])(torch.zeros(3))


@pytest.mark.parametrize(("kind", "strict"), [(FBP, False), (FBP, True), (GridFBP, False)])
def test_export(kind, strict):
    def inputs():
        graph = (torch.randn(4), clique(4)) if kind is FBP else (torch.randn(1, 3, 3),)
        return *graph, torch.rand(())

    with pytest.raises(Exception, match="tol=0"):
        torch.export.export(kind(), inputs(), strict=strict)
    layer, file, other = kind(learn_lam=True, tol=0, max_iter=2), io.BytesIO(), inputs()
    torch.export.save(torch.export.export(layer, inputs(), strict=strict), file)
    file.seek(0)
    assert_same(torch.export.load(file).module()(*other), layer(*other), OUTPUTS[:4], 1e-5)


@pytest.mark.parametrize("options", [{}, UNROLLED])
def test_the_losses_under_torch_compile(options):
    torch.compiler.reset()
    layer, field = GridFBP(**options), torch.randn(1, 3, 3, requires_grad=True)

    def loss(field):
        out = layer(field, 0.3)
        return belief_loss(out, field > 0) + surrogate_nll(out, field > 0, ignore_index=None)

    compiled = torch.compile(loss, backend="eager", fullgraph=bool(options))
    close(*(torch.autograd.grad(run(field), field)[0] for run in (compiled, loss)), 1e-5)


def test_reset_parameters():
    layer = FBP(0.3, torch.nn.Parameter(torch.full((3,), 0.6)), learn_lam=True)
    with torch.device("meta"):
        empty = GridFBP(0.2, learn_lam=True)
    kinds = torchfbp.NeuralDenoiser, torchfbp.denoise.PageDenoiser, torchfbp.denoise.SpeckDenoiser
    modules = [layer, FBP(), torchfbp.IsingDenoiser(0.7, 2.0, 0.1), *(k(channels=4) for k in kinds)]
    for module in modules:
        before = copy.deepcopy(module.state_dict())
        for parameter in module.parameters():
            torch.nn.init.constant_(parameter, 0.9)
        module.reset_parameters()
        for name, value in module.state_dict().items():
            if "backbone" not in name:
                close(value, before[name], 0)
            elif name.endswith("weight"):  # drawn afresh, at the same scale
                assert 0.7 < value.std() / before[name].std() < 1.4
                assert not torch.equal(value, before[name])
    empty.to_empty(device="cpu").reset_parameters()
    close(empty.lam, 0.2)
