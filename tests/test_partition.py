import math

import pytest
import torch
from reference import (
    F64,
    clique,
    close,
    edges,
    enumerate_model,
    grid,
    ising,
    lollipop,
    model,
    path,
    random_edges,
    random_tree,
    worked_example,
)
from torch.autograd import gradcheck
from torch_geometric.data import Batch, Data

import torchfbp
from torchfbp import FBP, ReliabilityWarning, bounds, ensembles, exact, find_lambda

KINDS = ["attractive", "ising", "tables", "potts"]


def seed(number=0):
    return torch.Generator().manual_seed(number)


def with_bans(data):
    data.x[0, 1] = data.x[2, :2] = data.edge_attr[:, 0, 1] = -math.inf
    return data


@pytest.mark.parametrize("kind", [*KINDS, "shared", "bans"])
def test_elimination_equals_enumeration(kind):
    graph = random_edges(7, 0.6)
    data = (
        with_bans(model(graph, "tables", 7)) if kind == "bans" else model(graph, kind, 7, scale=2)
    )
    out, truth = exact(data), enumerate_model(data)
    for name in ("log_z", "node_beliefs", "edge_beliefs"):
        close(getattr(out, name), getattr(truth, name), 1e-10)
    close(out.decode().score, truth.scores.max())


def test_exact_is_differentiable():
    data = model(clique(4), "tables")

    def run(x, tables):
        out = exact(Data(x=x, edge_index=data.edge_index, edge_attr=tables))
        return out.log_z, out.node_beliefs, out.edge_beliefs

    assert gradcheck(
        run, (data.x.requires_grad_(), data.edge_attr.requires_grad_()), fast_mode=True
    )


@pytest.mark.parametrize("size", [(2, 2), (3, 7), (11, 9)])
@pytest.mark.parametrize("coupling", [(0, 1), (-3, 3), 3.0, -3.0, 0.0])
def test_kac_ward_equals_elimination(size, coupling):
    data = ensembles.lattice(*size, coupling, dtype=F64)
    data.edge_index = torch.randperm(data.num_nodes)[data.edge_index]
    with torch.inference_mode():
        planar, general = exact(data, "kac-ward"), exact(data, "elimination")
        close(planar.log_z, general.log_z, 1e-8)
        close(planar.edge_beliefs, general.edge_beliefs, 1e-8)


def test_kac_ward_gradients_and_refusals():
    def run(couplings):
        out = exact(Data(x=torch.zeros(6), edge_index=grid(2, 3), edge_attr=couplings), "kac-ward")
        return out.log_z, out.edge_beliefs

    assert gradcheck(run, torch.randn(7, dtype=F64, requires_grad=True), fast_mode=True)
    with pytest.raises(ValueError, match="x = 0"):
        exact(model(grid(3, 3)), "kac-ward")
    frozen = ensembles.lattice(40, coupling=(-60, 60), dtype=F64)
    with pytest.raises(torchfbp.TooWideError, match="lost its precision"):
        exact(frozen)


def test_forty_by_forty_matches_the_low_temperature_series():
    out = exact(ensembles.lattice(40, coupling=3.0, dtype=F64))
    # Two ground states; then a corner flips (2 broken edges), or a side or corner pair (3).
    series = 3120 * 3 + math.log(2) + 4 * math.exp(-12) + (4 * 38 + 8) * math.exp(-18)
    assert out.method == ["kac-ward"]
    close(out.log_z, series, 2e-7)


@pytest.mark.parametrize("kind", [*KINDS, "bans"])
@pytest.mark.parametrize("scale", [0.3, 2, 8])
def test_bounds_enclose_the_truth(kind, scale):
    graphs = [lollipop(4, 3), random_edges(7, 0.3), random_edges(7, 0.8), random_tree(7)]
    if kind == "bans":
        models = [with_bans(model(g, "tables", 7, scale=scale)) for g in graphs]
    else:
        models = [model(g, kind, 7, scale=scale) for g in graphs]
    truth = torch.stack([enumerate_model(m).log_z for m in models])
    found = bounds(Batch.from_data_list(models), optimize_rho=2)
    assert (found.lower <= truth).all() and (truth <= found.upper).all()
    assert found.lower.isfinite().all() and found.upper[3] - found.lower[3] < 1e-5


def test_bounds_name_their_methods_and_tighten():
    attractive, frustrated = model(grid(4, 4), "attractive"), ising([0.1] * 5, clique(5), -0.5)
    found = bounds(Batch.from_data_list([attractive, frustrated]))
    assert found.lower_method == ["bethe", "mean-field"] and found.upper_method == ["trw"] * 2
    assert (
        exact(attractive).log_z < bounds(attractive, optimize_rho=True).upper < found.upper[0] - 0.1
    )


@pytest.mark.parametrize("kind", ["ising", "tables"])
def test_upper_bound_holds_at_unconverged_messages(kind, monkeypatch):
    from torchfbp.inference import variational

    monkeypatch.setattr(variational.solve_at, "__defaults__", (None, 1e-8, 1))
    for _ in range(5):
        data = model(clique(5), kind, scale=2)
        found = bounds(data)
        assert found.upper_method == ["trw-dual"]
        assert found.lower <= enumerate_model(data).log_z <= found.upper


@pytest.mark.parametrize("method", ["smc", "importance"])
@pytest.mark.parametrize("kind", [*KINDS, "bans", "clamped"])
def test_estimates_match_enumeration(method, kind):
    data = model(grid(2, 4), {"bans": "tables", "clamped": "ising"}.get(kind, kind), scale=0.6)
    data = with_bans(data) if kind == "bans" else data
    if kind == "clamped":
        data.x[:2] = torch.tensor([math.inf, -math.inf])
    truth, layer = enumerate_model(data), FBP(0.3)
    found = layer.estimate(data, method, 4000, seed())
    assert found.reliable and found.std_error < 0.05
    close(found.log_z, truth.log_z, 4 * found.std_error.item())
    close(found.log_correction, found.log_z - layer(data).log_z)
    close(found.node_beliefs, truth.node_beliefs, 0.06)
    close((found.samples == 1).double().mean(0), truth.node_beliefs[:, 1], 0.09)
    assert layer.estimate(data, method, 4000, seed()).log_z == found.log_z


@pytest.mark.parametrize("method", ["smc", "importance"])
def test_estimates_take_batches(method):
    graphs = [model(edges(), n=2), model(clique(4), scale=0.5), model(path(3))]
    for offset, graph in enumerate(graphs):
        graph.log_offset = torch.tensor([float(offset)])
    batch = Batch.from_data_list(graphs)
    found = FBP().estimate(batch, method, generator=seed())
    close(found.log_z, exact(batch).log_z, 0.1)
    close(found.node_beliefs, exact(batch).node_beliefs, 0.1)


@pytest.mark.parametrize("field", [0.0, 0.02])
def test_two_modes_are_found_by_smc_and_flagged_by_importance(field):
    data = ising([field] * 12, clique(12), 0.8)
    close(FBP(1).estimate(data, generator=seed()).log_z, exact(data).log_z, 0.1)
    with pytest.warns(ReliabilityWarning, match="another mode"):
        assert not FBP(1).estimate(data, "importance", generator=seed()).reliable


def test_sixteen_by_sixteen():
    data = ensembles.lattice(16, generator=seed())
    close(FBP().estimate(data, generator=seed()).log_z, exact(data).log_z, 0.1)
    with pytest.warns(ReliabilityWarning, match="effective sample size"):
        assert not FBP().estimate(data, "importance", generator=seed()).reliable


def test_starved_smc_says_so():
    glass = ensembles.lattice(14, coupling=(-6, 6), field="mixed", generator=seed())
    with pytest.warns(ReliabilityWarning, match="larger effort"):
        assert not FBP(0).estimate(glass, generator=seed(), effort=1e-3).reliable


def test_error_bars_cover():
    models = [model(grid(3, 3), KINDS[n % 4], scale=1 + n % 3) for n in range(20)]
    batch = Batch.from_data_list([m for m in models if m.x.dim() == 1] * 2)
    found = FBP(0).estimate(batch, generator=seed())
    scores = ((found.log_z - exact(batch).log_z) / found.std_error).abs()
    assert (scores < 2).float().mean() >= 0.85 and scores.mean() > 0.3


def test_lambda_star_of_the_worked_value():
    for star in (find_lambda(worked_example(), 8.685784256), find_lambda(worked_example())):
        assert star.found and star.status == ["found"]
        close(star.lam, 0.738635, 1e-6)
    sampled = find_lambda(worked_example(), method="smc", generator=seed())
    assert 0 < sampled.std_error < 0.08
    close(sampled.lam, 0.738635, 4 * sampled.std_error.item())


def test_lambda_star_says_when_there_is_none_or_any():
    frustrated = ising([0] * 3, clique(3), -1.0)
    ordered = ising([0] * 9, clique(9), 0.5)
    star = find_lambda(Batch.from_data_list([frustrated, model(path(4)), ordered]))
    assert star.status == ["none", "any", "found"] and star.found.tolist() == [False, True, True]
    close(FBP(star.lam[2].item())(ordered).log_z, 18.6962, 1e-4)
    assert find_lambda(worked_example(), 20.0).status == ["none"]


def test_curve_and_its_slope():
    curve = torchfbp.lambda_curve(worked_example())
    close(curve.lam, torch.linspace(0, 1, 21))
    close(curve.log_z[::10, 0], [9.218687781, 8.831877337, 8.549422857])
    close((curve.log_z[2:] - curve.log_z[:-2]) / 0.1, curve.slope[1:-1], 1e-3)


def test_ensemble_lambda_carries_over_to_new_models():
    models = [ensembles.lattice(16, generator=seed(n), dtype=F64) for n in range(5)]
    mean = torchfbp.ensemble_lambda(models[:3])
    assert 0.6 < mean.lam < 0.85 and 0 < mean.std < 0.05
    new = Batch.from_data_list(models[3:])
    misses = [(FBP(lam)(new).log_z - exact(new).log_z).abs().mean() for lam in (mean.lam, 1)]
    assert 3 * misses[0] < misses[1]


def test_ensembles():
    sparse = ensembles.random_graph(50, 80, "mixed", "positive", seed())
    assert len({frozenset(e) for e in sparse.edge_index.T.tolist() if e[0] != e[1]}) == 80
    assert sparse.edge_attr.min() < 0 < sparse.x.min()
    assert torch.equal(
        sparse.edge_index, ensembles.random_graph(50, 80, generator=seed()).edge_index
    )
    assert torch.equal(ensembles.complete(5).edge_index, clique(5))
    assert torch.equal(ensembles.lattice(3, 4).edge_index, grid(3, 4))
    with pytest.raises(ValueError, match="at most 6"):
        ensembles.random_graph(4, 7)


def test_gibbs_noise_is_uniform_and_uncorrelated():
    from scipy.stats import kstest

    from torchfbp.inference.sampling.noise import Noise

    like = torch.empty(6, 5)
    noise = Noise(None, like)
    draws = torch.stack([noise(like).flatten() for _ in range(4000)], 1)
    assert draws.min() > 0 and draws.max() < 1
    assert min(kstest(row, "uniform").pvalue for row in draws.numpy()) > 1e-4
    with_their_past = torch.cat([draws[:, 1:], draws[:, :-1]])
    assert (with_their_past.corrcoef() - torch.eye(60)).abs().max() < 0.08


@pytest.mark.filterwarnings("ignore::torchfbp.ReliabilityWarning")
def test_importance_error_allows_for_weight_that_was_never_drawn():
    misses = []
    for _ in range(40):
        data = ensembles.lattice(4, field="mixed")
        found = FBP().estimate(data, "importance")
        if found.reliable:
            misses.append((found.log_z - exact(data).log_z).abs() / found.std_error)
    assert len(misses) >= 8 and (torch.cat(misses) < 2).float().mean() >= 0.9
