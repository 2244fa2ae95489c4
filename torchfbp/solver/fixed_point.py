"""The solver's result: messages, and the beliefs and log Z^(λ) that follow from them."""

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.tensors import to_device, to_numpy
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Iteration


class FixedPoint:
    """The messages after `iterations` steps; `residual` says how far they are from u = g(u).

    `source` is the messages, or the finished iteration that holds them in its own format, from
    which they are converted only when read. The residual is measured unless it is given.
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
        """The messages, [D, 2, E]."""
        if self._messages is None:
            self._messages = self._compute_messages()
        return self._messages

    def fields(self) -> Tensor:
        """Each node's own field plus its weighted incoming messages, [D, N]."""
        if self._fields is None:
            self._fields = self._compute_fields()
        return self._fields

    def _compute_messages(self) -> Tensor:
        return self.source if isinstance(self.source, Tensor) else self.source.messages()

    def _compute_fields(self) -> Tensor:
        source = self.source
        return self.equations.fields(source) if isinstance(source, Tensor) else source.fields()

    def beliefs(self) -> Tensor:
        """The node beliefs, [K, N]."""
        return self.equations.rule.beliefs(self.fields())

    def log_beliefs(self) -> Tensor:
        """The logarithms of the node beliefs, [K, N]."""
        return self.equations.rule.log_beliefs(self.fields())

    def edge_beliefs(self) -> Tensor:
        """The beliefs of the edges or factors, in the shape of `Model.log_tables`."""
        return self.equations.edge_beliefs(self.messages())

    def log_z(self) -> Tensor:
        """log Z^(λ) of each component, summed in float64."""
        return self.equations.log_z(self.messages())

    def residual(self) -> Tensor:
        """The largest relative change that a sweep makes to a message, per component."""
        if self._residual is None:
            with torch.no_grad():
                self._residual = self.equations.residual(self.messages().detach()).detach()
        elif not isinstance(self._residual, Tensor):
            like = self.equations.field
            self._residual = torch.tensor(self._residual, dtype=like.dtype, device=like.device)
        return self._residual

    @property
    def host_residual(self) -> np.ndarray:
        """The residual as a NumPy array. The solver has usually copied it to the host already."""
        known = self._residual
        return known if isinstance(known, np.ndarray) else to_numpy(self.residual())

    def adopt(self, other: "FixedPoint", components: np.ndarray) -> None:
        """Take the messages and residual of `other` in the masked `components`."""
        self._residual = np.where(components, other.host_residual, self.host_residual)
        if components.all():
            self.source, self._messages, self._fields = other.source, other._messages, other._fields
        elif components.any():
            edges = self.equations.layout.on_edges(to_device(components, self.equations.field))
            self.source = other.messages().where(edges, self.messages())
            self._messages = self._fields = None
