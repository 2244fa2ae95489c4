"""The Ising equations of `messages/adjoint.py`, on the checkerboard of their forward solve."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchfbp.kernels import half_sweeps
from torchfbp.kernels.board import BoardMessages, new_vectors
from torchfbp.kernels.checkerboard import CheckerboardIteration
from torchfbp.kernels.compiling import fused
from torchfbp.kernels.half_sweeps import Vectors
from torchfbp.kernels.ratios import clipped_exp_, ratio_derivatives
from torchfbp.messages.adjoint import Gradients, ising_gradients


class CheckerboardAdjoint(CheckerboardIteration):
    """For `grad` [1, N] of the fields, from zero. Cotangents travel against their messages."""

    def __init__(self, forward: CheckerboardIteration, grad: Tensor) -> None:
        self.forward, self.grad, board = forward, grad, forward.board
        odds = clipped_exp_(board.pack_nodes(forward.fields()[0], 0.0).mul_(2))
        self.by_cavity = new_vectors(odds, 2, 4, board.length)
        self.by_kappa = new_vectors(odds, 2, 4, board.length)
        for colour, decays in enumerate(forward.constants.couplings):
            inputs = forward.chain.received[colour], half_sweeps.by_direction(decays)
            for vectors in zip(*inputs, self.by_cavity[colour], self.by_kappa[colour]):
                arguments = odds[colour], *vectors
                kernel = (
                    fused(ratio_derivatives, arguments) if forward.compile else ratio_derivatives
                )
                kernel(*arguments)
        self.source = board.pack_nodes(grad[0], 0.0)
        super().__init__(forward.constants, 0.0, forward.compile)

    def _load(self) -> BoardMessages:
        weight = self.equations.weight
        constants = [(self.source[c], weight, list(self.by_cavity[c])) for c in range(2)]
        return BoardMessages(self.board, half_sweeps.ising_adjoint, constants, neutral=0.0)

    def _change(self, before: Tensor, after: Vectors) -> Tensor:
        for old, new in zip(before, after):
            old.sub_(new)
        return self._by_image(before).abs_().amax(2).amax(0).nan_to_num_(math.inf)

    def messages(self) -> Tensor:
        return self.board.unpack_ends(self.chain.received).flip(0)[None]

    def gradients(self, needed: Sequence[bool]) -> Gradients:
        """`AdjointEquations.gradients` of its cotangents. It uses up the slopes."""
        board, equations = self.board, self.equations
        for slopes in (self.by_cavity, self.by_kappa):
            for rows, cotangents in zip(slopes, self.chain.received):
                for row, cotangent in zip(rows, cotangents):
                    row.mul_(cotangent)
        by_field = board.unpack_nodes(list(self.by_cavity.sum(1))).reshape(1, -1).add_(self.grad)
        if equations.rule.kappa.dim() == 0:
            by_kappa = board.unpack_nodes(list(self.by_kappa.sum(1)))
        else:
            by_kappa = board.unpack_ends([list(rows) for rows in self.by_kappa])
        by_weight = None
        if needed[2]:  # ∂H/∂r is the incoming sum over r
            by_weight = self.forward.incoming().mul_(by_field).sum() / equations.weight
        return ising_gradients(equations, by_field, by_kappa, by_weight)
