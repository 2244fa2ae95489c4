"""What stands behind a layer's result: the solve that its tensors are computed from."""

from dataclasses import dataclass

from torch import Tensor
from torch.utils._pytree import tree_map

from torchfbp.containers import Container
from torchfbp.nn.frames import Frame
from torchfbp.passing.solution import Solution
from torchfbp.passing.solver import Options
from torchfbp.passing.system import System
from torchfbp.tensors import working_dtype
from torchfbp.tracing import is_exporting


@dataclass(eq=False, repr=False)
class Solved(Container):
    """A solved model as plain tensors in the solver's shapes, so that it travels with its result.

    It holds what `surrogate_nll` needs, and edge beliefs take K / 2 times its memory.
    """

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

    def system(self) -> tuple[System, Frame]:
        """On the device that the tensors have been moved to."""
        frame, dtype = self.frame.to(self.field.device), working_dtype(self.field)
        field, coupling, weight = (t.to(dtype) for t in (self.field, self.coupling, self.weight))
        return System(frame.layout, field, coupling, weight, not self.options.fixed), frame

    def solve_again(self, system: System) -> Solution:
        """Another model on the same graph, with the same options."""
        unique = self.unique
        if isinstance(unique, Tensor):
            unique = unique.to(self.field.device)
        solution = Solution(system, self.options, self.rho.to(system.field.dtype), unique)
        solution.report(solution.residual)
        return solution

    def edge_beliefs(self) -> Tensor | tuple[Tensor, Tensor]:
        system, frame = self.system()
        beliefs = frame.edge_beliefs(system, self.messages.to(system.field.dtype))
        return tree_map(lambda tensor: tensor.to(self.field.dtype), beliefs)


class Outputs:
    """Computes each field of a result. None shares memory with what the others are computed from.

    `offset` [G] is added to log Z, in float64.
    """

    def __init__(self, solution: Solution, frame: Frame, offset: Tensor | float) -> None:
        self.solution, self.system = solution, solution.system
        self.frame, self.offset = frame, offset
        self._part_log_z: Tensor | None = None
        solution.report(self.residual)

    def part_log_z(self) -> Tensor:
        if self._part_log_z is None:
            self._part_log_z = self.solution.log_z()
        return self._part_log_z

    def precise_log_z(self) -> Tensor:
        return self.frame.sum_parts(self.part_log_z()) + self.offset

    def log_z(self) -> Tensor:
        return self.precise_log_z().to(self.system.field.dtype)

    def node_beliefs(self) -> Tensor:
        return self.frame.nodes(self.system.rule.beliefs(self.solution.fields))

    def logits(self) -> Tensor:
        return self.frame.nodes(self.system.rule.log_beliefs(self.solution.fields))

    def edge_beliefs(self) -> Tensor | tuple[Tensor, Tensor]:
        return self.frame.edge_beliefs(self.system, self.solution.messages)

    def residual(self) -> Tensor:
        return self.frame.max_parts(self.solution.residual())

    def converged(self) -> Tensor:
        return self.residual() <= self.solution.tol

    def messages(self) -> Tensor:
        return self.solution.messages.detach().clone()

    def solved(self) -> Solved | None:
        if is_exporting():  # an exported program cannot carry the graph
            return None
        solution = self.solution
        tensors = *self.system.parameters, solution.rho, solution.messages, self.part_log_z()
        return Solved(*tensors, self.frame, solution.options, solution.unique)
