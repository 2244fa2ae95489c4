"""The lattice layout and its fast kernels, tied to the edge list."""

import itertools
import os
import subprocess
import sys
from functools import partial

import pytest
import torch
from reference import F64, close, enumerate_model, grid, model

from torchfbp import FBP, GridFBP
from torchfbp.nn import belief_loss, surrogate_nll

SIZES = [(1, 1), (1, 5), (4, 1), (2, 2), (3, 4), (4, 5), (6, 6)]


def as_edge_list(field, across, down, **options):
    height, width = field.shape[-2:]
    layer = FBP(rho="uniform", **options)
    return [
        layer(
            f.flatten(-2).movedim(-1, 0),
            grid(height, width),
            torch.cat([a.flatten(0, 1), d.flatten(0, 1)]),
        )
        for f, a, d in zip(field, across, down)
    ]


def assert_same(on_grid, singles, tol=1e-7):
    for index, single in enumerate(singles):
        close(on_grid.log_z[index], single.log_z[0], 10 * tol)
        close(on_grid.node_beliefs[index].flatten(1).T, single.node_beliefs, tol)
        pairs = torch.cat([family[index].flatten(0, 1) for family in on_grid.edge_beliefs])
        close(pairs, single.edge_beliefs, tol)


@pytest.mark.parametrize(("height", "width"), SIZES)
@pytest.mark.parametrize(
    "options",
    [{"lam": 0.3}, {"lam": 1}, {"tol": 0, "max_iter": 3}, {"tol": 0, "max_iter": 4, "lam": 1}],
)
@pytest.mark.parametrize(("states", "table"), [((), ()), ((3,), ()), ((3,), (3, 3))])
def test_equals_the_edge_list(height, width, options, states, table):
    field = torch.randn(2, *states, height, width, dtype=F64)
    across = 0.3 * torch.randn(2, height, width - 1, *table, dtype=F64)
    down = 0.3 * torch.randn(2, height - 1, width, *table, dtype=F64)
    assert_same(
        GridFBP(**options)(field, (across, down)), as_edge_list(field, across, down, **options)
    )


@pytest.mark.parametrize("coupling", [0.7, -0.7, 4.9, 5.1, 9.9, 10.1, 50.0])
@pytest.mark.parametrize("size", [1, 30, 1e20])
@pytest.mark.parametrize("lam", [1, 0.99])
def test_float32_kernels_hold_at_the_ends_of_their_range(coupling, size, lam):
    field = size * torch.randn(1, 5, 6)
    layer = GridFBP(lam, tol=0, max_iter=5)
    # Unrolled gradients take the log form, whatever the range.
    safe = GridFBP(lam, tol=0, max_iter=5, backward="unrolled")
    expected = safe(field.double().requires_grad_(), coupling).node_beliefs.detach()
    close(layer(field, coupling).node_beliefs, expected, 1e-4)


def test_forms_of_coupling_agree():
    field, both = torch.randn(2, 4, 5, dtype=F64), torch.rand(2, 2, 4, 5, dtype=F64)
    layer = GridFBP()
    close(layer(field, both).log_z, layer(field, (both[:, 0, :, :-1], both[:, 1, :-1])).log_z)
    close(layer(field, 0.3).log_z, layer(field, torch.full_like(both, 0.3)).log_z)
    scores, table = torch.randn(1, 3, 4, 5, dtype=F64), torch.randn(3, 3, dtype=F64)
    maps = table.expand(1, 4, 4, 3, 3), table.expand(1, 3, 5, 3, 3)
    assert_same(layer(scores, table), as_edge_list(scores, *maps))


@pytest.mark.parametrize("coupling", [0.8, -0.8])
def test_zero_field_grid_orders(coupling):
    field = torch.zeros(1, 6, 6, dtype=F64)
    out = GridFBP(1)(field, coupling)
    close(out.log_z, FBP(1)(field.flatten(), grid(6, 6), 0.8).log_z)
    assert out.log_z > GridFBP(1, multistart=False)(field, coupling).log_z + 1


def test_strong_grid_converges_at_trw():
    assert GridFBP(0)(torch.randn(2, 8, 8), 4 * torch.randn(2, 2, 8, 8)).converged.all()


@pytest.mark.parametrize(
    ("field", "coupling", "name"),
    [
        (torch.zeros(4, 4), 0.3, "field"),
        (torch.full((1, 4, 4), torch.nan), 0.3, "field"),
        (torch.zeros(1, 4, 4), torch.zeros(4, 4), "coupling"),
        (torch.zeros(1, 4, 4), (torch.zeros(1, 4, 4),) * 2, "coupling"),
        (torch.zeros(1, 4, 4), torch.nan, "coupling"),
    ],
)
def test_bad_input_is_named(field, coupling, name):
    with pytest.raises(ValueError, match=name):
        GridFBP()(field, coupling)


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


@pytest.mark.parametrize("weight", [-1.9, -2.1, 0.5, 9.9, 10.1, 29.0])
@pytest.mark.parametrize("size", [1, 100])
def test_float32_potts_kernels_equal_tables(weight, size):
    field = size * torch.randn(1, 4, 5, 6)
    field[:, 2, ::2] = -torch.inf
    layer, table = GridFBP(1, tol=0, max_iter=5), weight * torch.eye(4, dtype=F64)
    close(layer(field, weight).node_beliefs, layer(field.double(), table).node_beliefs, 2e-4)


@pytest.mark.parametrize("shape", [(2, 7, 6), (2, 3, 7, 6)])
def test_warm_start_on_the_grid(shape):
    field, layer = torch.randn(shape), GridFBP()
    assert layer(field, 0.5, init=layer(field, 0.5).messages).iterations == 1


def grid_coupling(kind, height, width):
    if kind == "maps":
        return torch.randn(1, 2, height, width, dtype=F64)
    return 0.7 * torch.randn(3, 3, dtype=F64) if kind == "table" else 0.9


@pytest.mark.parametrize(
    ("states", "kind"), [((), "one"), ((), "maps"), ((3,), "one"), ((3,), "maps"), ((3,), "table")]
)
@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 3, "backward": "unrolled"}])
def test_a_padded_image_is_the_image_alone(states, kind, options):
    field, coupling = torch.randn(1, *states, 6, 5, dtype=F64), grid_coupling(kind, 6, 5)
    real, layer = torch.zeros(1, 6, 5, dtype=torch.bool), GridFBP(0.3, 0.5, **options)
    window = ..., slice(2, 5), slice(1, 5)
    real[window] = True
    evidence, target = torch.full((1, 6, 5), -1), torch.randint(2, (1, 6, 5))
    evidence[0, 3, 2], evidence[0, 0, 0], target[0, 3, 2], target[0, 0] = 1, 7, 1, 7
    field.requires_grad_()
    inner = coupling[window] if kind == "maps" else coupling
    outer = coupling.masked_fill(~real, torch.nan) if kind == "maps" else coupling
    alone = layer(field[window], inner, evidence=evidence[window])
    padded = layer(field.masked_fill(~real, torch.nan), outer, evidence=evidence, mask=real)
    close(padded.node_beliefs[window], alone.node_beliefs)
    close(padded.node_beliefs[..., 0, :], 1 / alone.node_beliefs.shape[1])
    partial = target.masked_fill(torch.rand(1, 6, 5) < 0.3, -100)
    soft = torch.nn.functional.one_hot(target.clamp(max=1), alone.logits.shape[1]).movedim(-1, 1)
    pairs = [(padded.log_z, alone.log_z)]
    for loss, labels in itertools.product((belief_loss, surrogate_nll), (target, partial, soft)):
        pairs.append((loss(padded, labels), loss(alone, labels[window])))
    for pair in pairs:
        close(*pair)
        close(*(torch.autograd.grad(value, field, retain_graph=True)[0] for value in pair))


@pytest.mark.parametrize("states", [1, 3, 21])
def test_much_padding_costs_no_digits(states):
    field, real = torch.randn(1, states, 99, 99), torch.zeros(1, 99, 99, dtype=torch.bool)
    real[:, :2, :2], layer = True, GridFBP(rho=0.5)
    close(layer(field, 0.5, mask=real).log_z, layer(field[..., :2, :2], 0.5).log_z, 1e-5)


def test_padding_hides_no_fixed_point_from_the_search():
    field, real = torch.zeros(1, 6, 6, dtype=F64), torch.zeros(1, 6, 6, dtype=torch.bool)
    real[:, 2:, 2:] = True
    for state, lean in itertools.product((2, 3), (0.0, 0.05, -0.05)):
        field[0, state, 2] = lean
        padded, alone = GridFBP(1)(field, -1.2, mask=real), GridFBP(1)(field[:, 2:, 2:], -1.2)
        close(padded.log_z, alone.log_z)


@pytest.mark.parametrize("kind", ["ising", "potts"])
def test_evidence_on_a_row_is_exact(kind):
    data, evidence = model(grid(1, 5), kind), torch.tensor([-1, 1, -1, -1, 0])
    truth = enumerate_model(data)
    agrees = ((truth.states == evidence) | (evidence < 0)).all(1)
    field = data.x.movedim(0, -1)[None, ..., None, :]
    out = GridFBP()(field, (data.edge_attr, 0.0), evidence=evidence.view(1, 1, 5))
    close(out.log_z, truth.scores[agrees].logsumexp(0))
    chances = truth.scores[agrees].softmax(0)
    close(out.node_beliefs[0, 1, 0], chances @ (truth.states[agrees] == 1).double())


def test_a_table_map_beside_potts_weights():
    out = GridFBP()(torch.zeros(1, 3, 2, 1), (torch.zeros(1, 2, 0, 3, 3), 2.0))
    close(out.log_z, 3.338157, 1e-6)
    field, tables, weights = torch.randn(1, 3, 4, 3), torch.randn(1, 3, 3, 3, 3), torch.rand(4, 2)
    expected = GridFBP(0)(field, (weights[None, ..., None, None] * torch.eye(3), tables))
    close(GridFBP(0)(field, (weights, tables)).log_z, expected.log_z)
    with pytest.raises(ValueError, match="Potts weights or a table"):
        GridFBP()(field, (torch.zeros(1, 4, 2, 3, 3), torch.eye(3)))


def test_bad_masks_and_evidence():
    field = torch.zeros(1, 2, 2)
    for message, given in (
        ("only 0 and 1", {"mask": field + 0.5}),
        ("mask must have shape", {"mask": field[0] == 0}),
        ("evidence must be -1", {"evidence": field.long() + 2}),
    ):
        with pytest.raises(ValueError, match=message):
            GridFBP()(field, 0.3, **given)
