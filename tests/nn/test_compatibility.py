"""θ = w·μ gives what its tables give, without building them."""

import math
from functools import partial

import pytest
import torch
from paths import PATHS, TRITON, take
from reference import F64, clique, close, edges, enumerate_model, grid, leaves, seed
from torch.autograd import gradcheck, gradgradcheck
from torch.utils._pytree import tree_leaves
from torch_geometric.data import Batch, Data

import torchfbp
from torchfbp import FBP, GridFBP
from torchfbp.graph.couplings import find_band
from torchfbp.inputs.compatibility import read_band
from torchfbp.messages.rules import compatibility
from torchfbp.nn import belief_loss, surrogate_nll, true_nll

SQUARE = edges((0, 1), (1, 2), (2, 3), (3, 0), (0, 2))
LISTINGS = {
    "once": SQUARE,
    "both ways": torch.cat([SQUARE, SQUARE.flip(0)], 1),
    "mixed": torch.cat([SQUARE, edges((1, 0), (2, 2), (2, 3))], 1),
}


def distances(states):
    return (torch.arange(states)[:, None] - torch.arange(states)).abs().to(F64)


def table_of(kind):
    """Never symmetric."""
    table = torch.randn(6, 6, dtype=F64) / 2
    far = {"dense": None, "band": -0.7, "hard": -math.inf}[kind]
    return table if far is None else table.masked_fill(distances(6) > 1, far)


def as_tables(w, mu):
    return (w.reshape(-1, 1, 1) * mu.nan_to_num(0, 0, 0)).masked_fill(mu.isinf(), -math.inf)


def answers(out, inputs):
    beliefs = out.node_beliefs
    loss = out.log_z.sum() + (beliefs * torch.arange(beliefs.numel()).view_as(beliefs).sin()).sum()
    return out.log_z, beliefs, out.edge_beliefs, out.entropy, torch.autograd.grad(loss, inputs)


@pytest.mark.parametrize("listing", LISTINGS)
@pytest.mark.parametrize("kind", ["dense", "band", "hard"])
@pytest.mark.parametrize("shared", [False, True])
def test_answers_and_gradients_are_those_of_the_tables(listing, kind, shared):
    edge_index = LISTINGS[listing]
    w = torch.rand(() if shared else edge_index.shape[1:]) + 0.1
    x, w, mu = inputs = leaves(torch.randn(4, 6), w, table_of(kind))
    tables = as_tables(w.expand(edge_index.shape[1]), mu)
    found = answers(FBP()(x, edge_index, w, compatibility=mu), inputs)
    torch.testing.assert_close(
        found, answers(FBP()(x, edge_index, tables), inputs), atol=1e-7, rtol=0
    )


@pytest.mark.parametrize("path", [*PATHS, TRITON])
@pytest.mark.parametrize("kind", ["dense", "band"])
@pytest.mark.parametrize("learned", [False, True])
def test_images_match_their_table_maps_in_pieces_too(path, kind, learned, monkeypatch):
    take(path, monkeypatch)
    monkeypatch.setattr(compatibility, "_TERMS_ON_CPU", 400)
    field, w, mu = leaves(torch.randn(2, 6, 3, 3), torch.randn(2, 2, 3, 3), table_of(kind))
    inputs = (field, w, mu) if learned else (field, w)
    mask, evidence = torch.ones(2, 3, 3, dtype=torch.bool), torch.full((2, 3, 3), -1)
    mask[1, 2], evidence[0, 1, 1] = False, 4
    layer, given = (
        GridFBP(tol=0, max_iter=3, backward="unrolled"),
        {"mask": mask, "evidence": evidence},
    )
    out = layer(field, w, compatibility=mu if learned else mu.detach(), **given)
    maps = w[:, 0, :, :-1, None, None] * mu, w[:, 1, :-1, :, None, None] * mu
    expected = answers(layer(field, maps, **given), inputs)
    torch.testing.assert_close(answers(out, inputs), expected, atol=1e-9, rtol=0)


def test_first_and_second_derivatives_match_finite_differences():
    """Also in the entries beyond the band, where any step ends the band."""
    inputs = leaves(torch.randn(4, 6), torch.randn(5), table_of("band"), 0.4)

    def solve(x, w, mu, lam):
        return FBP(tol=1e-13)(x, SQUARE, w, compatibility=mu, lam=lam)

    assert gradcheck(lambda *given: solve(*given).node_beliefs, inputs, fast_mode=True)
    assert gradgradcheck(lambda *given: solve(*given).log_z, inputs, fast_mode=True)


@pytest.mark.parametrize("size", [1, 30, 1e3, 1e6])
@pytest.mark.parametrize("sign", [1, -1])
def test_strong_weights_and_fields_lose_nothing_in_float32(size, sign):
    chain, mu = grid(1, 4), -distances(6).clamp(max=2)
    x, w = size * torch.randn(4, 6), sign * size * (torch.rand(3) + 0.5)
    x[0, 1:], w.requires_grad = -math.inf, True
    out = FBP()(x, chain, w, compatibility=mu.float())
    truth = enumerate_model(Data(x, chain, as_tables(w.detach().double(), mu)))
    close(out.log_z / size, truth.log_z / size, 1e-4)
    close(out.node_beliefs, truth.node_beliefs, 2e-4)
    assert torch.autograd.grad(out.node_beliefs[:, 0].sum() + out.log_z, w)[0].isfinite().all()


QUESTIONS = {
    "exact": lambda data: torchfbp.exact(data),
    "bounds": lambda data: torchfbp.bounds(data, optimize_rho=2),
    "find_lambda": lambda data: torchfbp.find_lambda(data, max_lam=4).log_z,
    "lambda_curve": lambda data: torchfbp.lambda_curve(data, [0, 0.5]).log_z,
    "estimate": lambda data: FBP().estimate(data, generator=seed(), effort=0.05).log_z,
    "sample": lambda data: torchfbp.sample(data, 20, generator=seed()),
    "decode": lambda data: FBP().decode(data),
    "true_nll": lambda data: true_nll(data, torch.tensor([1, 2, -100, 1])),
    "true_nll of a result": lambda data: true_nll(FBP()(data).to(F64), torch.tensor([1, 2, 2, 1])),
    "surrogate_nll": lambda data: surrogate_nll(FBP()(data), torch.tensor([1, 2, -100, 1])),
    "stack": lambda data: surrogate_nll(FBP()(data), torch.randint(2, (3, 4), generator=seed())),
    "soft": lambda data: surrogate_nll(FBP()(data), data.x.softmax(1)),
}


@pytest.mark.filterwarnings("ignore::torchfbp.ReliabilityWarning")
@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize(("kind", "listing"), [("band", "mixed"), ("hard", "once")])
def test_every_function_takes_it(question, kind, listing):
    edge_index, mu = LISTINGS[listing], table_of(kind)
    x, w = torch.randn(4, 6, dtype=F64), torch.rand(edge_index.shape[1], dtype=F64)
    models = Data(x, edge_index, w, compatibility=mu), Data(x, edge_index, as_tables(w, mu))
    found, expected = (tree_leaves(QUESTIONS[question](data)) for data in models)
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


def test_it_is_written_to_uai_as_tables(tmp_path):
    data = Data(torch.randn(4, 6), SQUARE, torch.randn(5), compatibility=table_of("band"))
    torchfbp.io.write_uai(tmp_path / "model.uai", data)
    truth = enumerate_model(Data(data.x, SQUARE, as_tables(data.edge_attr, data.compatibility)))
    close(torchfbp.exact(torchfbp.io.read_uai(tmp_path / "model.uai")).log_z, truth.log_z)


@pytest.mark.parametrize("tables", ["equal", "different", "equal leaves"])
def test_each_graph_of_a_batch_keeps_its_own(tables):
    mus = [table_of("band")] * 2 if "equal" in tables else [table_of("band"), table_of("dense")]
    mus = leaves(*mus) if tables == "equal leaves" else mus
    graphs = [
        Data(torch.randn(4, 6), edge_index, torch.randn(edge_index.shape[1]), compatibility=mu)
        for edge_index, mu in zip([clique(4), SQUARE], mus)
    ]
    out = FBP()(Batch.from_data_list(graphs))
    expected = torch.cat([FBP()(data).log_z for data in graphs])
    close(out.log_z, expected)
    assert hasattr(out._solved.model.coupling, "compatibility") == (tables == "equal")
    if tables == "equal leaves":
        slopes = (torch.autograd.grad(each.sum(), mus) for each in (out.log_z, expected))
        torch.testing.assert_close(*slopes)


def test_the_keyword_comes_first_and_the_weights_default_to_one():
    x, mu = torch.randn(4, 6, dtype=F64), table_of("band")
    data = Data(x, SQUARE, compatibility=table_of("dense"))
    close(FBP()(data, compatibility=mu).log_z, FBP()(x, SQUARE, mu).log_z)


def test_a_stated_band_is_checked():
    x, mu = torch.randn(4, 6, dtype=F64), table_of("band")
    solve = partial(FBP(), x, SQUARE, 0.5)
    for band in 1, 2, 20:
        close(solve(compatibility=mu, band=band).log_z, solve(compatibility=mu).log_z)
    for wrong in {"compatibility": mu, "band": 0}, {"compatibility": mu, "band": -1}, {"band": 1}:
        with pytest.raises(ValueError, match="band"):
            solve(**wrong)


@pytest.mark.parametrize("band", [None, 1])
def test_torch_func_and_a_tracer_agree_with_autograd(band):
    layer = GridFBP(tol=0, max_iter=2, backward="unrolled")
    inputs = leaves(torch.randn(1, 6, 2, 2), torch.randn(1, 2, 2, 2), table_of("band"))

    def log_z(x, w, mu):
        return layer(x, w, compatibility=mu, band=band).log_z.sum()

    expected = torch.autograd.grad(log_z(*inputs), inputs)
    torch.testing.assert_close(torch.func.grad(log_z, (0, 1, 2))(*inputs), expected)
    if band is not None:
        traced = torch.compile(log_z, backend="eager", fullgraph=True)
        torch.testing.assert_close(torch.autograd.grad(traced(*inputs), inputs), expected)


def test_bands_are_found():
    assert find_band(torch.eye(2).numpy()) == 0
    assert find_band(distances(16).clamp(max=2).numpy()) == 1
    assert find_band(distances(16).square().clamp(max=10).numpy()) == 3
    assert find_band(distances(16).numpy()) is None
    lopsided = distances(16).clamp(max=2)
    lopsided[15, 0] = 3
    assert read_band(lopsided, None) is None


@pytest.mark.parametrize(
    ("kind", "path", "backward"),
    [("band", "cpu", "unrolled"), ("band", "device", "implicit"), ("potts", "device", "unrolled")],
)
def test_no_operation_makes_a_table_for_each_edge(path, backward, kind, monkeypatch):
    take(path, monkeypatch)
    monkeypatch.setattr(compatibility, "_TERMS_ON_CPU", 1 << 16)
    states, count = 48, grid(8, 8).shape[1]
    field, w, mu = leaves(
        torch.randn(1, states, 8, 8), torch.rand(1, 2, 8, 8), -distances(states).clamp(max=2)
    )
    given = {"compatibility": mu} if kind == "band" else {}
    layer, target = GridFBP(backward=backward, tol=1e-3), torch.randint(states, (1, 8, 8))
    with torch.profiler.profile(record_shapes=True) as profile:
        out = layer(field, w, **given)
        (belief_loss(out, target) + surrogate_nll(out, target)).backward()
        if path == "cpu":
            layer.decode(field, w, **given)
    shapes = [shape for event in profile.events() for shape in event.input_shapes]
    sizes = [math.prod(shape) for shape in shapes if shape and isinstance(shape[0], int)]
    assert 2 * states * count <= max(sizes) < states**2 * count / 2


@pytest.mark.parametrize(
    ("x", "w", "mu", "message"),
    [
        (torch.zeros(4), 1.0, torch.eye(2), "not Ising"),
        (torch.zeros(4, 3), 1.0, torch.eye(2), r"compatibility must have shape \[3, 3\]"),
        (torch.zeros(4, 3), 1.0, [[1.0] * 3] * 3, "compatibility must be a tensor"),
        (torch.zeros(4, 3), 1.0, torch.eye(3) * math.inf, "compatibility contains NaN"),
        (torch.zeros(4, 3), 1.0, torch.eye(3).log().neg(), "compatibility must be -inf or"),
        (torch.zeros(4, 3), torch.eye(3), torch.eye(3), "weights"),
        (torch.zeros(4, 3), -math.inf, torch.eye(3), "must be finite"),
        (torch.zeros(4, 3), -1.0, torch.eye(3).log(), "must not be negative"),
        (torch.zeros(4, 3), 1e20, 1e20 * torch.eye(3), "times compatibility"),
        (torch.zeros(4, 2), torch.ones(1), torch.full((2, 2), -math.inf), "contradict"),
    ],
)
def test_a_wrong_one_is_refused_by_both_layers(x, w, mu, message):
    with pytest.raises((ValueError, TypeError), match=message):
        FBP()(x, SQUARE, w, compatibility=mu)
    with pytest.raises((ValueError, TypeError), match=message):
        GridFBP()(x.movedim(0, -1).unflatten(-1, (2, 2))[None], w, compatibility=mu)
