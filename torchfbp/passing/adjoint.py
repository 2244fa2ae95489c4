"""The adjoint problem v = source + (∂g/∂u)ᵀ v, and the gradients that its solution gives."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchfbp.passing import kernels, newton
from torchfbp.passing.board import Chain, new_vectors
from torchfbp.passing.compiling import fused
from torchfbp.passing.ising import derivatives
from torchfbp.passing.iteration import Alternating, Iteration, Start
from torchfbp.passing.problem import Problem

Gradients = list[Tensor | None]


def gradients(
    output: Tensor, inputs: Sequence[Tensor], grad: Tensor, keep_graph: bool = False
) -> Gradients:
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = iter(
        torch.autograd.grad(output, wanted, grad, create_graph=keep_graph, allow_unused=True)
    )
    return [next(found) if tensor.requires_grad else None for tensor in inputs]


class Adjoint(Problem):
    """At the messages of `end`. `grad` is theirs, or [1, N] for the Ising fields."""

    def __init__(self, end: Iteration, grad: Tensor, compile: bool) -> None:
        super().__init__(end.system, compile)
        self.end, self.grad, self.of_fields = end, grad, grad.dim() == 2

    @cached_property
    def _source(self) -> Tensor:
        system = self.system
        return system.layout.spread(self.grad) * system.weight if self.of_fields else self.grad

    @cached_property
    def _messages(self) -> Tensor:
        return self.end.state().detach()

    @cached_property
    def _cavities(self) -> Tensor:
        return self.system.cavities(self._messages)

    @cached_property
    def _derivatives(self) -> tuple[Tensor, Tensor]:
        return derivatives(self._cavities, self.system.rule.pair)

    @cached_property
    def _sent(self) -> Tensor:
        with torch.enable_grad():
            return self.system.rule.send(self._cavities.requires_grad_())

    def sweep(self, state: Tensor) -> Tensor:
        sent, layout = state.flip(1), self.system.layout
        if self.system.is_ising:
            pulled = sent.mul_(self._derivatives[0])
        else:  # autograd applies the K × K slopes without forming them
            pulled = torch.autograd.grad(self._sent, self._cavities, sent, retain_graph=True)[0]
        by_field = layout.spread(layout.collect(pulled))
        return by_field.mul_(self.system.weight).add_(self._source).sub_(pulled)

    def iterate(self, start: Start, damping: float) -> Iteration:
        on_board = damping == 0 and self.of_fields and not isinstance(start, Tensor)
        if on_board and isinstance(self.end, Alternating):
            return _OnBoard(self.end, self.grad)
        return self.parallel(start, damping)

    def polish(
        self, state: Tensor, parts: Tensor, tol: float, max_steps: int
    ) -> tuple[Tensor, Tensor, int]:
        return newton.solve_adjoint(
            self.system, self._messages, self._source, parts, tol, max_steps
        )

    def pull_back(self, solved: Iteration, needed: Sequence[bool]) -> Gradients:
        """The gradients of h, θ and r."""
        system = self.system
        if not system.is_ising:
            with torch.enable_grad():
                inputs = [t.detach().requires_grad_(n) for t, n in zip(system.parameters, needed)]
                swept = system.with_parameters(*inputs).sweep(self._messages)
                return gradients(swept, inputs, solved.state())
        # By hand, since autograd would first repeat the sweep.
        layout, pair, weight = system.layout, system.rule.pair, system.weight
        if isinstance(solved, _OnBoard):
            by_field, by_pair = solved.pull_back()
        else:
            sent = solved.state().flip(1)
            by_field = layout.collect(self._derivatives[0] * sent)
            by_pair = sent.mul_(self._derivatives[1])
        by_field = by_field.add_(self.grad) if self.of_fields else by_field
        by_coupling, by_weight = by_pair.sum_to_size(pair.shape) / weight, None
        if needed[2]:
            if isinstance(solved, _OnBoard) and weight.dim() == 0:
                by_weight = solved.forward.incoming().mul_(by_field).sum() / weight
            else:
                by_weight = layout.spread(by_field).mul_(self._messages).sum_to_size(weight.shape)
            by_weight = by_weight - (by_coupling * pair).sum_to_size(weight.shape)
        return [by_field, by_coupling.sum_to_size(system.coupling.shape), by_weight]


class _OnBoard(Alternating):
    """Cotangents on the checkerboard of a forward solve. They travel against their messages."""

    def __init__(self, forward: Alternating, grad: Tensor) -> None:
        self.forward, board = forward, forward.terms.board
        nodes = kernels.clipped_exp_(board.pack_nodes(forward.fields()[0], 0.0).mul_(2))
        self.by_cavity = new_vectors(nodes, 2, 4, board.length)
        self.by_coupling = new_vectors(nodes, 2, 4, board.length)
        for colour, decays in enumerate(forward.terms.decays):
            for direction, reverse in enumerate(forward.chain.received[colour]):
                arguments = [nodes[colour], reverse, decays[direction % len(decays)]]
                arguments += [
                    self.by_cavity[colour, direction],
                    self.by_coupling[colour, direction],
                ]
                kernel = kernels.ising_derivatives
                (fused(kernel, arguments) if forward.compile else kernel)(*arguments)
        self.source = board.pack_nodes(grad[0], 0.0)
        super().__init__(forward.terms, 0.0, forward.compile)

    def _load(self) -> Chain:
        constants = [[self.source[c], self.system.weight, *self.by_cavity[c]] for c in range(2)]
        return Chain(self.terms.board, kernels.ising_adjoint, constants, 0.0)

    def _change(self, before: Tensor, after: list[Tensor]) -> Tensor:
        for old, new in zip(before, after):
            old.sub_(new)
        return self._by_image(before).abs_().amax(2).amax(0).nan_to_num_(math.inf)

    def state(self) -> Tensor:
        return self.terms.board.unpack_ends(self.chain.received).flip(0)[None]

    def pull_back(self) -> tuple[Tensor, Tensor]:
        """The gradient of the fields, and terms that sum to that of K. It uses up the slopes."""
        board = self.terms.board
        for slopes in (self.by_cavity, self.by_coupling):
            for rows, cotangents in zip(slopes, self.chain.received):
                for row, cotangent in zip(rows, cotangents):
                    row.mul_(cotangent)
        by_field = board.unpack_nodes(list(self.by_cavity.sum(1))).reshape(1, -1)
        if self.system.rule.pair.dim() == 0:
            return by_field, board.unpack_nodes(list(self.by_coupling.sum(1)))
        return by_field, board.unpack_ends([list(rows) for rows in self.by_coupling])
