"""The forward and adjoint iterations of `messages/` on fused sweeps, parallel or by colour."""

from collections.abc import Sequence
from typing import Self

from torch import Tensor

from torchfbp.kernels.sweeps import Sweeps
from torchfbp.messages.adjoint import AdjointEquations
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.iteration import FIRST_CHECK_BY_COLOUR, Iteration, Start, damp


class FusedIteration(Iteration):
    def __init__(self, sweeps: Sweeps, start: Start, damping: float) -> None:
        self.equations, self.sweeps, self.damping = sweeps.equations, sweeps, damping
        self.state = self._load(start)
        self.by_colour = self._can_alternate()
        if self.by_colour:
            self.first_check = FIRST_CHECK_BY_COLOUR
        # Given messages have no values in a lattice's padding; filling it would count as a change.
        self._lacks_padding = isinstance(start, Tensor)
        self._buffer: Tensor | None = None

    def _load(self, start: Start) -> Tensor:
        return self.sweeps.load(start)

    def _can_alternate(self) -> bool:
        return self.sweeps.alternates and self.damping == 0

    def _take_buffer(self) -> Tensor | None:
        return self.sweeps.state_buffers(1)[0] if self._buffer is None else self._buffer

    def _swept(self, buffer: Tensor | None, damping: float) -> Tensor:
        return self.sweeps.damped_sweep(self.state, buffer, damping)

    def _sweep_colour(self, colour: int) -> Tensor:
        return self.sweeps.sweep(self.state, None, colour)

    def _change(self, new: Tensor, old: Tensor) -> Tensor:
        return self.sweeps.change(new, old)

    def _move_to(self, new: Tensor) -> None:
        self.state, self._buffer = new, self.state

    def _repeat(self, count: int, by_colour: bool) -> None:
        if self.damping == 0:
            self.state = self.sweeps.repeat(self.state, count, by_colour)
        else:
            self._repeat_singly(count, by_colour)

    def _repeat_singly(self, count: int, by_colour: bool) -> None:
        for _ in range(count):
            if by_colour:
                self._sweep_colour(1), self._sweep_colour(0)
            else:
                self._move_to(self._swept(self._take_buffer(), self.damping))

    def _advance_at_once(self, sweeps: int) -> Tensor | None:
        return self.sweeps.advance_at_once(self.state, sweeps, self.damping)

    def run(self, sweeps: int) -> Self:
        self._repeat(sweeps, by_colour=False)
        self._buffer = None
        return self

    def advance(self, sweeps: int) -> Tensor:
        if not self.by_colour:
            if (change := self._advance_at_once(sweeps)) is not None:
                return change
            self._repeat(sweeps - 1, by_colour=False)
            new = self._swept(self._take_buffer(), 0.0)
            change = self._change(new, self.state)
            self._move_to(damp(new, self.state, self.damping))
            return change
        if self._lacks_padding:
            self._sweep_colour(0)
            self._lacks_padding = False
        self._repeat(sweeps - 1, by_colour=True)
        # Colour 1 is up to date after this, so the change in colour 0 is the whole residual.
        self._sweep_colour(1)
        buffer = self._take_buffer()
        self._buffer = self.state.clone() if buffer is None else buffer.copy_(self.state)
        return self._change(self._sweep_colour(0), self._buffer)

    def messages(self) -> Tensor:
        return self.sweeps.messages(self.state)

    def fields(self) -> Tensor:
        return self.sweeps.fields(self.state)


class FusedAdjoint(FusedIteration):
    """`AdjointIteration` at the messages `fixed`, a state of the `sweeps`."""

    def __init__(
        self, sweeps: Sweeps, fixed: Tensor, adjoint: AdjointEquations, start: Start, damping: float
    ) -> None:
        self.at = sweeps.linearised(fixed)
        self.source = sweeps.pack_source(adjoint.grad if adjoint.of_fields else None)
        self.constant = None if adjoint.of_fields else sweeps.pack(adjoint.grad)
        super().__init__(sweeps, start, damping)

    def _load(self, start: Start) -> Tensor:
        # Cotangents travel against their messages, so they leave from the receiving ends.
        return self.sweeps.pack(start.clone()) if isinstance(start, Tensor) else self.sweeps.zeros()

    def _can_alternate(self) -> bool:
        return super()._can_alternate() and self.constant is None

    def _take_buffer(self) -> Tensor | None:
        return self.sweeps.state_buffers(1, True)[0] if self._buffer is None else self._buffer

    def _swept(self, buffer: Tensor | None, damping: float) -> Tensor:
        inputs = self.at, self.state, self.source, self.constant
        return self.sweeps.adjoint_sweep(*inputs, buffer, damping)

    def _sweep_colour(self, colour: int) -> Tensor:
        return self.sweeps.vjp(self.at, self.state, self.source, None, None, colour)

    def _change(self, new: Tensor, old: Tensor) -> Tensor:
        return self.sweeps.change(new, old, of_cotangents=True)

    def _repeat(self, count: int, by_colour: bool) -> None:
        self._repeat_singly(count, by_colour)

    def _advance_at_once(self, sweeps: int) -> None:
        return None

    def messages(self) -> Tensor:
        return self.sweeps.unpack(self.state).clone()

    def gradients(self, needed: Sequence[bool]) -> Gradients:
        """`AdjointEquations.gradients` of its cotangents."""
        sums = self.sweeps.new_gradient_sums(needed)
        self.sweeps.vjp(self.at, self.state, self.source, sums, self._take_buffer())
        return self.sweeps.gradients(sums, needed)
