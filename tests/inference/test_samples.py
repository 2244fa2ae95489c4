"""`torchfbp.sample`, against the enumerated distribution."""

import math

import pytest
import torch
from reference import clique, close, edges, enumerate_model, grid, ising, model, seed, with_bans
from scipy.stats import chi2
from torch_geometric.data import Batch

from torchfbp import ReliabilityWarning, TooWideError, ensembles, exact, sample


def chi_square(states, truth):
    """Pearson's statistic over whole assignments, and its degrees of freedom."""
    digits = (int(truth.states.max()) + 1) ** torch.arange(states.shape[1]).flip(0)
    seen = torch.bincount((states * digits).sum(1), minlength=len(truth.states)).double()
    expected = len(states) * truth.scores.softmax(0)
    assert not seen[expected == 0].any()
    rare = expected < 5
    seen, expected = (torch.cat([t[~rare], t[rare].sum()[None]]) for t in (seen, expected))
    used = expected > 0
    return float(((seen - expected).square() / expected)[used].sum()), int(used.sum()) - 1


@pytest.mark.parametrize("method", ["exact", "smc"])
@pytest.mark.parametrize("kind", ["ising", "attractive", "tables", "shared", "potts", "bans"])
def test_draws_follow_the_model(method, kind):
    graph = grid(2, 3) if kind in ("ising", "attractive") else clique(4)
    data = with_bans(model(graph, "tables")) if kind == "bans" else model(graph, kind)
    drawn = sample(data, 8000, seed(), method=method)
    assert drawn.method == [method] and drawn.reliable and 1000 < drawn.ess <= 8000
    assert chi2.sf(*chi_square(drawn.states, enumerate_model(data))) > 1e-3
    data.edge_attr = 0.8 * data.edge_attr  # the test can tell a model that is a little off
    assert chi2.sf(*chi_square(drawn.states, enumerate_model(data))) < 1e-3


@pytest.mark.parametrize("method", ["exact", "smc"])
def test_evidence_by_keyword_or_in_the_model(method):
    data, evidence = model(clique(5), "tables"), torch.tensor([-1, 2, -1, -1, 0])
    truth = enumerate_model(data)
    truth.scores[((truth.states != evidence) & (evidence >= 0)).any(1)] = -math.inf
    states = sample(data, 4000, seed(), evidence=evidence, method=method).states
    assert chi2.sf(*chi_square(states, truth)) > 1e-3
    assert "evidence" not in data
    data.evidence = evidence
    assert torch.equal(sample(data, 4000, seed(), method=method).states, states)


def test_exact_draws_are_independent():
    spins = 2.0 * sample(ising([0] * 6, clique(6), 1.0), 5000, seed()).states[:, 0] - 1
    assert max(abs(float((spins * spins.roll(lag)).mean())) for lag in range(1, 6)) < 0.05


def test_each_graph_of_a_batch_has_its_own_method():
    wide = ising([0.02] * 30, clique(30), 0.2)  # two modes, between which no sweep passes
    graphs = [model(grid(2, 2)), wide, model(edges(), n=1)]
    drawn = sample(Batch.from_data_list(graphs), 3000, seed())
    assert drawn.method == ["exact", "smc", "exact"] and drawn.states.shape == (3000, 35)
    close(drawn.states[:, :4].double().mean(0), exact(graphs[0]).node_beliefs[:, 1], 0.04)
    close(drawn.states[:, 4:34].double().mean(), torch.tensor(1.2).sigmoid(), 0.04)


@pytest.mark.parametrize("method", ["exact", "smc"])
@pytest.mark.parametrize("count", [0, 1, 7])
def test_any_number_of_draws_leaves_the_global_generator_alone(method, count):
    data = model(grid(2, 2))
    before = torch.get_rng_state()
    assert sample(data, count, seed(), method=method).states.shape == (count, 4)
    assert torch.equal(torch.get_rng_state(), before)


def test_starved_annealing_says_so():
    glass = ensembles.lattice(14, coupling=(-6, 6), field="mixed", generator=seed())
    with pytest.warns(ReliabilityWarning, match="samples are unreliable"):
        assert not sample(glass, 100, seed(), method="smc", effort=1e-3).reliable


def test_an_impossible_model_has_no_draws():
    three_colours = model(clique(4), "shared")
    three_colours.edge_attr.fill_diagonal_(-math.inf)
    with pytest.raises(ValueError, match="contradict"):
        sample(three_colours, 5)


def test_refusals():
    with pytest.raises(TooWideError):
        sample(model(clique(30)), 1, method="exact")
    with pytest.raises(ValueError, match="in several calls"):
        sample(model(clique(3)), 10**12)
    with pytest.raises(ValueError, match="num_samples"):
        sample(model(clique(3)), -1)
