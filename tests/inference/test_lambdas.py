"""The curve of log Z^(λ), and the λ* at which it is exact."""

import torch
from reference import (
    F64,
    clique,
    close,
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
