"""`GridFBP`, tied to `FBP` on the same lattice."""

import itertools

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


def test_forms_of_coupling_agree():
    field, both = torch.randn(2, 4, 5, dtype=F64), torch.rand(2, 2, 4, 5, dtype=F64)
    layer = GridFBP()
    close(layer(field, both).log_z, layer(field, (both[:, 0, :, :-1], both[:, 1, :-1])).log_z)
    close(layer(field, 0.3).log_z, layer(field, torch.full_like(both, 0.3)).log_z)
    scores, table = torch.randn(1, 3, 4, 5, dtype=F64), torch.randn(3, 3, dtype=F64)
    maps = table.expand(1, 4, 4, 3, 3), table.expand(1, 3, 5, 3, 3)
    assert_same(layer(scores, table), as_edge_list(scores, *maps))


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
