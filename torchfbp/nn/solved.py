"""A solved model as plain tensors, so that it moves, detaches and pickles with its result."""

from dataclasses import dataclass

from torch import Tensor
from torch.utils._pytree import tree_map

from torchfbp.containers import Container
from torchfbp.messages.equations import MessageEquations
from torchfbp.nn.frames import Frame
from torchfbp.solver.options import Options
from torchfbp.solver.solve import report, solve
from torchfbp.tensors import working_dtype


@dataclass(eq=False, repr=False)
class SolvedModel(Container):
    """What a likelihood needs, in the solver's shapes. Edge beliefs take K / 2 times its memory."""

    _STATIC = ("frame", "options", "unique")

    field: Tensor
    coupling: Tensor
    weight: Tensor
    rho: Tensor
    messages: Tensor
    part_log_z: Tensor  # [P], in float64 and without offsets
    frame: Frame
    options: Options
    unique: Tensor | bool

    def ready(self) -> "SolvedModel":
        """Fit to compute with after any `to`: all on one device, and in float32 at least."""
        device, dtype = self.field.device, working_dtype(self.field)
        tensors = self.field, self.coupling, self.weight, self.rho, self.messages
        field, coupling, weight, rho, messages = (tensor.to(dtype) for tensor in tensors)
        unique = self.unique.to(device) if isinstance(self.unique, Tensor) else self.unique
        frame, log_z = self.frame.to(device), self.part_log_z
        return SolvedModel(
            field, coupling, weight, rho, messages, log_z, frame, self.options, unique
        )

    def part_log_z_with(self, field: Tensor) -> Tensor:
        """Solves a `ready` model again with another field."""
        equations = MessageEquations(self.frame.layout, field, self.coupling, self.weight)
        point = solve(equations, self.options, self.rho, self.unique)
        report(point, self.options, point.residual)
        return point.log_z()

    def edge_beliefs(self) -> Tensor | tuple[Tensor, Tensor]:
        ready = self.ready()
        equations = MessageEquations(ready.frame.layout, ready.field, ready.coupling, ready.weight)
        beliefs = ready.frame.edge_beliefs(equations, ready.messages)
        return tree_map(lambda tensor: tensor.to(self.field.dtype), beliefs)
