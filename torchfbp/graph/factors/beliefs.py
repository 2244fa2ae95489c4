"""Tables of different shapes in one tensor."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

from torch import Tensor

from torchfbp._core.containers import Container


@dataclass(frozen=True, repr=False)
class FactorBeliefs(Container):
    """`beliefs[f]` is the distribution of factor f, with factors numbered in the order added.

    It has the shape of the factor's table, so for a count factor it is over the counts. `values`
    holds all the distributions, flattened and concatenated, and `shapes` lists their shapes.
    """

    _STATIC = ("shapes",)

    values: Tensor
    shapes: Sequence[Sequence[int]]

    @cached_property
    def _bounds(self) -> list[int]:
        return [0, *accumulate(map(math.prod, self.shapes))]

    def __len__(self) -> int:
        return len(self.shapes)

    def __getitem__(self, factor: int) -> Tensor:
        factor = range(len(self))[factor]
        first, last = self._bounds[factor : factor + 2]
        return self.values[first:last].view(*self.shapes[factor])

    def __iter__(self) -> Iterator[Tensor]:
        pieces = self.values.split([math.prod(shape) for shape in self.shapes])
        return (piece.view(*shape) for piece, shape in zip(pieces, self.shapes))

    def __repr__(self) -> str:
        return f"FactorBeliefs(factors={len(self)})"
