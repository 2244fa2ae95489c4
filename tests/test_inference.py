"""Values of FBP against published numbers, enumeration and the theorems."""

import math

import pytest
import torch
from reference import (
    DATA,
    F64,
    as_tables,
    clique,
    close,
    edges,
    enumerate_model,
    grid,
    ising,
    lollipop,
    model,
    needs_data,
    path,
    random_edges,
    random_tree,
    textbook_fields,
    worked_example,
)
from torch_geometric.data import Batch, Data

import torchfbp
from torchfbp import FBP

KINDS = ["ising", "tables", "shared", "potts"]


@pytest.mark.parametrize(("lam", "value"), [(0, 9.218687781), (0.5, 8.831877337), (1, 8.549422857)])
@pytest.mark.parametrize("rho", ["uniform", "auto", torch.full((12,), 2 / 3, dtype=F64)])
def test_worked_value(lam, value, rho):
    close(FBP(lam, rho)(worked_example()).log_z, value, 1e-8)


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


def test_uniform_rho_can_fail_to_bound_and_the_others_do_not():
    data = ising([0] * 16, lollipop(5, 11), [1.0] * 10 + [0.1] * 11)
    close(FBP(0, "uniform")(data).log_z, 17.7013, 1e-4)
    close(FBP(0, "resistance")(data).log_z, 18.3995, 1e-4)
    assert FBP(0, "degree")(data).log_z >= FBP(0, "auto")(data).log_z > 18.3744


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lam", [0, 0.3, 1])
@pytest.mark.parametrize("scale", [1, 40])
def test_trees_are_exact(kind, lam, scale):
    data = model(random_tree(7), kind, scale=scale)
    out, truth = FBP(lam)(data), enumerate_model(data)
    for name in ("log_z", "node_beliefs", "edge_beliefs"):
        close(getattr(out, name), getattr(truth, name))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["attractive", "ising", "tables"])
def test_curve_starts_above_log_z_falls_and_is_convex(seed, kind):
    torch.manual_seed(seed)
    data = model(random_edges(7), kind, n=7)
    data.x *= seed % 2
    values = torch.cat([FBP(step / 5)(data).log_z for step in range(6)])
    truth = enumerate_model(data).log_z
    assert values[0] >= truth - 1e-9
    assert (values.diff() <= 1e-9).all() and (values.diff(n=2) >= -1e-8).all()
    assert kind != "attractive" or values[-1] <= truth + 1e-9


@pytest.mark.parametrize("kind", ["attractive", "ising", "tables"])
@pytest.mark.parametrize("lam", [0, 0.4, 1])
def test_fractional_value_times_correction_is_z(kind, lam):
    data, r = model(grid(2, 4), kind), 0.7 + 0.3 * lam
    out, truth = FBP(lam, "uniform")(data), enumerate_model(data)
    s, (a, b) = truth.states, data.edge_index
    nodes = out.node_beliefs.log()[range(8), s]
    pairs = out.edge_beliefs.log()[range(10), s[:, a], s[:, b]]
    correction = (nodes.sum(1) + r * (pairs - nodes[:, a] - nodes[:, b]).sum(1)).logsumexp(0)
    close(out.log_z + correction, truth.log_z, 1e-8)


@pytest.mark.parametrize("lam", [0, 0.5, 1])
def test_two_states_equal_ising(lam):
    data = model(clique(5))
    x, tables = as_tables(data)
    spins, states = FBP(lam)(data), FBP(lam)(x, data.edge_index, tables)
    potts = FBP(lam)(x, data.edge_index, 2 * data.edge_attr)
    close(states.log_z, spins.log_z)
    close(potts.log_z - data.edge_attr.sum(), spins.log_z)
    close(states.edge_beliefs, spins.edge_beliefs)
    close(potts.edge_beliefs, spins.edge_beliefs)


@pytest.mark.parametrize("damping", [0, 0.3])
@pytest.mark.parametrize("scale", [1, 8])
def test_zero_tolerance_runs_exactly_so_many_plain_sweeps(damping, scale):
    data = model(grid(3, 3), scale=scale)
    out = FBP(0.25, 0.5, tol=0, max_iter=3, damping=damping)(data)
    close(out.node_beliefs[:, 1], (2 * textbook_fields(data, 0.625, 3, damping)).sigmoid())
    assert out.iterations == 3 and not out.converged


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize(
    ("graph", "kind", "scale"),
    [(grid(8, 8), "ising", 10), (clique(24), "ising", 3), (grid(5, 5), "tables", 12)],
)
def test_trw_converges_on_strong_and_dense_models(graph, kind, scale, dtype):
    data = model(graph, kind, scale=scale)
    out = FBP(0)(data.x.to(dtype), graph, data.edge_attr.to(dtype))
    assert out.converged
    close(out.edge_beliefs.sum(2), out.node_beliefs[graph[0]], 1e-4)


@pytest.mark.parametrize(("degree", "coupling"), [(4, 9.9), (5, 9.9), (39, 1.0), (300, 1.0)])
def test_float32_ratios_do_not_overflow_at_a_hub(degree, coupling):
    star = edges(*((0, leaf) for leaf in range(1, degree + 1)))
    fields = torch.tensor([-degree * coupling] + [50.0] * degree)
    close(FBP()(fields, star, coupling).node_beliefs[0], 0.5, 1e-3)


def test_newton_without_a_direct_solver(monkeypatch):
    data = model(grid(6, 6), scale=4)
    direct = FBP(0)(data)
    monkeypatch.setattr("torchfbp.solver.newton._MAX_DIRECT_WORK", 0)
    close(FBP(0, tol=1e-6)(data).log_z, direct.log_z, 1e-4)


@pytest.mark.parametrize("lam", [0, 0.7])
def test_a_graph_gives_the_same_alone_and_in_a_batch(lam):
    empty = model(edges(), n=2)
    graphs = [empty, model(lollipop(4, 3)), model(grid(3, 4), scale=2), model(path(3), n=4), empty]
    together, alone = FBP(lam)(Batch.from_data_list(graphs)), [FBP(lam)(g) for g in graphs]
    for name in ("log_z", "node_beliefs", "edge_beliefs", "converged"):
        close(getattr(together, name), torch.cat([getattr(out, name) for out in alone]))


def test_auto_rho_ignores_the_numbering_of_nodes():
    data, order = model(grid(4, 5)), torch.randperm(20)
    shuffled = Data(
        x=data.x[order.argsort()], edge_index=order[data.edge_index], edge_attr=data.edge_attr
    )
    close(FBP(0)(shuffled).log_z, FBP(0, "uniform")(data).log_z)


def test_a_rewired_lattice_is_not_taken_for_one():
    graph = grid(5, 5)
    graph[1, [5, 13]] = graph[1, [13, 5]]
    data = model(graph)
    close(FBP(0)(data).log_z, FBP(0, "resistance")(data).log_z)


def test_warm_start_converges_at_once():
    data, layer = model(grid(4, 4)), FBP(0.8)
    cold = layer(data)
    warm = layer(data, init=cold.messages)
    assert warm.iterations == 1 < cold.iterations
    close(warm.log_z, cold.log_z)


@pytest.mark.parametrize("field", [0.0, 0.3])
def test_nonconvergence_is_reported_for_each_graph(field):
    hard = ising([field] * 6, clique(6), -2.0)
    batch = Batch.from_data_list([hard, ising([0.5], edges(), 0.0)])
    with pytest.warns(torchfbp.ConvergenceWarning, match="1 of 2 graphs.*Try a larger max_iter"):
        out = FBP(1, max_iter=2)(batch)
    assert out.converged.tolist() == [False, True] and out.iterations == 2
    with pytest.raises(torchfbp.ConvergenceError):
        FBP(1, max_iter=2, on_nonconvergence="raise")(hard)


def test_residual_is_measured_before_damping():
    data = model(grid(3, 3))
    slow, fast = (FBP(max_iter=1, damping=d, on_nonconvergence="ignore")(data) for d in (0.999, 0))
    close(slow.residual, fast.residual)


@pytest.mark.parametrize("kind", KINDS)
def test_evidence_conditions_the_model(kind):
    data, evidence = model(random_tree(5), kind), torch.tensor([-1, 1, -1, 0, -1])
    truth = enumerate_model(data)
    agrees = (truth.states[:, 1] == 1) & (truth.states[:, 3] == 0)
    close(FBP()(data, evidence=evidence).log_z, truth.scores[agrees].logsumexp(0))
    data.evidence = evidence
    close(torchfbp.exact(data).log_z, truth.scores[agrees].logsumexp(0))


@pytest.mark.parametrize("kind", KINDS)
def test_decoding_is_optimal_on_trees_and_scores_what_it_returns(kind):
    tree, loopy = model(random_tree(7), kind, scale=2), model(clique(6), kind)
    close(FBP().decode(tree).score, enumerate_model(tree).scores.max())
    found, truth = FBP().decode(loopy), enumerate_model(loopy)
    close(found.score, truth.scores[(truth.states == found.assignment).all(1)])


def test_decoding_breaks_ties_consistently():
    close(FBP().decode(ising([0] * 30, path(30), -1.0)).score, 29)
    colouring = Data(x=torch.zeros(9, 3), edge_index=grid(3, 3), edge_attr=torch.tensor(-math.inf))
    close(FBP().decode(colouring).score, 0)


@needs_data
@pytest.mark.parametrize(("name", "value"), [("Grids_11", 487.1703), ("DBN_11", 319.3180)])
def test_trw_on_competition_models(name, value):
    out = FBP(0, "resistance")(torchfbp.io.read_uai(DATA / "uai" / f"{name}.uai"))
    assert out.converged
    close(out.log_z, value, 1e-3)
