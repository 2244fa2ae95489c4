"""The curve of log Z^(λ), and the λ* at which it is exact."""

import pytest
import torch
from reference import (
    F64,
    clique,
    close,
    enumerate_model,
    ising,
    model,
    path,
    seed,
    worked_example,
)
from torch_geometric.data import Batch

import torchfbp
from torchfbp import FBP, ensembles, exact, find_lambda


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


def test_a_larger_max_lam_finds_what_the_default_points_to():
    graphs = [ising([0] * 3, clique(3), -1.0), worked_example(), model(path(4))]
    graphs += [model(clique(7)) for _ in range(5)]
    batch = Batch.from_data_list(graphs)
    below, star = find_lambda(batch), find_lambda(batch, max_lam=8)
    assert "larger max_lam" in below.advice and star.advice is None
    assert star.found.all() and torch.equal(star.lam > 1, ~below.found)
    close(star.lam[below.found], below.lam[below.found])
    truth = torch.stack([enumerate_model(graph).log_z for graph in graphs])
    close(FBP(max_lam=8)(batch, lam=star.lam).log_z, truth, 1e-6)


def test_a_rounded_max_lam_is_taken_by_the_layer():
    data = ising([0] * 3, clique(3), -1.0).apply(torch.Tensor.float, "x", "edge_attr")
    star = find_lambda(data, max_lam=1.1)
    assert star.status == ["none"]
    for lam in star.lam, star.lam.item():
        assert FBP(max_lam=1.1)(data, lam=lam).converged


def test_curve_and_ensemble_past_one():
    frustrated = ising([0.1] * 3, clique(3), -1.0)
    curve = torchfbp.lambda_curve(frustrated, max_lam=3)
    assert curve.lam[[20, -1]].tolist() == [1, 3] and (curve.log_z.diff(dim=0) < 0).all()
    close(curve.log_z[-1], FBP(3, max_lam=3)(frustrated).log_z)
    mean = torchfbp.ensemble_lambda([frustrated], max_lam=6)
    close(FBP(mean.lam, max_lam=6)(frustrated).log_z, enumerate_model(frustrated).log_z)
    with pytest.raises(ValueError, match="max_lam"):
        torchfbp.lambda_curve(frustrated, [2.0])
    with pytest.raises(ValueError, match="larger max_lam"):
        torchfbp.ensemble_lambda([frustrated])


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
