"""What the estimators share: drawing and scoring assignments, and their result."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchfbp.graph.model import Model

KEPT_SAMPLES = 1024  # returned to the caller, whatever number was drawn


@dataclass
class Sampled:
    """One graph's estimate, without its `log_offset`. `doubt` says why it is unreliable."""

    log_z: float
    std_error: float
    ess: float
    doubt: str | None
    marginals: Tensor  # [K, N]
    samples: Tensor  # [N, S]


def draw_states(probabilities: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """[N, count] from independent distributions [K, N]."""
    edges = probabilities.T.cumsum(1)
    noise = uniform((len(edges), count), edges, generator) * edges[:, -1:]
    return torch.searchsorted(edges.contiguous(), noise, right=True).clamp_(max=edges.shape[1] - 1)


def uniform(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None) -> Tensor:
    device = like.device if generator is None else generator.device
    return torch.rand(shape, dtype=like.dtype, device=device, generator=generator).to(like.device)


def scores(model: Model, states: Tensor) -> Tensor:
    """The unnormalised log-probabilities of assignments [N, S]."""
    potentials, tables = model.log_potentials().T, model.log_tables().flatten(0, 1).T
    first, second = states[model.topology.layout.ends]
    pairs = first.mul_(potentials.shape[1]).add_(second)
    return potentials.gather(1, states).sum(0) + tables.gather(1, pairs).sum(0)


def resample(weights: Tensor, generator: torch.Generator | None) -> Tensor:
    """Systematic resampling within each row."""
    rows, size = weights.shape
    points = torch.arange(size, device=weights.device) + uniform((rows, 1), weights, generator)
    return torch.searchsorted(weights.cumsum(1), points / size).clamp_(max=size - 1)
