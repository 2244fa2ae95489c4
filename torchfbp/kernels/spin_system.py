"""What the sampler hands to the loop that anneals spins."""

from collections.abc import Callable
from typing import NamedTuple

from scipy import sparse
from torch import Tensor


class SpinSystem(NamedTuple):
    """log p_β(s) = `base`·s + β (`offset` + `linear`·s + ½ s·W·s) + const, for W the `matrix`."""

    base: Tensor
    linear: Tensor
    matrix: sparse.csr_matrix  # symmetric, with sorted indices
    offset: float
    colours: list[int]  # the first node of each class of nodes that share no edge, then N


class AnnealingPlan(NamedTuple):
    betas: list[float]
    mirrors: list[bool]  # for each step, whether it weighs each particle against its negation
    clusters: list[bool]  # and whether it ends in a cluster move
    resample_above: float  # the threshold on particles / effective sample size
    flip_clusters: Callable[[float], None]  # at β, on the given spins, for a loop that has no move
