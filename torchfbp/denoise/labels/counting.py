"""Counting how labels are confused, without knowing the true ones."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

RADIUS = 2  # of the window round a pixel
_WEIGHT_PER_DISSENT = 0.03
_PRIOR_PIXELS = 10, 100, 1000
_MAX_EVIDENCE_PER_WEIGHT = 100  # a class that is nowhere nearly flat tells nothing


def as_one_hot(states: Tensor, count: int) -> Tensor:
    return states[:, None] == torch.arange(count, device=states.device)[:, None, None]


def flat_surroundings(seen: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the commonest state round each pixel, and a weight that is 1 if no other is near.

    Errors are independent, so where the surroundings agree they tell the pixel's class without
    bias. The weight falls steeply with the eight nearest, lest a thin line be counted as errors.
    """
    one_hot = as_one_hot(seen, count).float()
    near, wide = (
        avg_pool2d(pad(one_hot, (radius,) * 4), 2 * radius + 1, 1, divisor_override=1) - one_hot
        for radius in (1, RADIUS)
    )
    votes, around = wide.max(1)
    dissent = near.sum(1) - near.gather(1, around[:, None])[:, 0]
    share = votes / wide.sum(1).clamp(min=1)
    return around, _WEIGHT_PER_DISSENT**dissent * share**4 * (near.sum(1) / 8) * (seen >= 0)


def with_prior(counts: Tensor, squares: Tensor, prior: Tensor) -> Tensor:
    """Draw each row of weighted `counts` [K, K] towards the `prior`'s, unless it clearly differs.

    `squares` [K] sums the rows' squared weights. A noisy class has small weights, so a row counts
    as its effective number of pixels. The prior's weight is the one under which it is likeliest.
    """
    per_weight = (counts.sum(1) / squares.clamp(min=1e-20)).clamp(max=_MAX_EVIDENCE_PER_WEIGHT)
    counts = counts * per_weight[:, None]
    priors = torch.stack([pixels * prior for pixels in _PRIOR_PIXELS])
    evidence = _log_beta(counts + priors) - _log_beta(priors)  # Dirichlet-multinomial
    return counts + (evidence.softmax(0)[..., None] * priors).sum(0)


def _log_beta(values: Tensor) -> Tensor:
    return values.lgamma().sum(-1) - values.sum(-1).lgamma()


def pair_counts(true: Tensor, seen: Tensor, weight: Tensor, count: int) -> Tensor:
    """Sum `weight` for each pair of states, as [K, K]. It must be 0 where either is −1."""
    pairs = (true.clamp(min=0) * count + seen.clamp(min=0)).flatten()
    return weight.new_zeros(count**2).index_add_(0, pairs, weight.flatten()).view(count, count)
