"""A solved model as plain tensors, so that it moves, detaches and pickles with its result."""

from dataclasses import dataclass, replace

from torch import Tensor
from torch.utils._pytree import tree_map

from torchfbp._core.containers import Container
from torchfbp._core.tensors import working_dtype
from torchfbp.graph.compatibility import Compatibility
from torchfbp.graph.factors.beliefs import FactorBeliefs
from torchfbp.inputs.grids import padding_log_z
from torchfbp.messages.entropy import fractional_entropy
from torchfbp.messages.equations import MessageEquations
from torchfbp.nn.frames import Frame, with_factors
from torchfbp.solver.options import Options
from torchfbp.solver.solve import report, solve


@dataclass(eq=False, repr=False)
class SolvedModel(Container):
    """What a likelihood needs, in the solver's shapes. Edge beliefs take K / 2 times its memory."""

    _STATIC = ("frame", "options", "unique")

    field: Tensor
    coupling: Tensor
    weight: Tensor
    rho: Tensor
    messages: Tensor
    component_log_z: Tensor  # [P], in float64 and without offsets
    frame: Frame
    options: Options
    unique: Tensor | bool
    padding: Tensor | None = None
    compatibility: Compatibility | None = None

    def ready(self) -> "SolvedModel":
        """Fit to compute with after any `to`: all on one device, and in float32 at least."""
        device, dtype = self.field.device, working_dtype(self.field)
        tensors = self.field, self.coupling, self.weight, self.rho, self.messages
        field, coupling, weight, rho, messages = (tensor.to(dtype) for tensor in tensors)
        unique = self.unique.to(device) if isinstance(self.unique, Tensor) else self.unique
        frame, log_z = self.frame.to(device), self.component_log_z
        tables = None if self.compatibility is None else self.compatibility.to(dtype)
        rest = frame, self.options, unique, self.padding, tables
        return SolvedModel(field, coupling, weight, rho, messages, log_z, *rest)

    def log_z_with(self, field: Tensor) -> Tensor:
        """Solves a `ready` model again with another field; [G], without offsets."""
        equations = replace(self, field=field)._equations()
        point = solve(equations, self.options, self.rho, self.unique)
        report(point, self.options, point.residual)
        return self.frame.sum_components(point.log_z())

    def edge_beliefs(self) -> Tensor | tuple[Tensor, Tensor]:
        ready = self.ready()
        beliefs = ready.frame.edge_beliefs(ready._equations(), ready.messages)
        return tree_map(lambda tensor: tensor.to(self.field.dtype), beliefs)

    def factor_beliefs(self) -> FactorBeliefs | None:
        if with_factors(self.frame) is None:
            return None
        ready = self.ready()
        topology = with_factors(ready.frame)
        assert topology is not None
        entries = ready._equations().edge_beliefs(ready.messages)
        return topology.factor_beliefs(entries.to(self.field.dtype))

    def entropy(self) -> Tensor:
        ready = self.ready()
        entropy = entropy_of(ready._equations(), ready.messages, ready.frame, ready.padding)
        return entropy.to(self.field.dtype)

    def _equations(self) -> MessageEquations:
        return MessageEquations(
            self.frame.layout, self.field, self.coupling, self.weight, self.compatibility
        )


def entropy_of(
    equations: MessageEquations, messages: Tensor, frame: Frame, padding: Tensor | None
) -> Tensor:
    """H^(λ) of each graph or image, without its padding."""
    entropy = frame.sum_components(fractional_entropy(equations, messages))
    if padding is not None:
        entropy = entropy - padding_log_z(padding, equations.field)
    return entropy.to(equations.field.dtype)
