"""Values of FBP against published numbers, enumeration and the theorems."""

import pytest
import torch
from reference import (
    DATA,
    F64,
    as_tables,
    clique,
    close,
    enumerate_model,
    grid,
    model,
    needs_data,
    random_edges,
    random_tree,
    textbook_fields,
    worked_example,
)

import torchfbp
from torchfbp import FBP

KINDS = ["ising", "tables", "shared", "potts"]


@pytest.mark.parametrize(("lam", "value"), [(0, 9.218687781), (0.5, 8.831877337), (1, 8.549422857)])
@pytest.mark.parametrize("rho", ["uniform", "auto", torch.full((12,), 2 / 3, dtype=F64)])
def test_worked_value(lam, value, rho):
    close(FBP(lam, rho)(worked_example()).log_z, value, 1e-8)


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


@pytest.mark.parametrize("kind", KINDS)
def test_evidence_conditions_the_model(kind):
    data, evidence = model(random_tree(5), kind), torch.tensor([-1, 1, -1, 0, -1])
    truth = enumerate_model(data)
    agrees = (truth.states[:, 1] == 1) & (truth.states[:, 3] == 0)
    close(FBP()(data, evidence=evidence).log_z, truth.scores[agrees].logsumexp(0))
    data.evidence = evidence
    close(torchfbp.exact(data).log_z, truth.scores[agrees].logsumexp(0))


@needs_data
@pytest.mark.parametrize(("name", "value"), [("Grids_11", 487.1703), ("DBN_11", 319.3180)])
def test_trw_on_competition_models(name, value):
    out = FBP(0, "resistance")(torchfbp.io.read_uai(DATA / "uai" / f"{name}.uai"))
    assert out.converged
    close(out.log_z, value, 1e-3)
