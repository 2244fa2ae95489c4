"""Choosing among fixed points."""

import itertools
import math

import numpy as np
import pytest
import torch
from reference import (
    F64,
    as_tables,
    clique,
    close,
    grid,
    ising,
    model,
    seed,
)

from torchfbp import FBP, GridFBP, ensembles
from torchfbp.inputs.edge_lists import model_of
from torchfbp.messages.equations import MessageEquations
from torchfbp.solver import glasses
from torchfbp.solver.fixed_point import FixedPoint


@pytest.mark.parametrize("options", [{}, {"backward": "unrolled"}, {"damping": 0.5}])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_leaves_the_zero_field_saddle(options, dtype):
    close(FBP(1, **options)(torch.zeros(9, dtype=dtype), clique(9), 0.5).log_z, 18.0030, 1e-4)


def test_single_start_rests_on_the_saddle_and_a_warm_start_there_does_not():
    data = ising([0] * 9, clique(9), 0.5)
    saddle = FBP(1, multistart=False)(data)
    close(saddle.log_z, 10.5624, 1e-4)
    close(FBP(1)(data, init=saddle.messages).log_z, 18.0030, 1e-4)


def test_flipping_spins_does_not_hide_the_ordered_state():
    sign = torch.tensor([1, -1, 1, 1, -1, -1, 1, -1, 1.0])
    data = ising([0] * 9, clique(9), 0.5 * sign[clique(9)].prod(0))
    close(FBP(1)(data).log_z, 18.0030, 1e-4)
    x, tables = as_tables(data)
    close(FBP(1)(x, data.edge_index, tables).log_z, 18.0030, 1e-4)


def test_each_component_gets_its_own_best_start():
    fields = torch.tensor([1.0, -0.2, -0.2, -0.2, -0.2, -0.1], dtype=F64)
    one = ising(fields, clique(6), 1.0)
    both = ising(torch.cat([fields, -fields]), torch.cat([clique(6), clique(6) + 6], 1), 1.0)
    close(FBP(1)(both).log_z, 2 * FBP(1)(one).log_z)


def test_warm_start_converges_at_once():
    data, layer = model(grid(4, 4)), FBP(0.8)
    cold = layer(data)
    warm = layer(data, init=cold.messages)
    assert warm.iterations == 1 < cold.iterations
    close(warm.log_z, cold.log_z)


@pytest.mark.parametrize("coupling", [0.8, -0.8])
def test_zero_field_grid_orders(coupling):
    field = torch.zeros(1, 6, 6, dtype=F64)
    out = GridFBP(1)(field, coupling)
    close(out.log_z, FBP(1)(field.flatten(), grid(6, 6), 0.8).log_z)
    assert out.log_z > GridFBP(1, multistart=False)(field, coupling).log_z + 1


@pytest.mark.parametrize("shape", [(2, 7, 6), (2, 3, 7, 6)])
def test_warm_start_on_the_grid(shape):
    field, layer = torch.randn(shape), GridFBP()
    assert layer(field, 0.5, init=layer(field, 0.5).messages).iterations == 1


def test_padding_hides_no_fixed_point_from_the_search():
    field, real = torch.zeros(1, 6, 6, dtype=F64), torch.zeros(1, 6, 6, dtype=torch.bool)
    real[:, 2:, 2:] = True
    for state, lean in itertools.product((2, 3), (0.0, 0.05, -0.05)):
        field[0, state, 2] = lean
        padded, alone = GridFBP(1)(field, -1.2, mask=real), GridFBP(1)(field[:, 2:, 2:], -1.2)
        close(padded.log_z, alone.log_z)


def test_a_glass_whose_best_fixed_point_repels_the_sweeps(monkeypatch):
    data = ensembles.complete(12, "mixed", "mixed", generator=seed(6), dtype=F64)
    out, (x, tables) = FBP(1)(data), as_tables(data)
    nodes, pairs = out.node_beliefs, out.edge_beliefs
    close(pairs.sum(2), nodes[data.edge_index[0]])
    close(pairs.sum(1), nodes[data.edge_index[1]])
    bethe = (pairs * (tables - pairs.log())).sum() + (nodes * (x + 10 * nodes.log())).sum()
    close(out.log_z, bethe)
    monkeypatch.setattr(glasses, "small_glasses", lambda _, parts: parts & False)
    assert FBP(1)(data).log_z < bethe - 0.1


def test_the_curvature_changes_sign_at_the_critical_coupling():
    critical, part = math.atanh(1 / 7), np.ones(1, dtype=bool)  # (degree − 1) tanh J = 1
    for factor in 0.99, 1.01:
        data = ising([0] * 9, clique(9), factor * critical)
        equations = MessageEquations.of(model_of(data), torch.ones((), dtype=F64))
        symmetric = FixedPoint(equations, equations.zero_messages(), 0)
        assert glasses.is_minimum(symmetric, part)[0] == (factor < 1)
