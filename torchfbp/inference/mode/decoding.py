"""What every decoder returns."""

from dataclasses import dataclass

from torch import Tensor

from torchfbp.containers import Container


@dataclass(frozen=True)
class Decoding(Container):
    """`assignment` [N] holds states (for Ising, 0 is spin −1).

    `score` [G] is its unnormalised log-probability, `log_offset` included.
    """

    assignment: Tensor
    score: Tensor
