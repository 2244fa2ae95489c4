"""Estimates of log Z, and their error bars."""

import math

import pytest
import torch
from reference import (
    clique,
    close,
    edges,
    enumerate_model,
    grid,
    ising,
    model,
    path,
    seed,
    with_bans,
)
from torch_geometric.data import Batch

from torchfbp import FBP, ReliabilityWarning, ensembles, exact

KINDS = ["attractive", "ising", "tables", "potts"]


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
    close(found.edge_beliefs, truth.edge_beliefs, 0.06)
    close(found.edge_beliefs.sum(2), found.node_beliefs[data.edge_index[0]], 1e-5)
    close(found.entropy, truth.entropy, 0.2)
    close((found.samples == 1).double().mean(0), truth.node_beliefs[:, 1], 0.09)
    assert layer.estimate(data, method, 4000, seed()).log_z == found.log_z


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_spins_are_annealed_without_bias(backend, dtype, monkeypatch):
    """So many particles show a bias of 0.01 nat, in a model that needs mirrors and clusters."""
    monkeypatch.setenv("TORCHFBP_BACKEND", backend)
    couplings = 1.2 * torch.rand(17) * torch.tensor([1.0] * 14 + [-1.0] * 3)
    data = ising(0.2 * torch.randn(12), grid(3, 4), couplings)
    truth = enumerate_model(data)
    data.x, data.edge_attr = data.x.to(dtype), data.edge_attr.to(dtype)
    found = FBP().estimate(data, num_samples=60_000, generator=seed())
    close(found.log_z, truth.log_z, 0.01)
    close(found.node_beliefs, truth.node_beliefs, 0.015)
    close(found.edge_beliefs, truth.edge_beliefs, 0.015)


@pytest.mark.parametrize("method", ["smc", "importance"])
def test_estimates_take_batches(method):
    graphs = [model(edges(), n=2), model(clique(4), scale=0.5), model(path(3))]
    for offset, graph in enumerate(graphs):
        graph.log_offset = torch.tensor([float(offset)])
    batch = Batch.from_data_list(graphs)
    found = FBP().estimate(batch, method, generator=seed())
    close(found.log_z, exact(batch).log_z, 0.1)
    close(found.node_beliefs, exact(batch).node_beliefs, 0.1)
    close(found.edge_beliefs, exact(batch).edge_beliefs, 0.1)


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
