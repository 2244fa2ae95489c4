"""Sweeping towards a fixed point: u ← (1 − d)·g(u) + d·u, for the damping d.

`PlainIteration` does just that. The iterations in `kernels/` reach the same points sooner.
"""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchfbp.messages.equations import MessageEquations, largest_change

# The initial messages, or a number s. For Ising, s stands for the messages s·κ, so ±1 polarise a
# ferromagnet. Under every rule, 0 stands for zero messages.
Start = Tensor | float
FIRST_CHECK_BY_COLOUR = 4  # each such sweep is worth two parallel ones


class Iteration:
    """The messages of a fixed-point iteration, stored in whatever form sweeps fastest."""

    equations: MessageEquations
    first_check = 8  # sweeps from a cold start before the residual is worth checking

    def run(self, sweeps: int) -> Self:
        """Run exactly this many parallel sweeps from the initial messages."""
        raise NotImplementedError

    def advance(self, sweeps: int) -> Tensor:
        """Sweep in any order; return each component's undamped residual in the last sweep."""
        raise NotImplementedError

    def messages(self) -> Tensor:
        """The current messages, [D, 2, E]. Later sweeps do not modify the returned tensor."""
        raise NotImplementedError

    def fields(self) -> Tensor:
        return self.equations.fields(self.messages())


Iterate = Callable[[Start, float], Iteration]  # creates one from a start and a damping


class PlainIteration(Iteration):
    """The reference iteration: differentiable, for any layout, rule and size of coupling."""

    def __init__(self, equations: MessageEquations, start: Start, damping: float) -> None:
        self.equations, self.damping = equations, damping
        self.current = as_messages(equations, start)

    def sweep(self, messages: Tensor) -> Tensor:
        return self.equations.sweep(messages)

    def damped(self, new: Tensor, old: Tensor) -> Tensor:
        return damp(new, old, self.damping)

    def run(self, sweeps: int) -> Self:
        for _ in range(sweeps):
            self.current = self.damped(self.sweep(self.current), self.current)
        return self

    def advance(self, sweeps: int) -> Tensor:
        old = self.run(sweeps - 1).current
        new = self.sweep(old)
        self.current = self.damped(new, old)
        return largest_change(self.equations.layout, new.detach(), old.detach())

    def messages(self) -> Tensor:
        return self.current


class AlternatingIteration(PlainIteration):
    """Undamped sweeps on a lattice, whose `advance` updates one colour of a checkerboard at a time.

    Parallel sweeps there are two independent chains of updates. This runs only one chain, which
    has the same fixed points at half the work (Felzenszwalb and Huttenlocher, 2006).
    """

    first_check = FIRST_CHECK_BY_COLOUR

    def __init__(self, equations: MessageEquations, start: Start, damping: float) -> None:
        super().__init__(equations, start, damping)
        self._is_warm = isinstance(start, Tensor)

    def advance(self, sweeps: int) -> Tensor:
        layout: Any = self.equations.layout
        senders = layout.ends.flip(0) % (layout.height * layout.width)
        colours = (senders // layout.width + senders % layout.width) % 2
        for colour in [0] * self._is_warm + [1, 0] * sweeps:
            old = self.current
            self.current = self.sweep(old).where(colours == colour, old)
        self._is_warm = False
        return largest_change(layout, self.current, old)


def damp(new: Tensor, old: Tensor, damping: float) -> Tensor:
    return torch.add(new * (1 - damping), old, alpha=damping) if damping > 0 else new


def as_messages(equations: MessageEquations, start: Start) -> Tensor:
    if isinstance(start, Tensor):
        return start
    zero = equations.zero_messages()
    return zero + start * equations.rule.kappa.detach() if start else zero
