"""What runs on a device, simulated or real. Each case takes the device and a folder to write in.

A case in `ANSWERS` returns tensors, which must be on the device and equal those of the CPU.
A case in `BEHAVIOURS` makes its own assertions.
"""

import contextlib
import io
import json
import math
import runpy
import sys
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from factor_models import loopy
from reference import (
    ROOT,
    clique,
    close,
    edges,
    enumerate_model,
    grid,
    lollipop,
    model,
    path,
    truncated,
)
from scans import cover
from torch.utils._pytree import tree_leaves
from torch_geometric.data import Batch, Data

import torchfbp
from torchfbp import FBP, GridFBP, denoise
from torchfbp.cli import check_cases, main
from torchfbp.denoise.training import loop as training_loop
from torchfbp.nn import CRF, GridCRF, belief_loss, surrogate_nll, true_nll

ANSWERS, BEHAVIOURS = {}, {}
UNROLLED = {"tol": 0, "max_iter": 4, "backward": "unrolled"}
FIXED = {"implicit": {"tol": 0, "max_iter": 4}, "unrolled": UNROLLED}


def case(cases, *variants):
    def register(function):
        for variant in variants:
            cases[f"{function.__name__}-{variant}"] = partial(function, variant)
        if not variants:
            cases[function.__name__] = function
        return function

    return register


def check(name, device, folder):
    torch.manual_seed(0)
    if name in BEHAVIOURS:
        return BEHAVIOURS[name](device, folder)
    found = tree_leaves(ANSWERS[name](device, folder))
    torch.manual_seed(0)
    expected = tree_leaves(ANSWERS[name](torch.device("cpu"), folder))
    assert found and {tensor.device.type for tensor in found} == {device.type}
    torch.testing.assert_close([t.cpu() for t in found], expected, atol=2e-4, rtol=1e-5)


def single(data):
    return data.apply(lambda tensor: tensor.float(), "x", "edge_attr")


def with_gradients(out, *inputs):
    target = out.logits.detach().argmax(1)
    loss = belief_loss(out, target) + surrogate_nll(out, target)
    outputs = out.log_z, out.node_beliefs, out.edge_beliefs, out.entropy, out.converged, loss
    return outputs, torch.autograd.grad(loss, inputs)


@case(ANSWERS, "ising", "potts", "shared", "tables")
def layer(kind, device, _):
    data, fbp = single(model(lollipop(4, 2), kind)).to(device), FBP(learn_lam=True).to(device)
    inputs = data.x.requires_grad_(), data.edge_attr.requires_grad_(), fbp.learned_lam
    out = fbp(data)
    return with_gradients(out, *inputs), fbp(data, init=out.messages).log_z


@case(ANSWERS, "ising", "potts", "shared", "padded")
def grid_layer(kind, device, _):
    field = torch.randn(2, *([] if kind == "ising" else [3]), 4, 5).to(device).requires_grad_()
    coupling = torch.rand((3, 3) if kind == "shared" else (2, 2, 4, 5)).to(device).requires_grad_()
    extras = {}
    if kind == "padded":
        extras = {"mask": torch.rand(2, 4, 5) < 0.8, "evidence": torch.randint(-1, 1, (2, 4, 5))}
    out = GridFBP()(field, coupling, **{name: value.to(device) for name, value in extras.items()})
    return with_gradients(out, field, coupling)


def crf_with_inputs(kind, device, **options):
    """A layer of the `kind` "graph" or "grid", then a compatibility; and all that it can take."""
    place, compatibility = kind.split()
    if place == "grid":
        crf, known = GridCRF(3, compatibility, 2, **options), torch.randint(-8, 3, (2, 4, 5))
        real = torch.rand(2, 4, 5) < 0.9
        inputs = torch.randn(2, 3, 4, 5), torch.rand(2, 2, 4, 5), known.clamp(min=-1), real
    else:
        types, known = 1 + (compatibility != "full"), torch.tensor([-1, -1, 1, -1, -1, -1])
        crf = CRF(3, compatibility, types, edge_dim=2, **options)
        index, batch = torch.cat([lollipop(4, 2), edges((1, 0), (2, 2))], 1), torch.zeros(6).long()
        inputs = (
            torch.randn(6, 3),
            index,
            torch.randn(10, 2),
            torch.arange(10) % types,
            batch,
            known,
        )
    return crf.to(device), [tensor.to(device) for tensor in inputs]


CRFS = [f"{place} {kind}" for place in ("graph", "grid") for kind in ("potts", "symmetric", "full")]


@case(ANSWERS, *CRFS)
def crf_layer(kind, device, _):
    crf, inputs = crf_with_inputs(kind, device, max_iter=4)
    outputs = with_gradients(crf(*inputs), *crf.parameters()), crf.decode(*inputs), crf.tables()
    crf.reset_parameters()
    return outputs, crf.weight


@case(ANSWERS, "graph", "images", "fixed sweeps")
def compatibility(kind, device, _):
    mu = truncated(6, 2).float()
    shapes = ((4, 6), (7,)) if kind == "graph" else ((1, 6, 2, 3), (1, 2, 2, 3))
    x, w, mu = (t.to(device).requires_grad_() for t in (*map(torch.rand, shapes), mu))
    if kind == "graph":
        data = Data(x, torch.cat([clique(4), edges((1, 0))], 1).to(device), w, compatibility=mu)
        with device:
            return with_gradients(FBP()(data), x, w, mu), FBP().decode(data)
    layer = GridFBP(**(UNROLLED if kind == "fixed sweeps" else {}))
    out, best = layer(x, w, compatibility=mu), layer.decode(x, w, compatibility=mu)
    return with_gradients(out, x, w, mu), best


@case(ANSWERS, *FIXED)
def shared_table_with_fixed_sweeps(mode, device, _):
    field, table = 3 * torch.randn(1, 21, 3, 4), 3 * torch.randn(21, 21)
    field[0, 2], field[0, 3, 0], table[5], table[:, 6], table[0, 1] = (-math.inf,) * 5
    field, table = field.to(device).requires_grad_(), table.to(device).requires_grad_()
    out = GridFBP(**FIXED[mode])(field, table)
    return out.residual, with_gradients(out, field, table)


@case(ANSWERS)
def huge_shared_table_with_fixed_sweeps(device, _):
    field, table = 5 * torch.randn(1, 6, 1, 4).double(), 1e6 * (torch.eye(6) - 1)
    return GridFBP(**UNROLLED)(field.to(device), table.to(device)).node_beliefs


@case(ANSWERS)
def hubs_too_large_for_newton_steps(device, _):
    data = model(torch.cat([edges(*((0, n) for n in range(1, 20))), path(19) + 1], 1), "attractive")
    with mock.patch.object(torchfbp.solver.newton, "affordable", return_value=False):
        layer = FBP(0, "degree", max_iter=150, on_nonconvergence="ignore")
        return layer(*(t.to(device) for t in (data.x, data.edge_index, data.edge_attr + 2))).logits


@case(ANSWERS)
def newton_steps(device, _):
    data = model(grid(4, 4), scale=5).to(device)
    data.x.requires_grad_()
    newton = torchfbp.solver.newton
    with mock.patch.object(newton, "solve_messages", wraps=newton.solve_messages) as solve, device:
        found = with_gradients(FBP(0)(data), data.x)
    assert solve.called
    return found


@case(ANSWERS, "attractive", "tables", "default device")
def partition_function(kind, device, _):
    data = model(lollipop(4, 1), kind if kind != "default device" else "ising", scale=0.6)
    data = data.to(device)
    with device if kind == "default device" else contextlib.nullcontext():
        solved = torchfbp.exact(data)
        return [
            (solved, solved.decode(), FBP().decode(data), torchfbp.bounds(data)),
            (torchfbp.find_lambda(data), torchfbp.lambda_curve(data, [0, 0.5])),
        ]


@case(ANSWERS)
def lambdas_and_stored_rho(device, _):
    data = torchfbp.transforms.AddRho()(model(grid(2, 3), "attractive", scale=0.4).to(device))
    tightened = torchfbp.bounds(data, optimize_rho=2)
    return tightened, torchfbp.lambda_curve(data), torchfbp.ensemble_lambda([data, data])


@case(ANSWERS)
def one_lambda_a_graph_past_one(device, _):
    batch = Batch.from_data_list([model(clique(7), scale=1.5), model(path(3))]).to(device)
    field, star = torch.randn(2, 3, 4).to(device), torchfbp.find_lambda(batch, max_lam=4)
    lam = star.lam.clone().requires_grad_()
    outs = FBP(max_lam=4)(batch, lam=lam), GridFBP(max_lam=4)(field, 0.3, lam=lam)
    return star, [with_gradients(out, lam) for out in outs]


@case(ANSWERS, "data", "images")
def true_likelihood(kind, device, _):
    if kind == "images":
        field = torch.randn(2, 3, 3).to(device).requires_grad_()
        given, stack = GridFBP()(field, 0.4), torch.randint(2, (3, 2, 3, 3)).to(device)
    else:
        given, stack = model(clique(4), "tables").to(device), torch.randint(3, (3, 4)).to(device)
        field = given.x.requires_grad_()
    loss = true_nll(given, stack) + true_nll(given, stack[0], stack[1] > 0)
    return loss, torch.autograd.grad(loss, field)


@case(ANSWERS, "layer", "inference")
def factors(kind, device, folder):
    graphs = [model(clique(3), "tables"), loopy(zeros=0.1, scale=1).data]
    del graphs[0].num_nodes
    batch = Batch.from_data_list([graph.to(device) for graph in graphs])
    table = torch.randn(3).to(device).requires_grad_()
    with device:
        batch = torchfbp.add_count_factors(batch, [[5, 6], [7]], table)
        batch = torchfbp.add_count_factors(batch, [3, 8], "or")
        batch = torchfbp.add_factors(batch, [3], table[:2])
        if kind == "layer":
            out = FBP(0.8)(batch)
            return with_gradients(out, table), out.factor_beliefs, out.to("cpu").to(device).entropy
        torchfbp.io.write_uai(folder / "m.uai", graphs[1])
        read, solved = torchfbp.io.read_uai(folder / "m.uai"), torchfbp.exact(batch)
        found = solved, solved.decode(), FBP().decode(batch), torchfbp.lambda_curve(read, [0])
        with mock.patch("torchfbp.inference.elimination.mini_buckets._LARGEST_TABLE", 4):
            return found, torchfbp.bounds(read, optimize_rho=1)


@case(BEHAVIOURS)
def factors_are_sampled(device, _):
    spec = loopy(zeros=0.1)
    truth, moved = spec.truth(), spec.data.clone().to(device)
    with device, mock.patch("torchfbp.inference.elimination.mini_buckets._LARGEST_TABLE", 4):
        found = [FBP().estimate(moved, method, 20_000) for method in ("smc", "importance")]
        drawn = [torchfbp.sample(moved, 9, method=method) for method in ("smc", "exact")]
    assert {tensor.device.type for tensor in tree_leaves((found, drawn))} == {device.type}
    close(torch.cat([each.log_z for each in found]).cpu(), truth.log_z, 0.1)


@case(ANSWERS)
def kac_ward(device, _):
    data = torchfbp.ensembles.lattice(4, generator=torch.Generator().manual_seed(0))
    return torchfbp.exact(data.to(device), "kac-ward")


@case(ANSWERS)
def batch_collated_on_the_device(device, _):
    graphs = [
        Data(torch.randn(3).to(device), index.to(device), coupling, log_offset=2 * coupling)
        for index, coupling in ((path(3), 0.5), (clique(3), -0.25), (edges(), 1.0))
    ]
    batch = Batch.from_data_list(graphs)
    return FBP()(batch).log_z, torchfbp.exact(batch).log_z


@case(ANSWERS)
def other_sources_of_models(device, _):
    matrix = torch.randn(4, 4).triu(1).to(device)
    models = torchfbp.from_matrix(matrix + matrix.T), torchfbp.from_qubo(matrix, 2.0)
    dense = Data(x=matrix[0], adj=matrix)
    topology = FBP().prepare(clique(4), 4).to(device)
    return [
        [FBP()(data).log_z for data in (*models, dense)],
        FBP()(matrix[0], topology, torch.tensor(0.3)).log_z,
        torchfbp.lattice_edges(3, 3, device=device, neighbours=8, periodic=True),
    ]


@case(ANSWERS)
def scalars_learn_on_the_host(device, _):
    coupling, layer = torch.tensor(0.3, requires_grad=True), GridFBP(learn_lam=True)
    layer(torch.randn(1, 3, 3).to(device), coupling).log_z.backward()
    return coupling.grad.to(device), layer.learned_lam.grad.to(device)


@case(ANSWERS)
def results_move(device, _):
    data, target = model(clique(4), "tables"), torch.tensor([0, -100, 2, 1])
    there, back = FBP()(data).to(device), FBP()(data.clone().to(device)).to("cpu")
    losses = surrogate_nll(there, target.to(device)), surrogate_nll(back, target).to(device)
    return there.edge_beliefs, back.edge_beliefs.to(device), losses


@case(ANSWERS, "ising", "flips", "specks", "page")
def denoiser(name, device, _):
    network = denoise.IsingDenoiser() if name == "ising" else denoise.pretrained(name)
    image, network = (torch.rand(24, 40) > 0.1).float(), network.to(device)
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        from_host = network.denoise(image, strength=2)
        assert from_host.image.is_cpu
        return network.denoise(image.to(device)).confidence, from_host.confidence.to(device)


@case(ANSWERS)
def small_light_type_in_colour(device, _):
    page = torch.from_numpy(0.1 + 0.8 * cover(12, 60, 120)).float() * torch.rand(1, 3, 1, 1).sqrt()
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        return (denoise.pretrained("page").to(device).denoise(page.to(device)).confidence,)


@case(ANSWERS)
def photograph(device, _):
    network, clean = denoise.pretrained("photo").to(device), torch.rand(3, 12, 20)
    noisy, missing = denoise.PhotoNoise(gaussian=9, missing=0.1)(clean)
    example = [values.to(device) for values in (noisy, clean, missing)]
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        from_host = network.denoise(noisy[0])
        assert from_host.image.is_cpu
        out = network.calibrate([example]).denoise(example[0], missing=example[2])
    return out.image, out.confidence, from_host.upper.to(device)


@case(ANSWERS)
def deep_photographs(device, _):
    network, ramp = denoise.pretrained("photo").to(device), torch.arange(32.0).expand(32, -1)
    faint = 1000 * ramp + torch.randn(32, 32)
    faint[9, 9] = 1e6
    mosaic = torch.tensor([[2.0, 5], [5, 3]]).repeat(16, 16) + 0.1 * torch.randn(32, 32)
    images = faint / 31_000, torch.poisson(ramp / 10), mosaic
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        return tuple(network.denoise(image.to(device)).confidence for image in images)


@case(ANSWERS)
def label_map(device, _):
    noisy, generator = torch.randint(4, (12, 20)), torch.Generator().manual_seed(0)
    network = denoise.LabelDenoiser(3, ignore=3, sweeps=2).to(device)
    network.fit(noisy, 1, generator).fit(noisy.to(device), 1, generator)
    assert network.denoise(noisy).image.is_cpu
    return network.denoise(noisy.to(device)).confidence, network.confusion, network.compatibility


@case(BEHAVIOURS, "photo", "photo alone", "labels", "labels alone")
def picture_training(kind, device, folder):
    images = {"noisy" if "alone" in kind else "clean": [torch.randint(3, (3, 8, 8)).byte()]}
    if "photo" in kind:
        network, dataset = denoise.PhotoDenoiser(4, 2, 1), denoise.Photos(**images, crop=8)
    else:
        maps = {name: list(stack[0]) for name, stack in images.items()}
        network, dataset = denoise.LabelDenoiser(3, sweeps=1), denoise.LabelMaps(**maps, crop=8)
    with mock.patch.multiple(training_loop, _VALIDATION_DRAWS=2, plot=mock.Mock()):
        settings = denoise.TrainSettings(2, 2)
        denoise.train(network, dataset, folder / "m.pt", settings, device=device, progress=False)
    assert all(p.device.type == device.type and p.isfinite().all() for p in network.parameters())


@case(ANSWERS)
def fitting_and_storing(device, folder):
    clean = torch.from_numpy(cover(12, 24, 24) < 0.5).to(device)
    network, generator = denoise.IsingDenoiser(sweeps=3).to(device), torch.Generator()
    network.fit(clean, steps=2, generator=generator).fit(noisy=clean, steps=2, generator=generator)
    denoise.save(network, folder / "m.pt")
    noisy = denoise.FlipNoise(generator=generator)(denoise.Binarize()(clean.float()))
    score = torch.tensor(denoise.f_measure(noisy > 0.5, clean), device=device)
    return list(denoise.load(folder / "m.pt").to(device).parameters()), noisy, score


@case(BEHAVIOURS, "smc", "importance", "tables")
def estimate(method, device, _):
    data = model(grid(2, 3), "tables" if method == "tables" else "ising", scale=0.5)
    truth, moved = enumerate_model(data), data.clone().to(device)
    with device:
        options = {"method": method} if method == "importance" else {}
        found = FBP().estimate(moved, generator=torch.Generator(device).manual_seed(0), **options)
    assert {tensor.device.type for tensor in tree_leaves(found)} == {device.type}
    close(found.log_z.cpu(), truth.log_z, 0.05)
    close(found.node_beliefs.cpu(), truth.node_beliefs, 0.05)
    close(found.edge_beliefs.cpu(), truth.edge_beliefs, 0.05)


@case(BEHAVIOURS, "exact", "smc")
def samples_and_their_likelihood(method, device, _):
    data = model(grid(2, 2), "tables", scale=0.5)
    data.x[0, 1] = -math.inf
    truth, moved = enumerate_model(data), data.clone().to(device)
    options = {"generator": torch.Generator(device).manual_seed(0), "method": method}
    drawn = torchfbp.sample(moved, 3000, **options)
    moved.x.requires_grad_()
    loss = true_nll(moved, drawn.states, **options)
    (slope,) = torch.autograd.grad(loss, moved.x)
    assert {tensor.device.type for tensor in (*tree_leaves(drawn), loss, slope)} == {device.type}
    close(loss.cpu(), truth.entropy, 0.1)
    close(slope.cpu(), 0, 0.06)


@case(BEHAVIOURS)
def host_model_under_a_default_device(device, _):
    data = model(grid(3, 3), scale=0.5)
    with device:
        found = FBP().estimate(data, effort=0.1), FBP().decode(data), torchfbp.bounds(data)
    assert all(tensor.is_cpu for tensor in tree_leaves(found))


@case(BEHAVIOURS)
def random_models_and_files(device, folder):
    generator, ensembles = torch.Generator(device).manual_seed(0), torchfbp.ensembles
    for make in (ensembles.lattice, ensembles.complete, partial(ensembles.random_graph, 12)):
        data = make(3, generator=generator)
        assert data.x.device.type == data.edge_index.device.type == device.type
    torchfbp.io.write_uai(folder / "m.uai", data)
    with device:
        read = torchfbp.io.read_uai(folder / "m.uai")
    out = FBP()(read)
    close(out.log_z.cpu(), FBP()(data).log_z.cpu(), 1e-5)
    torchfbp.io.write_mar(folder / "m.MAR", out.node_beliefs, read.num_states)
    image = (torch.rand(6, 7) > 0.5).to(device)
    torchfbp.io.write_image(folder / "m.png", image)
    assert torch.equal(torchfbp.io.read_image(folder / "m.png"), image.cpu())
    plot = torchfbp.plot
    plot.graph_beliefs(out.node_beliefs, data.edge_index)
    plot.image_beliefs(GridFBP()(image[None].float(), 0.1).node_beliefs[0])
    plot.denoising_panel({"noisy": image}, image)
    plot.lambda_curve(torchfbp.lambda_curve(data, [0, 1]))


@case(
    BEHAVIOURS,
    "IsingDenoiser",
    "NeuralDenoiser",
    "SpeckDenoiser",
    "PageDenoiser",
    "ColourPageDenoiser",
)
def pixels_of_255_are_refused(kind, device, folder):
    network, image = getattr(denoise, kind)().to(device), 255.0 * (torch.rand(16, 16) > 0.5)
    with pytest.raises(ValueError, match="0 for black and 1 for white, but holds 255"):
        network.denoise(image.to(device))
    with pytest.raises(ValueError, match="holds 255"):
        denoise.train(network, [(image, image > 0)], folder / "m.pt", device=device, progress=False)


@case(BEHAVIOURS)
def training_with_dropout_resumes(device, folder):
    images = denoise.CleanImages([torch.rand(12, 12) > 0.5 for _ in range(3)], crop=8)

    def train(name, seed, stop_at=None):
        torch.manual_seed(0)
        backbone = torch.nn.Sequential(torch.nn.Conv2d(1, 3, 1), torch.nn.Dropout(0.5))
        network, steps = denoise.NeuralDenoiser(backbone, sweeps=1), iter(range(9))

        def stop(module, _):
            if module.training and next(steps) == stop_at:
                raise KeyboardInterrupt

        network.register_forward_pre_hook(stop)
        torch.manual_seed(seed)
        before = torch.get_device_module(device).get_rng_state()
        options = {"resume": True, "checkpoint_every": 2, "amp": False, "progress": False}
        with device, contextlib.suppress(KeyboardInterrupt):
            settings = denoise.TrainSettings(4, 2, lr=0.5)
            denoise.train(network, images, folder / name, settings, device=device, **options)
        assert torch.equal(torch.get_device_module(device).get_rng_state(), before)
        return backbone[0].weight.detach().cpu()

    whole, interrupted = train("whole.pt", 1), train("parts.pt", 2, stop_at=2)
    assert (whole - interrupted).abs().max() > 1e-3
    close(train("parts.pt", 3), whole, 1e-5)


@case(BEHAVIOURS, "float32", "float64")
def a_ferromagnet_ends_in_one_state(dtype, device, _):
    # Unequal couplings, so that the order of a sum matters.
    data, states = model(grid(16, 16), "attractive").to(device), set()
    field = torch.zeros(256, dtype=getattr(torch, dtype), device=device)
    for _ in range(6):
        out = FBP(1)(field, data.edge_index, (1 + data.edge_attr).to(field.dtype))
        states.add(round(out.node_beliefs[:, 1].mean().item()))
    assert states == {1}


@case(BEHAVIOURS, 32, 128, 1000)
def a_hub_takes_the_sweeps_of_the_cpu(degree, device, _):
    data = single(model(edges(*((0, leaf + 1) for leaf in range(degree))), "attractive", scale=3))
    data.x.abs_().mul_(2)
    data.x[0] -= (data.edge_attr.tanh() * data.x[1:].tanh()).atanh().sum()  # leaves it undecided
    expected = FBP()(data).iterations
    assert FBP()(data.to(device)).iterations <= 2 * expected


@case(BEHAVIOURS)
def lower_matmul_precision_changes_nothing(device, _):
    field, table = torch.randn(1, 8, 6, 6).to(device), torch.randn(8, 8).to(device)
    expected = GridFBP(0)(field.requires_grad_(), table)
    torch.set_float32_matmul_precision("high")
    try:
        found = GridFBP(0)(field, table)
        torch.testing.assert_close(
            *(torch.autograd.grad(out.node_beliefs[0, 0].sum(), field) for out in (found, expected))
        )
    finally:
        torch.set_float32_matmul_precision("highest")
    assert abs(found.iterations - expected.iterations) <= 4


def printed(function, *arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert not function(*arguments)
    return text.getvalue()


@case(BEHAVIOURS, "PR exact", "MAR exact", "MPE exact", "PR importance", "MAR fbp", "MAP trw")
def infer_command(question, device, folder):
    torchfbp.io.write_uai(folder / "m.uai", model(clique(4), "tables", scale=0.3))
    task, method = question.split()
    flags = ["infer", str(folder / "m.uai"), "--json", "--task", task, "--method", method]
    found, expected = (
        json.loads(printed(main, [*flags, "--device", name])) for name in (device.type, "cpu")
    )
    for key in {"log_z", "marginals", "assignment"} & expected.keys():
        np.testing.assert_allclose(found[key], expected[key], atol=0.02)


@case(BEHAVIOURS)
def train_and_denoise_commands(device, folder):
    for name in "ab":
        torchfbp.io.write_image(
            folder / "in" / f"{name}.png", torch.tensor(cover(12, 32, 32) < 0.5)
        )
    source, checkpoint = str(folder / "in"), str(folder / "m.pt")
    flags = ["--steps", "2", "--crop", "16", "--device", device.type]
    printed(main, ["train", source, "-o", checkpoint, *flags])
    for name in (device.type, "cpu"):
        flags = ["--model", checkpoint, "--device", name]
        printed(main, ["denoise", source, "-o", str(folder / name), *flags])
    found, expected = (torchfbp.io.read_image(folder / n / "a.png") for n in (device.type, "cpu"))
    assert (found != expected).float().mean() < 0.01


@case(BEHAVIOURS)
def demo_command(device, folder):
    text = printed(main, ["demo", "--steps", "2", "--out", str(folder), "--device", device.type])
    assert "FBP" in text and (folder / "page.png").exists()


@case(BEHAVIOURS)
def check_command(device, folder):
    with mock.patch.multiple(check_cases, CASES=check_cases.CASES[1::9], _TIMED_SECONDS=0):
        assert "checks passed" in printed(main, ["check", "--device", device.type])


def script_output(name, device, *flags):
    script = ROOT / "scripts" / name
    arguments = [str(script), "--device", device.type, *flags]
    with mock.patch.multiple(sys, argv=arguments, path=[str(script.parent), *sys.path]):
        return printed(lambda: runpy.run_path(str(script), run_name="__main__") and None)


@case(BEHAVIOURS, "sweeps", "calls", "training", "graphs")
def benchmark(name, device, folder):
    flags = "--quick", "--threads", "1", "--out", str(folder)
    expected = "APPNP" if name == "graphs" else "GridFBP"
    assert expected in script_output(f"kernels/bench_{name}.py", device, *flags)


@case(BEHAVIOURS)
def uai_benchmark(device, folder):
    data = model(path(3), "tables")
    truth = enumerate_model(data)
    torchfbp.io.write_uai(folder / "m.uai", data)
    torchfbp.io.write_pr(folder / "m.uai.PR", truth.log_z)
    torchfbp.io.write_mar(folder / "m.uai.MAR", truth.node_beliefs)
    assert "0.00 | 0.000 |" in script_output("inference/uai_benchmark.py", device, str(folder))


def edge_list_step(kind, mode, device):
    data = single(model(torch.cat([lollipop(4, 2), edges((1, 0), (2, 2))], 1), kind, states=6))
    data, layer = data.to(device), FBP(learn_lam=True, **FIXED[mode]).to(device)
    topology = layer.prepare(data.edge_index, 6)
    evidence, target = torch.tensor([[-1, -1, 1, -1, -1, -1], [0, -100, 1, 1, 0, 1]]).to(device)
    inputs = [data.x.requires_grad_(), data.edge_attr.requires_grad_(), layer.learned_lam]
    return lambda: layer(data.x, topology, data.edge_attr, evidence=evidence), target, inputs


def grid_step(kind, mode, device):
    field = torch.randn(2, *([] if kind == "ising" else [6]), 4, 4).to(device).requires_grad_()
    coupling = torch.rand((6, 6) if kind == "shared" else (2, 2, 4, 4)).to(device).requires_grad_()
    mask = None if kind == "shared" else (torch.rand(2, 4, 4) < 0.9).to(device)
    layer, target = GridFBP(**FIXED[mode]), torch.randint(2, (2, 4, 4)).to(device)
    return (
        lambda: layer(field, coupling, mask=mask, lam=torch.tensor(0.3)),
        target,
        [field, coupling],
    )


def compatibility_step(kind, mode, device):
    mu = truncated(6, 2).float()
    given = torch.randn(2, 6, 3, 3), torch.rand(2, 2, 3, 3), mu
    field, w, mu = inputs = [tensor.to(device).requires_grad_() for tensor in given]
    layer, band = GridFBP(**FIXED[mode]), 1 if kind == "band" else None
    target = torch.randint(6, (2, 3, 3)).to(device)
    return lambda: layer(field, w, compatibility=mu, band=band), target, inputs


def crf_step(kind, _, device):
    crf, inputs = crf_with_inputs(kind, device, max_iter=4, evidence_dropout=0.5)
    known = inputs[2 if "grid" in kind else 5]
    target = known.where(known >= 0, 0)
    if "graph" in kind:
        inputs[1] = crf.prepare(inputs[1], 6)
    return lambda: crf(*inputs), target, list(crf.parameters())


def factor_step(_, mode, device):
    data, layer = loopy().data.to(device), FBP(**FIXED[mode])
    inputs = [data.x.requires_grad_(), data.factors["log_table"].requires_grad_()]
    layer(data)  # it prepares the graph
    return lambda: layer(data), torch.tensor([0, -100, 1, 1, 0, 1]).to(device), inputs


def denoiser_step(kind, _, device):
    network, noisy = getattr(denoise, kind)(sweeps=2).to(device), torch.rand(2, 16, 16) > 0.5
    pixels = noisy.float().to(device)
    return lambda: network(pixels), noisy.to(device), list(network.parameters())


def label_step(_, __, device):
    network, noisy = denoise.LabelDenoiser(3, sweeps=2).to(device), torch.randint(3, (2, 8, 8))
    noisy = noisy.to(device)
    return lambda: network(noisy), noisy, list(network.parameters())


def photo_step(_, __, device):
    network, noisy = denoise.PhotoDenoiser(4, 2, 2).to(device), torch.rand(2, 3, 8, 8).to(device)
    solved, missing = [], noisy[:, :1] < 0.1
    network.grid.register_forward_hook(lambda _, __, out: solved.append(out))

    def forward():
        network(noisy, missing)
        return solved.pop()

    of_beliefs = [p for name, p in network.named_parameters() if "widening" not in name]
    return forward, torch.randint(2, (12, 8, 8)).to(device), of_beliefs


STEPS = {
    f"{make.__name__}-{kind}-{mode}": partial(make, kind, mode)
    for make, kinds, modes in (
        (edge_list_step, ("ising", "potts", "shared", "tables"), FIXED),
        (grid_step, ("ising", "potts", "shared"), FIXED),
        (compatibility_step, ("band", "unread"), FIXED),
        (crf_step, CRFS, [""]),
        (factor_step, ("mixed",), FIXED),
        (denoiser_step, ("IsingDenoiser", "NeuralDenoiser", "PageDenoiser", "SpeckDenoiser"), [""]),
        (denoiser_step, ("ColourPageDenoiser",), [""]),
        (label_step, ("three",), [""]),
        (photo_step, ("colour",), [""]),
    )
    for kind in kinds
    for mode in modes
}


def check_step(name, device, without_synchronising):
    """One step with tol=0, both losses and an optimiser, under the given guard."""
    torch.manual_seed(0)
    forward, target, parameters = STEPS[name](device)
    optimiser, weights = torch.optim.SGD(parameters, 0.01), 1 + torch.rand(target.shape).to(device)
    with without_synchronising():
        out = forward()
        classes = out.logits.new_ones(out.logits.shape[1])
        loss = belief_loss(out, target, weights, weight=classes) + surrogate_nll(out, target)
        (loss + belief_loss(out, out.detach().node_beliefs)).backward()
        optimiser.step()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in parameters)
