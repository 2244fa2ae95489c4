"""What stands behind a layer's result: the fixed point that its tensors are computed from."""

from torch import Tensor

from torchfbp._core.tracing import is_exporting
from torchfbp.graph.factors.beliefs import FactorBeliefs
from torchfbp.nn.frames import Frame, with_factors
from torchfbp.nn.solved import SolvedModel, entropy_of
from torchfbp.solver.fixed_point import FixedPoint
from torchfbp.solver.options import Options
from torchfbp.solver.solve import report


class Outputs:
    """Computes each field of a result. None shares memory with what the others are computed from.

    `offset` [G] is added to log Z, in float64. `options`, `rho` and `unique` are what `solve` took.
    """

    def __init__(
        self,
        point: FixedPoint,
        frame: Frame,
        offset: Tensor | float,
        options: Options,
        rho: Tensor,
        unique: Tensor | bool,
        padding: Tensor | None = None,
    ) -> None:
        self.point, self.frame, self.offset = point, frame, offset
        self.options, self.rho, self.unique, self.padding = options, rho, unique, padding
        self.dtype = point.equations.field.dtype
        self._component_log_z: Tensor | None = None
        report(point, options, self.residual)

    def component_log_z(self) -> Tensor:
        if self._component_log_z is None:
            self._component_log_z = self.point.log_z()
        return self._component_log_z

    def log_z(self) -> Tensor:
        return (self.frame.sum_components(self.component_log_z()) + self.offset).to(self.dtype)

    def node_beliefs(self) -> Tensor:
        return self.frame.nodes(self.point.beliefs())

    def logits(self) -> Tensor:
        return self.frame.nodes(self.point.log_beliefs())

    def edge_beliefs(self) -> Tensor | tuple[Tensor, Tensor]:
        return self.frame.edge_beliefs(self.point.equations, self.point.messages())

    def factor_beliefs(self) -> FactorBeliefs | None:
        if (topology := with_factors(self.frame)) is None:
            return None
        return topology.factor_beliefs(self.point.equations.edge_beliefs(self.point.messages()))

    def entropy(self) -> Tensor:
        point = self.point
        return entropy_of(point.equations, point.messages(), self.frame, self.padding)

    def residual(self) -> Tensor:
        return self.frame.max_components(self.point.residual())

    def converged(self) -> Tensor:
        return self.residual() <= self.options.tolerance(self.dtype)

    def messages(self) -> Tensor:
        return self.point.messages().detach().clone()

    def solved(self) -> SolvedModel | None:
        if is_exporting():  # an exported program cannot carry the graph
            return None
        equations = self.point.equations
        return SolvedModel(
            equations.field,
            equations.coupling,
            equations.weight,
            self.rho,
            self.point.messages(),
            self.component_log_z(),
            self.frame,
            self.options,
            self.unique,
            self.padding,
            equations.compatibility,
        )
