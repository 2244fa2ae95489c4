"""Newton steps for the parts on which sweeps stall, in float64 on the host.

Each function returns the new state on the edges of `parts`, their residuals, and the steps taken.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import gmres, splu
from torch import Tensor

from torchfbp.passing.system import System, difference, residual

MAX_BLOCK_ENTRIES = 1 << 25
_MAX_DIRECT_WORK = 3e9
_LONGEST_STEP = 1e12
_TRUSTED_LENGTH = 3.0


def affordable(system: System, parts: Tensor) -> bool:
    edges = int(system.layout.edge_counts()[parts].sum())
    return edges * (2 * system.field.shape[0]) ** 2 <= MAX_BLOCK_ENTRIES


class _Jacobian:
    """Solves (s·I − ∂g/∂u) δ = f, or its transpose, with one shift s a part.

    The matrix is M − U·V, where M couples the two messages of an edge, V sums messages into
    nodes and U sends node values on. Woodbury's identity leaves a system over the nodes alone.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        states, edges = system.field.shape[0], system.layout.num_edges
        ends = system.layout.as_edges().ends.numpy()
        self.states, self.edges, self.size = states, edges, states * system.layout.num_nodes
        node = (ends.T[:, :, None] * states + np.arange(states)).ravel()
        self.spread = sparse.csr_matrix(
            (np.ones(len(node)), node, np.arange(len(node) + 1)), shape=(len(node), self.size)
        )
        weight = system.weight.expand(edges).numpy().repeat(2 * states)
        self.collect = (sparse.diags(weight) @ self.spread).T.tocsr()
        self.direct = self._fill_is_small(ends)

    def _fill_is_small(self, ends: np.ndarray) -> bool:
        nodes = self.system.layout.num_nodes
        graph = sparse.csr_matrix((np.ones(self.edges), tuple(ends)), shape=(nodes, nodes))
        position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=False))[ends]
        reach = np.zeros(nodes)
        np.maximum.at(reach, position.max(0), np.ptp(position, axis=0))
        # A band of about √N suggests a planar graph, which fills far less than its band.
        work = (reach**2).sum() if reach.max() ** 2 > 4 * nodes else 10 * nodes**1.5
        return work * self.states**3 <= _MAX_DIRECT_WORK

    def solver(self, messages: Tensor, shift: Tensor, transpose: bool) -> Callable:
        system, k = self.system, self.states
        slopes = system.rule.slopes(system.cavities(messages)).permute(2, 3, 0, 1)
        send = slopes.new_zeros(self.edges, 2 * k, 2 * k)
        send[:, :k, k:], send[:, k:, :k] = slopes[1], slopes[0]
        diagonal = system.layout.on_edges(shift)[:, None, None] * torch.eye(2 * k, device="cpu")
        inverse = torch.linalg.inv_ex(send + diagonal).inverse
        local, left = self._block_diagonal(inverse), self._block_diagonal(inverse @ send)
        left, right = left @ self.spread, self.collect @ local
        nodes = sparse.identity(self.size) - self.collect @ left
        if transpose:
            local, left, right, nodes = local.T, right.T, left.T, nodes.T
        solve_nodes = self._node_solver(nodes.tocsc())

        def solve(values: Tensor) -> Tensor:
            flat = values.permute(2, 1, 0).flatten().numpy()
            solution = local @ flat + left @ solve_nodes(right @ flat)
            return torch.from_numpy(solution).view(self.edges, 2, k).permute(2, 1, 0)

        return solve

    def _block_diagonal(self, blocks: Tensor) -> sparse.csr_matrix:
        index = np.arange(self.edges + 1)
        return sparse.bsr_matrix((blocks.contiguous().numpy(), index[:-1], index)).tocsr()

    def _node_solver(self, matrix: sparse.csc_matrix) -> Callable:
        if self.direct:
            try:
                return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
            except RuntimeError:  # singular: the caller rejects the step
                return lambda values: np.full_like(values, math.nan)
        jacobi = sparse.diags(1 / np.maximum(np.abs(matrix.diagonal()), 1e-3))
        return lambda values: gmres(matrix, values, rtol=1e-4, restart=40, maxiter=5, M=jacobi)[0]


def solve_messages(
    system: System, messages: Tensor, parts: Tensor, tol: float, max_steps: int
) -> tuple[Tensor, Tensor, int]:
    """Pseudo-transient Newton: ((1 + 1/dt)·I − ∂g/∂u) δ = g(u) − u, with one dt a part."""
    host, edges = system.on_host(parts)
    layout, jacobian = host.layout, _Jacobian(host)

    def measure(state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        updated = host.sweep(state)
        state = state.masked_fill(updated == -math.inf, -math.inf)
        return state, difference(updated, state), residual(layout, updated, state)

    state, gap, error = measure(messages[..., edges].cpu().double())
    best, least, dt, steps = state, error, torch.full_like(error, 2.0), 0
    while steps < max_steps and bool((least > tol).any()):
        move = jacobian.solver(state, 1 + 1 / dt, False)(gap)
        length = layout.max_edges(move.abs().amax((0, 1)).nan_to_num(math.inf))
        # A step is judged by its length. The residual misleads: along the nearly flat directions
        # of a strong model every useful step raises it, and the next step repairs that.
        accept = layout.on_edges((length < 2 * _TRUSTED_LENGTH) & (least > tol))
        state, gap, error = measure(torch.where(accept, state + move, state))
        # length / dt is the residual that the linear model leaves. Once that is small enough,
        # short steps remove the rest.
        growth = (_TRUSTED_LENGTH / length).clamp(0.1, 4).where(length / dt > tol / 2, 0.1)
        dt = (dt * growth).clamp(0.01, _LONGEST_STEP)
        best = torch.where(layout.on_edges(error < least), state, best)
        least = torch.minimum(least, error)
        steps += 1
    return best, least, steps


def solve_adjoint(
    system: System, messages: Tensor, source: Tensor, parts: Tensor, tol: float, max_steps: int
) -> tuple[Tensor, Tensor, int]:
    """v = source + (∂g/∂u)ᵀ v, by one factorisation and iterative refinement."""
    host, edges = system.on_host(parts)
    messages, source = (tensor[..., edges].cpu().double() for tensor in (messages, source))
    # Saturated edges make the unshifted blocks singular.
    shift = source.new_full((host.layout.num_parts,), 1 + 1 / _LONGEST_STEP)
    solve = _Jacobian(host).solver(messages, shift, True)
    with torch.enable_grad():
        swept = host.sweep(messages.requires_grad_())
    state, updated, steps = torch.zeros_like(source), source, 0
    error = residual(host.layout, updated, state)
    while steps < min(max_steps, 8) and bool((error > tol).any()):
        state = state + solve(updated - state)
        updated = source + torch.autograd.grad(swept, messages, state, retain_graph=True)[0]
        error = residual(host.layout, updated, state)
        steps += 1
    return state, error, steps
