"""Solving (S − ∂g/∂u) δ = f, or its transpose, for a diagonal S with one shift per edge.

The matrix is M − (M − S)·U·V. M couples the messages of one edge or factor, V sums messages into
their nodes, with the weights r, and U copies the nodes' values back. By Woodbury's identity,

    δ = M⁻¹f + T·U·x,    (I − V·T·U) x = V·M⁻¹f,    T = I − M⁻¹S

so only a system over the nodes remains, whose x is the change of their fields.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.tensors import scatter
from torchfbp.messages.equations import MessageEquations
from torchfbp.solver.node_system import NodeSystem

# Maps f, and the error that each entry of the equations may keep, to δ. Both are [D, ends, E].
Solve = Callable[[Tensor, float], Tensor]


class Jacobian:
    """For all equations with the layout and the weights of the given ones, in float64 on the CPU.

    A *link* is an edge's end, or a factor's variable.
    """

    def __init__(self, equations: MessageEquations, max_iterations: int) -> None:
        self.layout, self.max_iterations = equations.layout, max_iterations
        self.width, self.link_node = len(equations.field), equations.layout.ends.T.flatten()
        self.link_weight = self._on_links(equations.weight)
        self.nodes: NodeSystem | None = None

    def _on_links(self, values: Tensor) -> Tensor:
        return values.expand(self.layout.num_edges).repeat_interleave(self.layout.num_ends)[:, None]

    def _by_term(self, values: Tensor, stacks: list[Tensor]) -> list[Tensor]:
        """Split [links, ...] into one [terms, arity, ...] for each of the stacks of blocks."""
        pieces = values.split([len(stack) * stack.shape[1] // self.width for stack in stacks])
        return [piece.unflatten(0, (len(stack), -1)) for piece, stack in zip(pieces, stacks)]

    def _node_system(self, stacks: list[Tensor]) -> NodeSystem:
        if self.nodes is None:
            scopes = [scope.numpy() for scope in self._by_term(self.link_node, stacks)]
            rows = np.concatenate([scope.repeat(scope.shape[1], 1).ravel() for scope in scopes])
            columns = np.concatenate([np.tile(scope, scope.shape[1]).ravel() for scope in scopes])
            sizes = self.layout.num_nodes, self.width, self.max_iterations
            self.nodes = NodeSystem(rows, columns, *sizes)
        return self.nodes

    @property
    def is_exact(self) -> bool:
        """Whether its solvers factorise the whole matrix, and so take any shift."""
        return self.nodes is not None and self.nodes.is_direct

    def _node_blocks(self, inverses: list[Tensor], shift: Tensor) -> Tensor:
        """I − V·T·U, as the blocks of the `NodeSystem`."""
        nodes, width = self._node_system(inverses), self.width
        blocks = shift.new_zeros(nodes.count, width, width)
        identity = 1 - self._collect(self.link_weight)
        blocks[nodes.diagonal] = torch.diag_embed(identity.expand(-1, width))
        sizes = [inverse.numel() // width**2 for inverse in inverses]
        weights, shifts = self._by_term(self.link_weight, inverses), self._by_term(shift, inverses)
        places = torch.from_numpy(nodes.place).split(sizes)
        for inverse, weight, own_shift, place in zip(inverses, weights, shifts, places):
            arity = weight.shape[1]
            pairs = inverse.unflatten(2, (arity, width)).unflatten(1, (arity, width))
            scaled = inverse.new_empty(len(inverse), arity, arity, width, width)
            torch.mul(pairs.transpose(2, 3), (weight * own_shift.mT)[..., None, None], out=scaled)
            blocks.index_add_(0, place, scaled.flatten(0, 2))
        return blocks

    def _collect(self, values: Tensor) -> Tensor:
        return scatter(values, self.link_node, 0, self.layout.num_nodes)

    def solver(
        self, equations: MessageEquations, messages: Tensor, shift: Tensor, transpose: bool = False
    ) -> Solve:
        """The solver at the `messages`, for the `shift` [E] or []."""
        width, shift = self.width, self._on_links(shift)
        inverses = equations.rule.slope_blocks(equations.cavities(messages))
        for number, own in enumerate(self._by_term(shift.expand(-1, width), inverses)):
            inverses[number].diagonal(dim1=1, dim2=2).add_(own.flatten(1))
            inverses[number] = torch.linalg.inv_ex(inverses[number]).inverse
        nodes, blocks = self._node_system(inverses), self._node_blocks(inverses, shift).numpy()
        solve_nodes = nodes.solver(nodes.transposed(blocks) if transpose else blocks)

        def local(values: Tensor) -> Tensor:
            """M⁻¹, or its transpose, times the values [links, D]."""
            products = [
                (inverse.mT if transpose else inverse) @ own.flatten(1)[..., None]
                for inverse, own in zip(inverses, self._by_term(values, inverses))
            ]
            return torch.cat([product.view(-1, width) for product in products])

        def on_nodes(values: Tensor, tolerance: float) -> Tensor:
            found = solve_nodes(self._collect(values).numpy().ravel(), tolerance)
            return torch.from_numpy(found).view(-1, width)[self.link_node]

        def solve(values: Tensor, tolerance: float) -> Tensor:
            given, weight = values.permute(2, 1, 0).flatten(0, 1), self.link_weight
            alone = local(given)
            if transpose:
                found = alone + local(weight * on_nodes(given - shift * alone, tolerance))
            else:
                fields = on_nodes(weight * alone, tolerance)
                found = alone + fields - local(shift * fields)
            return found.unflatten(0, (values.shape[2], -1)).permute(2, 1, 0)

        return solve
