"""Log-tables over named variables, as elimination passes them around."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import ge

import torch
from torch import Tensor

from torchfbp.messages.logspace import logsumexp, needs_grad

_SHORT_AXIS = 4


@dataclass(eq=False)
class Table:
    scope: tuple[int, ...]
    values: Tensor  # an axis for each variable of the scope

    def in_order(self, scope: Sequence[int]) -> "Table":
        """The same table with its axes in the order of `scope`."""
        axes = [self.scope.index(node) for node in scope]
        # Sums take on the strides of their terms, and large ones are slow in any other layout.
        return Table(tuple(scope), self.values.permute(axes).contiguous())

    def by_rank(self, rank: Sequence[int]) -> "Table":
        scope = tuple(sorted(self.scope, key=rank.__getitem__))
        return self if scope == self.scope else self.in_order(scope)

    def within(self, scope: Sequence[int]) -> Tensor:
        """The values, ready to broadcast over a larger scope in the same order."""
        lengths = dict(zip(self.scope, self.values.shape))
        return self.values.reshape([lengths.get(node, 1) for node in scope])


def join(tables: Sequence[Table], rank: Sequence[int]) -> Table:
    """The sum of the tables. Its scope is sorted by `rank`, as theirs must be."""
    scope = sorted({node for table in tables for node in table.scope}, key=rank.__getitem__)
    shaped = [table.within(scope) for table in sorted(tables, key=lambda table: len(table.scope))]
    total = shaped[0]
    for values in shaped[1:]:
        fits = total is not shaped[0] and all(map(ge, total.shape, values.shape))
        total = total.add_(values) if fits and not needs_grad(total, values) else total + values
    return Table(tuple(scope), total)


def sum_out_first(values: Tensor) -> Tensor:
    """log Σ exp over the first axis. A short axis is reduced pairwise, to avoid a full copy."""
    if len(values) > _SHORT_AXIS or needs_grad(values):
        return logsumexp(values, 0)
    return reduce(torch.logaddexp, values.unbind())
