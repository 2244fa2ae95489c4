"""The messages of a factor that depends on a count n = Σ_a x_a of d variables, in O(d²) for all.

    before_a(n) = log Σ_{x_1 + ... + x_(a−1) = n} exp Σ_{b < a} c_b(x_b)
    after_a(n)  = log Σ_{x_(a+1), ..., x_d} exp(κ(n + Σ_{b > a} x_b) + Σ_{b > a} c_b(x_b))
    u_{f→a}(x)  = log Σ_n exp(before_a(n) + after_a(n + x))

That is the forward-backward algorithm on the running count. `table` is κ, [d + 1, F], and each
cavity is [2, F], with the counted state second.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfbp.messages.logspace import logaddexp, logsumexp


def log_sums(table: Tensor, cavities: list[Tensor]) -> list[Tensor]:
    """The unnormalised message [2, F] to each variable."""
    sums, after = [], table
    for before, cavity in zip(reversed(_running_counts(cavities[:-1], table)), reversed(cavities)):
        options = torch.stack([after[:-1], after[1:]])
        sums.append(logsumexp(before + options, 1).expand_as(cavity))
        after = logaddexp(after[:-1] + cavity[0], after[1:] + cavity[1])
    return sums[::-1]


def log_joint(table: Tensor, cavities: list[Tensor]) -> Tensor:
    """κ(n) + log Σ_{x with count n} exp Σ_a c_a(x_a), in the shape of the table."""
    return table + _running_counts(cavities, table)[-1]


def _running_counts(cavities: list[Tensor], like: Tensor) -> list[Tensor]:
    """The log-weights of the counts among the first 0, 1, 2, ... variables."""
    counts = [like.new_zeros(1, 1)]
    for cavity in cavities:
        same = pad(counts[-1] + cavity[0], (0, 0, 0, 1), value=-math.inf)
        one_more = pad(counts[-1] + cavity[1], (0, 0, 1, 0), value=-math.inf)
        counts.append(logaddexp(same, one_more))
    return counts
