"""Log-tables over named variables, as elimination passes them around."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor


@dataclass(eq=False)
class Table:
    scope: tuple[int, ...]
    values: Tensor  # an axis for each variable of the scope

    def in_order(self, scope: Sequence[int]) -> "Table":
        """With the same variables in another order."""
        return Table(tuple(scope), self.values.permute([self.scope.index(n) for n in scope]))

    def by_rank(self, rank: Sequence[int]) -> "Table":
        scope = tuple(sorted(self.scope, key=rank.__getitem__))
        return self if scope == self.scope else self.in_order(scope)

    def within(self, scope: Sequence[int]) -> Tensor:
        """The values, ready to broadcast over a larger scope in the same order."""
        lengths = dict(zip(self.scope, self.values.shape))
        return self.values.reshape([lengths.get(node, 1) for node in scope])


def join(tables: Sequence[Table], rank: Sequence[int]) -> Table:
    """Their sum. Its scope is sorted by `rank`, as theirs must be."""
    scope = sorted({node for table in tables for node in table.scope}, key=rank.__getitem__)
    shaped = [table.within(scope) for table in sorted(tables, key=lambda table: len(table.scope))]
    return Table(tuple(scope), sum(shaped[1:], shaped[0]))
