"""The rule for the tables w·μ, in O(K · band) a message where μ is constant beyond a band.

    u(y) = log(Σ_{|x − y| ≤ band} exp(κ·μ(x, y) + c(x)) + exp(κ·μ_far) · Σ_{other x} exp c(x))

for κ = w / r. As in `potts.py`, which is the band 0, the second sum is the total less a few terms.
Any other μ takes O(K²), and so does a gradient in μ, which differs among the distant entries too.
The edges are taken a few at a time, so that [K, K, E] is never held, in the backward pass either.
"""

import math
from functools import partial
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from torchfbp.graph.compatibility import Compatibility, weigh
from torchfbp.messages.logspace import floored, logsumexp, needs_grad
from torchfbp.messages.states import StatesRule
from torchfbp.messages.table import table_sums, widest
from torchfbp.tracing import is_followed

# Terms at a time: what fits the CPU's cache, and what keeps a GPU busy.
_TERMS_ON_CPU, _TERMS_OFF_CPU = 1 << 18, 1 << 25


class CompatibilityRule(StatesRule):
    """`kappa` is [T, E] or [T, 1]: the weights of the `compatibility`'s tables, over r."""

    def __init__(self, kappa: Tensor, compatibility: Compatibility) -> None:
        super().__init__(kappa, compatibility.tables.shape[1])
        self.compatibility = compatibility

    def with_kappa(self, kappa: Tensor) -> Self:
        return type(self)(kappa, self.compatibility)

    def log_tables(self) -> Tensor:
        return self.compatibility.log_tables(self.kappa)

    def strength(self) -> Tensor:
        """As for its table."""
        widths = widest(self.compatibility.tables.permute(1, 2, 0))[:, None] * self.kappa.abs()
        return (widths.masked_fill(self.kappa == 0, 0).sum(0) / 2).tanh().nan_to_num(1.0)

    def log_sums(self, log_weights: Tensor) -> Tensor:
        tables, band = self.compatibility.tables, self.compatibility.band
        if band is None or needs_grad(tables):
            sums, terms = self._over_tables, self.num_states**2
        else:
            sums, terms = self._over_band, 2 * self.num_states * (2 * band + 1)
        step = max(1, (_TERMS_ON_CPU if tables.is_cpu else _TERMS_OFF_CPU) // terms)
        if is_followed(log_weights, self.kappa, tables) or log_weights.shape[2] <= step:
            return sums(log_weights, self.kappa)
        kappa = self.kappa.expand(-1, log_weights.shape[2])
        pieces = zip(log_weights.split(step, 2), kappa.split(step, 1))
        if not needs_grad(log_weights, kappa, tables):
            return torch.cat([sums(*piece) for piece in pieces], 2)
        recomputed = partial(checkpoint, sums, use_reentrant=False, preserve_rng_state=False)
        return torch.cat([recomputed(*piece) for piece in pieces], 2)

    def _over_tables(self, log_weights: Tensor, kappa: Tensor) -> Tensor:
        return table_sums(self.compatibility.log_tables(kappa), log_weights)

    def _over_band(self, log_weights: Tensor, kappa: Tensor) -> Tensor:
        tables, band, count = self.compatibility.tables, self.compatibility.band, self.num_states
        assert band is not None
        peak, top = log_weights.detach().max(0)
        shifted = log_weights - floored(peak)
        states = torch.arange(count, device=tables.device)
        steps = torch.arange(-band, band + 1, device=tables.device)

        # All are [step, y, 2, E], for the sender's state x = y + step.
        padded = pad(shifted, (0, 0, 0, 0, band, band), value=-math.inf)
        windows = torch.stack([padded[start : start + count] for start in range(2 * band + 1)])
        senders = (states + steps[:, None]).clamp(0, count - 1)
        diagonals = torch.stack([tables[:, senders, states], tables[:, states, senders]], -1)
        near = logsumexp(windows + weigh(diagonals[..., None], kappa), 0)

        # Subtracting from the total is accurate unless the top state is in the band; those y are
        # summed apart. Elsewhere the rest is at least 1, and the clamp keeps unused logs finite.
        rest = (shifted.exp().sum(0) - windows.exp().sum(0)).clamp(min=0.5).log()
        from_top = states[:, None, None] - top
        in_band = (from_top - steps[:, None, None, None]).abs() <= band
        apart = logsumexp(shifted.masked_fill(in_band, -math.inf), 1)
        apart = apart.gather(0, (from_top + band).clamp(0, 2 * band))
        far = torch.where(from_top.abs() <= band, apart, rest) + weigh(tables[:, 0, -1], kappa)
        return logsumexp(torch.stack([near, far]), 0) + peak
