"""The interface of a fused sweep: u ← g(u) and its transpose, on its own message layout.

The transpose needs only the messages that the sweep began from, and recomputes the rest:

    p      = (∂ send / ∂ cavity)ᵀ v         for the cotangent v of each message that a node sent
    ∂L/∂H  = source + Σ p                   at each node
    v_old  = r · ∂L/∂H − p                  for each message that it had received

One such step is a sweep of `messages/adjoint.py`, and also a step of backpropagation. For K states
it holds for losses that ignore a constant added to a message or a field, as all outputs do.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchfbp.graph.layouts import LatticeLayout
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.iteration import Start, as_messages, damp
from torchfbp.messages.rules.rule import Rule

MIN_MODERATE_POTTS_KAPPA = -2.0  # below it, 1 + (e^κ − 1)·p cancels in float32 where p is near 1


class Request(NamedTuple):
    """The problem that a kernel is asked to run."""

    equations: MessageEquations
    backend: str  # the one that the caller asked for
    compile: bool = False
    colours: int = 1  # 2 if the sweeps of a lattice are to alternate
    start: Start = 0.0
    damping: float = 0.0


def why_not_lattice(equations: MessageEquations) -> str | None:
    """Why a `PaddedLattice` cannot hold these equations, or None if it can."""
    if not isinstance(equations.layout, LatticeLayout) or equations.layout.num_edges == 0:
        return "it is for the lattices of GridFBP"
    return "it needs one λ for all images" if equations.weight.dim() > 0 else None


class GradientSums(NamedTuple):
    """Where `vjp` adds up the gradients of θ_a, of κ, of r at fixed κ, and of any μ."""

    grad_field: Tensor
    grad_kappa: Tensor
    grad_weight: Tensor
    grad_compatibility: Tensor | None = None


class Sweeps:
    """Sweeps of detached `equations`. A *state* is all messages, or all their cotangents.

    `sweep` and `vjp` may write into a `buffer` state, and leave their inputs as they are. Given a
    `colour`, they update in place only what that colour of a checkerboard sends.
    """

    RULES: ClassVar[tuple[type[Rule], ...]] = (Rule,)  # the rules that it implements
    equations: MessageEquations
    alternates = False  # whether `sweep` and `vjp` accept a colour
    has_adjoint = True  # whether `vjp` is the quickest way to solve the adjoint equations

    @classmethod
    def why_not(cls, request: Request) -> str | None:
        """None if it can run the request, else the reason, which is empty for another rule."""
        return cls._why_not(request) if isinstance(request.equations.rule, cls.RULES) else ""

    @classmethod
    def _why_not(cls, request: Request) -> str | None:
        return None

    def pack(self, sent: Tensor) -> Tensor:
        """Build a state from values [D, 2, E] that are indexed by their sending ends."""
        raise NotImplementedError

    def unpack(self, state: Tensor) -> Tensor:
        """The inverse of `pack`."""
        raise NotImplementedError

    def load(self, start: Start) -> Tensor:
        """The initial state of messages. It shares no memory with `start`."""
        return self.pack(as_messages(self.equations, start).flip(1))

    def messages(self, state: Tensor) -> Tensor:
        return self.unpack(state).flip(1)

    def zeros(self) -> Tensor:
        """A state of zero cotangents."""
        return self.pack(self.equations.zero_messages())

    def state_buffers(self, count: int, of_cotangents: bool = False) -> Sequence[Tensor | None]:
        return [None] * count

    def _target(
        self, state: Tensor, buffer: Tensor | None, colour: int | None, of_cotangents: bool = False
    ) -> Tensor:
        """Where a step from `state` writes."""
        if colour is not None:
            return state
        buffer = self.state_buffers(1, of_cotangents)[0] if buffer is None else buffer
        return torch.empty_like(state) if buffer is None else buffer

    def fields(self, state: Tensor) -> Tensor:
        return self.equations.fields(self.messages(state))

    def sweep(self, state: Tensor, buffer: Tensor | None, colour: int | None = None) -> Tensor:
        raise NotImplementedError

    def damped_sweep(self, state: Tensor, buffer: Tensor | None, damping: float) -> Tensor:
        return damp(self.sweep(state, buffer), state, damping)

    def repeat(self, state: Tensor, count: int, alternating: bool = False) -> Tensor:
        """Run `count` undamped sweeps, or rounds of colours 1 and 0. May overwrite the state."""
        (buffer,) = (None,) if alternating or not count else self.state_buffers(1)
        for _ in range(count):
            if alternating:
                state = self.sweep(self.sweep(state, None, 1), None, 0)
            else:
                state, buffer = self.sweep(state, buffer), state
        return state

    def advance_at_once(self, state: Tensor, count: int, damping: float) -> Tensor | None:
        """`Iteration.advance` in parallel sweeps and in place, if it has a quicker way; or None."""
        return None

    def record(self, states: Sequence[Tensor | None]) -> list[Tensor]:
        """The first state, then the state after each undamped sweep. `states[1:]` are buffers."""
        return list(accumulate(states, self.sweep))  # type: ignore[arg-type]

    def change(self, new: Tensor, old: Tensor, of_cotangents: bool = False) -> Tensor:
        """The `largest_change` between two states in each component, [P]."""
        raise NotImplementedError

    def linearised(self, state: Tensor) -> Any:
        """What `vjp` needs of the messages that a sweep began from."""
        return state

    def pack_source(self, grad_fields: Tensor | None) -> Any:
        """Convert a gradient of the fields [D, N] to the `source` that `vjp` takes."""
        return grad_fields

    def vjp(
        self,
        at: Any,
        cotangents: Tensor,
        source: Any,
        sums: GradientSums | None,
        buffer: Tensor | None,
        colour: int | None = None,
    ) -> Tensor:
        raise NotImplementedError

    def damped_vjp(
        self, at: Any, cotangents: Tensor, sums: GradientSums, buffer: Tensor | None, damping: float
    ) -> Tensor:
        """The transpose of `damped_sweep`."""
        earlier = self.vjp(at, cotangents * (1 - damping), self.pack_source(None), sums, buffer)
        return earlier.add_(cotangents, alpha=damping)

    def adjoint_sweep(
        self,
        at: Any,
        cotangents: Tensor,
        source: Any,
        constant: Tensor | None,
        buffer: Tensor | None,
        damping: float,
    ) -> Tensor:
        """A damped sweep of the adjoint equations. `constant` is a gradient of the messages."""
        new = self.vjp(at, cotangents, source, None, buffer)
        return damp(new if constant is None else new.add_(constant), cotangents, damping)

    def vjp_fields(self, state: Tensor, grad_fields: Tensor, sums: GradientSums) -> Tensor:
        """The transpose of `fields`: `vjp` with a source and no cotangents."""
        source = self.pack_source(grad_fields)
        return self.vjp(self.linearised(state), self.zeros(), source, sums, None)

    def vjp_sweeps(
        self,
        history: Sequence[Tensor],
        cotangents: Tensor,
        sums: GradientSums,
        buffer: Tensor | None,
    ) -> None:
        """Apply `vjp` back through the undamped sweeps of `history`. May overwrite `cotangents`."""
        no_source = self.pack_source(None)
        for state in reversed(history):
            earlier = self.vjp(self.linearised(state), cotangents, no_source, sums, buffer)
            cotangents, buffer = earlier, cotangents

    def new_gradient_sums(self, needed: Sequence[bool]) -> GradientSums:
        """Zeroed accumulators for the gradients of the parameters that are `needed`."""
        raise NotImplementedError

    def gradients(self, sums: GradientSums, needed: Sequence[bool]) -> Gradients:
        raise NotImplementedError
