"""Newton steps for the components on which sweeps stall, in float64 on the host.

    ((1 + 1/dt)·I − ∂g/∂u) δ = g(u) − u

is an implicit Euler step of du/dt = g(u) − u. A small dt follows that flow as damped sweeps would,
and a large one is Newton's method: pseudo-transient continuation (Kelley and Keyes, 1998).
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import gmres, splu
from torch import Tensor

from torchfbp._core.containers import map_tensors
from torchfbp._core.tensors import to_numpy
from torchfbp.graph.potentials import take_edges
from torchfbp.kernels.choice import accelerated
from torchfbp.messages.adjoint import AdjointEquations
from torchfbp.messages.equations import MessageEquations, difference, largest_change

# Maps (messages, a mask of components, tol, max_steps) to the new messages on the edges of those
# components, their residuals, and the number of steps taken.
Steps = Callable[[Tensor, Tensor, float, int], tuple[Tensor, Tensor, int]]

MAX_BLOCK_ENTRIES = 1 << 25  # of the Jacobian's blocks: 256 MB, of which a step needs several
_MAX_DIRECT_WORK = 3e9  # operations in an LU factorisation: about a second
_PLANAR_WORK = 10  # times N^1.5, as in nested dissection of a lattice
_PIVOT_THRESHOLD = 0.01  # low, so that pivoting seldom spoils the order that limits the fill
# A step need not be exact, since the next one corrects it.
_GMRES = {"rtol": 1e-4, "restart": 40, "maxiter": 5}
_SMALLEST_DIAGONAL = 1e-3  # that the preconditioner divides by

_TRUSTED_LENGTH = 3.0  # a rule saturates over a few units, and its linear model fails beyond
_FIRST_DT, _SHORTEST_DT, _LONGEST_DT = 2.0, 0.01, 1e12  # from cautious to plain Newton
# Limits on the change of dt per step, so that a single outlier cannot derail it.
_FASTEST_SHRINKING, _FASTEST_GROWTH = 0.1, 4
_REFINEMENTS = 8  # each gains digits at a steady rate, so more would not help


def block_entries(equations: MessageEquations) -> np.ndarray:
    """How many entries the Jacobian's diagonal blocks have in each component."""
    return equations.rule.count_block_entries(equations.layout, len(equations.field))


def affordable(equations: MessageEquations, components: Tensor) -> bool:
    return block_entries(equations)[to_numpy(components)].sum() <= MAX_BLOCK_ENTRIES


def _on_host(equations: MessageEquations, components: Tensor) -> tuple[MessageEquations, Tensor]:
    """The chosen components as an edge list in float64 on the CPU, and a mask of their edges."""
    layout, nodes, edges = equations.layout.as_edges().restrict(components)
    coupling = equations.coupling.restricted(equations.layout, edges)
    kept = equations.field[:, nodes], coupling, take_edges(equations.weight, edges)
    on_host = map_tensors(lambda tensor: tensor.cpu().double(), kept)
    return accelerated(MessageEquations(layout.to("cpu"), *on_host)), edges


class _Jacobian:
    """Solves (s·I − ∂g/∂u) δ = f, or its transpose, with one shift s per component.

    The matrix is M − U·V, where M couples the messages of one edge or factor, V sums messages into
    nodes and U sends node values on. Woodbury's identity leaves a system over the nodes alone.
    """

    def __init__(self, equations: MessageEquations) -> None:
        self.equations, layout = equations, equations.layout
        width, edges = len(equations.field), layout.num_edges  # the width is D
        ends = layout.as_edges().ends.numpy()
        self.width, self.edges, self.size = width, edges, width * layout.num_nodes
        node = (ends.T[:, :, None] * width + np.arange(width)).ravel()
        self.spread = sparse.csr_matrix(
            (np.ones(len(node)), node, np.arange(len(node) + 1)), shape=(len(node), self.size)
        )
        weight = equations.weight.expand(edges).numpy().repeat(layout.num_ends * width)
        self.collect = (sparse.diags(weight) @ self.spread).T.tocsr()
        self.direct = self._fill_is_small(layout.as_edges().neighbours())

    def _fill_is_small(self, ends: np.ndarray) -> bool:
        nodes = self.equations.layout.num_nodes
        graph = sparse.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), shape=(nodes, nodes))
        position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=False))[ends]
        reach = np.zeros(nodes)
        np.maximum.at(reach, position.max(0), np.ptp(position, axis=0))
        # A band of about √N suggests a planar graph, which fills far less than its band.
        work = (reach**2).sum() if reach.max() ** 2 > 4 * nodes else _PLANAR_WORK * nodes**1.5
        return work * self.width**3 <= _MAX_DIRECT_WORK

    def solver(self, messages: Tensor, shift: Tensor, transpose: bool) -> Callable:
        equations, d = self.equations, self.width
        blocks = equations.rule.slope_blocks(equations.cavities(messages))
        shifts = equations.layout.on_edges(shift).repeat_interleave(equations.layout.num_ends * d)
        shifts = shifts.split([len(send) * send.shape[1] for send in blocks])
        inverses = [
            torch.linalg.inv_ex(send + torch.diag_embed(own.view(len(send), -1))).inverse
            for send, own in zip(blocks, shifts)
        ]
        local = _block_diagonal(inverses)
        left = _block_diagonal([inverse @ send for inverse, send in zip(inverses, blocks)])
        left, right = left @ self.spread, self.collect @ local
        nodes = sparse.identity(self.size) - self.collect @ left
        if transpose:
            local, left, right, nodes = local.T, right.T, left.T, nodes.T
        solve_nodes = self._node_solver(nodes.tocsc())

        def solve(values: Tensor) -> Tensor:
            flat = values.permute(2, 1, 0).flatten().numpy()
            solution = local @ flat + left @ solve_nodes(right @ flat)
            return torch.from_numpy(solution).view(self.edges, -1, d).permute(2, 1, 0)

        return solve

    def _node_solver(self, matrix: sparse.csc_matrix) -> Callable:
        if self.direct:
            try:
                return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT_THRESHOLD).solve
            except RuntimeError:  # singular: the caller rejects the step
                return lambda values: np.full_like(values, math.nan)
        jacobi = sparse.diags(1 / np.maximum(np.abs(matrix.diagonal()), _SMALLEST_DIAGONAL))
        return lambda values: gmres(matrix, values, M=jacobi, **_GMRES)[0]


def _block_diagonal(stacks: list[Tensor]) -> sparse.csr_matrix:
    matrices = []
    for blocks in stacks:
        index = np.arange(len(blocks) + 1)
        matrices.append(sparse.bsr_matrix((blocks.contiguous().numpy(), index[:-1], index)))
    return matrices[0].tocsr() if len(matrices) == 1 else sparse.block_diag(matrices, "csr")


def solve_messages(
    equations: MessageEquations,
    messages: Tensor,
    components: Tensor,
    tol: float,
    max_steps: int,
    first_dt: float = _FIRST_DT,
) -> tuple[Tensor, Tensor, int]:
    """Newton steps on u = g(u), with one dt per component. See `Steps` for the results."""
    host, edges = _on_host(equations, components)
    layout, jacobian = host.layout, _Jacobian(host)

    def measure(state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        updated = host.sweep(state)
        state = state.masked_fill(updated == -math.inf, -math.inf)
        return state, difference(updated, state), largest_change(layout, updated, state)

    state, gap, error = measure(messages[..., edges].cpu().double())
    best, best_error, dt, steps = state, error, torch.full_like(error, first_dt), 0
    while steps < max_steps and bool((best_error > tol).any()):
        move = jacobian.solver(state, 1 + 1 / dt, False)(gap)
        length = layout.max_edges(move.abs().amax((0, 1)).nan_to_num(math.inf))
        # A step is judged by its length. The residual misleads: along the nearly flat directions
        # of a strong model every useful step raises it, and the next step repairs that.
        accept = layout.on_edges((length < 2 * _TRUSTED_LENGTH) & (best_error > tol))
        state, gap, error = measure(torch.where(accept, state + move, state))
        # length / dt is the residual that the linear model leaves. Once that is small enough,
        # short steps remove the rest.
        growth = (_TRUSTED_LENGTH / length).clamp(_FASTEST_SHRINKING, _FASTEST_GROWTH)
        growth = growth.where(length / dt > tol / 2, _FASTEST_SHRINKING)
        dt = (dt * growth).clamp(_SHORTEST_DT, _LONGEST_DT)
        best = torch.where(layout.on_edges(error < best_error), state, best)
        best_error = torch.minimum(best_error, error)
        steps += 1
    return best, best_error, steps


def solve_adjoint(
    adjoint: AdjointEquations, _start: Tensor, components: Tensor, tol: float, max_steps: int
) -> tuple[Tensor, Tensor, int]:
    """`Steps` for the linear v = s + (∂g/∂u)ᵀ v: factorise once, then refine from v = 0."""
    host, edges = _on_host(adjoint.forward, components)
    messages, source = (t[..., edges].cpu().double() for t in (adjoint.messages, adjoint.source))
    # Saturated edges make the unshifted blocks singular.
    shift = source.new_full((host.layout.num_components,), 1 + 1 / _LONGEST_DT)
    solve = _Jacobian(host).solver(messages, shift, True)
    with torch.enable_grad():
        swept = host.sweep(messages.requires_grad_())
    state, updated, steps = torch.zeros_like(source), source, 0
    error = largest_change(host.layout, updated, state)
    while steps < min(max_steps, _REFINEMENTS) and bool((error > tol).any()):
        state = state + solve(updated - state)
        updated = source + torch.autograd.grad(swept, messages, state, retain_graph=True)[0]
        error = largest_change(host.layout, updated, state)
        steps += 1
    return state, error, steps
