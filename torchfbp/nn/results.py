"""What a layer returns. Each tensor is computed when it is first read."""

import torch
from torch import Tensor

from torchfbp.graph.layouts import LatticeLayout
from torchfbp.graph.model import Model
from torchfbp.passing.solution import Solution, lazy


class Result:
    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._system = solution.system
        solution.report(lambda: self.residual)

    def _nodes(self, values: Tensor) -> Tensor:
        """[K, N] in the caller's shape."""
        raise NotImplementedError

    def _sum_graphs(self, values: Tensor) -> Tensor:
        return values

    def _max_graphs(self, values: Tensor) -> Tensor:
        return values

    def _log_z(self) -> Tensor:
        return self._solution.log_z()

    @lazy
    def log_z(self) -> Tensor:
        """log Z^(λ), [G]."""
        return self._log_z().to(self._system.field.dtype)

    @lazy
    def node_beliefs(self) -> Tensor:
        """[N, K], or [B, K, H, W] on a grid. For Ising, index 0 is spin −1."""
        return self._nodes(self._system.rule.beliefs(self._solution.fields))

    @lazy
    def logits(self) -> Tensor:
        """The logarithms of `node_beliefs`, computed without underflow."""
        return self._nodes(self._system.rule.log_beliefs(self._solution.fields))

    @lazy
    def residual(self) -> Tensor:
        """The largest undamped change of a message (relative, above a size of 10), [G]."""
        return self._max_graphs(self._solution.residual())

    @lazy
    def converged(self) -> Tensor:
        """residual ≤ tol, [G]. With tol=0 the dtype's default tolerance is used."""
        return self.residual <= self._solution.tol

    @property
    def iterations(self) -> int:
        """Sweeps and Newton steps, summed over all starts."""
        return self._solution.iterations

    @property
    def messages(self) -> Tensor:
        """The state to pass as `init` on the same graph. Its layout is not public."""
        return self._solution.messages.detach()

    def __repr__(self) -> str:
        graphs, converged = len(self.converged), int(torch.sum(self.converged))
        return (
            f"{type(self).__name__}(graphs={graphs}, converged={converged}, "
            f"iterations={self.iterations})"
        )


class FBPResult(Result):
    """The result of `FBP`."""

    def __init__(self, solution: Solution, model: Model) -> None:
        self._model = model
        super().__init__(solution)

    def _nodes(self, values: Tensor) -> Tensor:
        return values.T.contiguous()

    def _sum_graphs(self, values: Tensor) -> Tensor:
        return self._model.topology.sum_parts(values)

    def _log_z(self) -> Tensor:
        return self._model.per_graph(self._solution.log_z())

    def _max_graphs(self, values: Tensor) -> Tensor:
        return self._model.topology.max_parts(values)

    @lazy
    def edge_beliefs(self) -> Tensor:
        """[E, K, K] for the caller's columns: source state first, then target state."""
        beliefs = self._system.edge_beliefs(self._solution.messages)
        return self._model.on_columns(beliefs, self.node_beliefs)


class GridResult(Result):
    """The result of `GridFBP`."""

    def __init__(self, solution: Solution, layout: LatticeLayout) -> None:
        self._layout = layout
        super().__init__(solution)

    def _nodes(self, values: Tensor) -> Tensor:
        return self._layout.pixels(values).transpose(0, 1).contiguous()

    @lazy
    def edge_beliefs(self) -> tuple[Tensor, Tensor]:
        """Horizontal [B, H, W − 1, K, K] and vertical [B, H − 1, W, K, K]."""
        horizontal, vertical = self._layout.split(
            self._system.edge_beliefs(self._solution.messages)
        )
        return horizontal.permute(2, 3, 4, 0, 1), vertical.permute(2, 3, 4, 0, 1)
