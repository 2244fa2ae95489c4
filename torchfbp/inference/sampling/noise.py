"""Uniform numbers for Gibbs sweeps. Drawing each anew would be a third of a sweep on the CPU."""

import math

import numpy as np
import torch
from torch import Tensor

from torchfbp.inference.random_draws import uniform

_LEVELS = 1 << 22  # so that sums of two draws are exact in float32
_OFFSETS = 1 << 16  # windows of the pool: they seldom repeat, and the pool stays in the cache
_MIN_DRAW = 1e-12  # stands for a draw of exactly 0


class Noise:
    """Numbers strictly between 0 and 1, so that a probability of 0 or 1 is respected."""

    def __init__(self, generator: torch.Generator | None, like: Tensor) -> None:
        self.host = np.random.default_rng(int(uniform((), like, generator) * 2**53))
        self.generator = generator
        self.pool = self.fresh = torch.empty(0, device="cpu")

    def __call__(self, like: Tensor) -> Tensor:
        """Noise in the shape of `like`: a vector, or [..., P] with one particle per column.

        Each row is a window of a pool, shifted modulo 1 by a fresh draw. So a particle's numbers
        are exactly uniform, and independent of each other and of its past.
        """
        if not like.is_cpu:
            return uniform(like.shape, like, self.generator).clamp_(min=_MIN_DRAW)
        if like.dim() == 1:
            return self._take(len(like)).to(like.dtype, copy=True)
        rows, particles = math.prod(like.shape[:-1]), like.shape[-1]
        if len(self.pool) < _OFFSETS + rows + particles:
            self.pool = self._draw(_OFFSETS + rows + particles, 0.0)
        shifts, shifted = self._take(rows + 1), like.new_empty(rows, particles)
        windows = self.pool.as_strided(shifted.shape, (1, 1), int(shifts[0].item() * _OFFSETS))
        return torch.add(windows, shifts[1:, None], out=shifted).frac_().view(like.shape)

    def _take(self, count: int) -> Tensor:
        """Numbers that were never used, drawn many at a time."""
        if len(self.fresh) < count:
            self.fresh = self._draw(max(count, _OFFSETS), 0.5)
        taken, self.fresh = self.fresh[:count], self.fresh[count:]
        return taken

    def _draw(self, count: int, shift: float) -> Tensor:
        levels = self.host.integers(_LEVELS, size=count, dtype=np.int32)
        return torch.from_numpy(levels).float().add_(shift).div_(_LEVELS)
