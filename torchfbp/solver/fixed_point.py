"""What the solver returns."""

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.tensors import to_device, to_numpy
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Iteration


class FixedPoint:
    """Where the sweeps ended, after so many `iterations`; `residual` says how near to u = g(u).

    `source` is the messages, or the finished iteration that holds them in a form of its own, from
    which they are taken only if they are read. The residual is measured unless it is given.
    """

    def __init__(
        self,
        equations: MessageEquations,
        source: Iteration | Tensor,
        iterations: int,
        residual: Tensor | np.ndarray | None = None,
    ) -> None:
        self.equations, self.source, self.iterations = equations, source, iterations
        self._residual = residual
        # Cached by hand: a tracer cannot follow the lock in functools.cached_property.
        self._messages: Tensor | None = None
        self._fields: Tensor | None = None

    def messages(self) -> Tensor:
        """[D, 2, E]."""
        if self._messages is None:
            self._messages = self._compute_messages()
        return self._messages

    def fields(self) -> Tensor:
        """[D, N]."""
        if self._fields is None:
            self._fields = self._compute_fields()
        return self._fields

    def _compute_messages(self) -> Tensor:
        return self.source if isinstance(self.source, Tensor) else self.source.messages()

    def _compute_fields(self) -> Tensor:
        source = self.source
        return self.equations.fields(source) if isinstance(source, Tensor) else source.fields()

    def beliefs(self) -> Tensor:
        """[K, N]."""
        return self.equations.rule.beliefs(self.fields())

    def log_beliefs(self) -> Tensor:
        """[K, N]."""
        return self.equations.rule.log_beliefs(self.fields())

    def edge_beliefs(self) -> Tensor:
        """In the shape of `Model.log_tables`."""
        return self.equations.edge_beliefs(self.messages())

    def log_z(self) -> Tensor:
        """log Z^(λ) of each component, summed in float64."""
        return self.equations.log_z(self.messages())

    def residual(self) -> Tensor:
        """Of each component."""
        if self._residual is None:
            with torch.no_grad():
                self._residual = self.equations.residual(self.messages().detach()).detach()
        elif not isinstance(self._residual, Tensor):
            like = self.equations.field
            self._residual = torch.tensor(self._residual, dtype=like.dtype, device=like.device)
        return self._residual

    @property
    def host_residual(self) -> np.ndarray:
        """The solver steers by this, which it has usually read already."""
        known = self._residual
        return known if isinstance(known, np.ndarray) else to_numpy(self.residual())

    def adopt(self, other: "FixedPoint", components: np.ndarray) -> None:
        """Take over the other's messages in the components of a mask."""
        self._residual = np.where(components, other.host_residual, self.host_residual)
        if components.all():
            self.source, self._messages, self._fields = other.source, other._messages, other._fields
        elif components.any():
            edges = self.equations.layout.on_edges(to_device(components, self.equations.field))
            self.source = other.messages().where(edges, self.messages())
            self._messages = self._fields = None
