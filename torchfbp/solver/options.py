"""The solver's settings. The docstring of `FBP` explains each."""

import math
from dataclasses import dataclass

import torch

from torchfbp._core.checks import check_choice, check_count

_FLOAT32_TOL, _FLOAT64_TOL = 1e-5, 1e-10  # well above the rounding error of a sweep


@dataclass(frozen=True)
class Options:
    max_iter: int = 3000
    tol: float | None = None
    damping: float = 0.0
    backward: str = "implicit"
    on_nonconvergence: str = "warn"
    compile: bool = False
    multistart: bool = True
    distrust_init: bool = False  # try the other starts even after a warm one converges
    seek_unstable: bool = True  # also look for a best point that repels the sweeps

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter)
        if self.tol is not None and not 0 <= self.tol < math.inf:
            raise ValueError(f"tol must be None, or finite and at least 0, not {self.tol}")
        if not 0 <= self.damping < 1:
            raise ValueError(f"damping must be in [0, 1), not {self.damping}")
        check_choice("backward", self.backward, ("implicit", "unrolled"))
        check_choice("on_nonconvergence", self.on_nonconvergence, ("warn", "raise", "ignore"))

    @property
    def fixed(self) -> bool:
        """Whether exactly `max_iter` sweeps run, and nothing waits for the device."""
        return self.tol == 0

    def tolerance(self, dtype: torch.dtype) -> float:
        return self.tol or (_FLOAT64_TOL if dtype == torch.float64 else _FLOAT32_TOL)
