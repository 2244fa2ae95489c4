"""The guard's case for spins: steps of annealing on given noise, beside the same in plain torch."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchfbp.kernels.spin_system import AnnealingPlan, SpinSystem
from torchfbp.kernels.triton import guard
from torchfbp.kernels.triton.spins.annealing import anneal_with
from torchfbp.kernels.triton.spins.gibbs import NODES

_ISLANDS, _SIZE = 3, 7
_RESAMPLE_ABOVE = 1.17  # which some islands pass and some do not, none of them narrowly
_GRID = 64  # fields are multiples of 1 / 64 and thresholds lie between, so no rounding turns a spin


class SpinVariant(NamedTuple):
    dtype: torch.dtype

    def __str__(self) -> str:
        return f"spins, {str(self.dtype).removeprefix('torch.')}"


def try_spins(variant: SpinVariant, device: torch.device) -> None:
    random, colours = np.random.default_rng(0), [0, NODES + 3, NODES + 8, NODES + 11, NODES + 12]
    nodes, colour = colours[-1], np.repeat(np.arange(4), np.diff(colours))
    joined = (colour[:, None] < colour) & (
        (colour[:, None] > 0) | (random.random((nodes,) * 2) < 0.3)
    )
    couplings = random.integers(-2, 3, joined.shape) / 8 * joined
    base, linear = torch.from_numpy(random.integers(-1, 2, (2, nodes, 1)) / 8)
    system = SpinSystem(base, linear, sparse.csr_matrix(couplings + couplings.T), 0.5, colours)
    spins = torch.from_numpy(random.choice([-1.0, 1.0], (nodes, _ISLANDS, _SIZE)))
    thresholds = random.integers(-2 * _GRID, 2 * _GRID, (2, nodes + 2, _ISLANDS * _SIZE)) + 0.5
    noise = torch.from_numpy(2 * thresholds / _GRID).sigmoid()
    plan = AnnealingPlan(
        [0.5, 0.625, 0.875], [False, True], [False] * 2, _RESAMPLE_ABOVE, lambda beta: None
    )

    def moved(tensor: Tensor) -> Tensor:
        return tensor.to(device, variant.dtype, copy=True)

    own, on_device = moved(spins), system._replace(base=moved(base), linear=moved(linear))
    found = {"the weights": anneal_with(on_device, own, plan, moved(noise)), "the spins": own}
    expected = {"the weights": plainly_annealed(system, spins, plan, noise), "the spins": spins}
    guard.compare(found, expected, variant.dtype)


def plainly_annealed(
    system: SpinSystem, spins: Tensor, plan: AnnealingPlan, noise: Tensor
) -> Tensor:
    """`anneal_with` for a plan without clusters, on the CPU."""
    (nodes, islands, size), state = spins.shape, spins.flatten(1)
    matrix, log_weights = torch.from_numpy(system.matrix.toarray()), spins.new_zeros(islands, size)
    for (before, beta), has_mirrors, uniform in zip(pairwise(plan.betas), plan.mirrors, noise):
        terms = ((system.linear + matrix @ state / 2) * state).sum(0) + system.offset
        gain = (beta - before) * terms
        if has_mirrors:
            old, new = (
                2 * ((system.base + b * system.linear) * state).sum(0) for b in (before, beta)
            )
            gain += logsigmoid(old) - logsigmoid(new)
            state *= (new.sigmoid() - uniform[nodes]).sign()
        log_weights += gain.view(islands, size)
        for island, weights in enumerate(log_weights.softmax(1)):
            if size * weights.square().sum() > plan.resample_above:
                points = (torch.arange(size, device="cpu") + uniform[nodes + 1, island]) / size
                spins[:, island] = spins[:, island, torch.searchsorted(weights.cumsum(0), points)]
                log_weights[island] = log_weights[island].logsumexp(0) - math.log(size)
        for first, last in pairwise(system.colours):
            fields = system.base + beta * (system.linear + matrix @ state)
            state[first:last] = ((2 * fields).sigmoid() - uniform[:nodes]).sign()[first:last]
    return log_weights
