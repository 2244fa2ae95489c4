"""Populations of assignments that move by Gibbs sweeps along p_β ∝ q^(1 − β) · p^β.

q is a product distribution and p the model. Nodes are sorted by colour, so a colour class is a
block of rows, and one sparse product gives its local fields in every particle. A sweep redraws each
node from p_β(x_a | the rest) (Geman and Geman, 1984); clusters are Swendsen and Wang's (1987).
"""

import math
import warnings
from itertools import pairwise

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchfbp._core.tensors import product_dtype, to_numpy
from torchfbp.graph.host.host_graph import HostGraph, on_host
from torchfbp.graph.model import Model
from torchfbp.inference.random_draws import draw_states
from torchfbp.inference.sampling.noise import Noise
from torchfbp.inference.variational import is_attractive
from torchfbp.kernels.choice import SpinSystem, gibbs_sweeps
from torchfbp.messages.logspace import finite_or_zero

_DENSE_ABOVE = 0.1  # the fraction of non-zero entries above which a dense product is faster
_PENALTY = 15.0  # added to the most that a forbidden pair could gain, so that it is rare at β = 1
_SINGLE_PRECISION_UP_TO = 1e3  # fields of this size are still right to 1e-4
_ENTRIES_PER_UPDATE = 16  # of a sparse product, that take as long as redrawing one node
# Log-odds beyond these are far past the smallest draw. Stopping there avoids slow subnormals.
_SURE_SPIN, _SURE_STATE = 40, 60
_CLAMPED = 1e30  # stands for an infinite field, so that sums over a cluster stay finite


class Particles:
    """`state` is [N·F, P]: spins (F = 1) or one-hot states (F = K), one particle per column.

    With features s, log p − log q = `offset` + `linear`·s + ½ s·W·s, and log q = `base`·s + const.
    """

    state: Tensor
    offset: float

    def __init__(
        self, model: Model, log_q: Tensor, generator: torch.Generator | None, features: int
    ) -> None:
        layout = model.layout
        colours = on_host(layout).colour()
        order = np.argsort(colours, kind="stable")
        self.order = torch.tensor(order, device=log_q.device)
        self.rank = self.order.argsort()
        self.ends = to_numpy(self.rank[layout.ends])
        limits = features * np.concatenate([[0], np.cumsum(np.bincount(colours))])
        self.blocks = [slice(a, b) for a, b in pairwise(limits.tolist())]
        self.log_q, self.generator = log_q[:, self.order], generator
        self.noise = Noise(generator, log_q)
        self.potentials = model.log_potentials()[:, self.order]

    def _set_terms(self, base: Tensor, linear: Tensor, one_way: sparse.spmatrix) -> None:
        self.matrix = matrix = (one_way + one_way.T).tocsr()
        matrix.eliminate_zeros()
        matrix.sort_indices()
        self.max_influence = abs(matrix).sum(1).max()  # the most that neighbours can move a field
        largest = max(float(linear.abs().max()), self.max_influence)
        dtype = torch.float32 if largest < _SINGLE_PRECISION_UP_TO else base.dtype
        dtype = product_dtype(dtype, base.device)
        self.base, self.linear = base.to(dtype)[:, None], linear.to(dtype)[:, None]
        self.rows = [_on_device(matrix[block], self.base) for block in self.blocks]
        # Each edge once, under its later end.
        self.earlier = _on_device(sparse.tril(matrix).tocsr(), self.base)
        self.cost = len(base) + matrix.nnz / _ENTRIES_PER_UPDATE

    def log_ratio(self) -> Tensor:
        """log p − log q of each particle."""
        terms = torch.addmm(self.linear, self.earlier, self.state).mul_(self.state)
        return terms.sum(0).to(self.log_q.dtype) + self.offset

    def cool(self, before: float, beta: float) -> Tensor:
        """Step the temperature; returns the logs of the particles' extra weights."""
        return (beta - before) * self.log_ratio()

    def sweep(self, beta: float) -> None:
        own = torch.add(self.base, self.linear, alpha=beta)
        for block, rows in zip(self.blocks, self.rows):
            self._redraw(torch.addmm(own[block], rows, self.state, alpha=beta), self.state[block])

    def keep(self, particles: Tensor) -> None:
        self.state = self.state.gather(1, particles.expand_as(self.state))

    def draw(self, count: int) -> None:
        """Draw `count` new particles from q."""
        self.state = self._encode(draw_states(self.log_q.exp(), count, self.generator))

    def place(self, states: Tensor) -> None:
        """Set the particles to the states [N, P]."""
        self.state = self._encode(states[self.order])

    def flip_clusters(self, beta: float) -> None:
        """A move of whole clusters, where the model has one."""

    def states(self) -> Tensor:
        """The particles' states [N, P], in the model's node order."""
        raise NotImplementedError

    def conditionals(self, states: Tensor) -> Tensor:
        """Each node's distribution given the others, [N, K, P], in assignments [N, P]."""
        self.place(states)
        own = self.base + self.linear
        blocks = [
            self._conditionals(torch.addmm(own[block], rows, self.state))
            for block, rows in zip(self.blocks, self.rows)
        ]
        return torch.cat(blocks)[self.rank]

    def _conditionals(self, fields: Tensor) -> Tensor:
        """The distributions [nodes, K, P] that these local fields give."""
        raise NotImplementedError

    def _encode(self, states: Tensor) -> Tensor:
        raise NotImplementedError

    def _redraw(self, fields: Tensor, out: Tensor) -> None:
        raise NotImplementedError


class Spins(Particles):
    """Particles for two-state models with finite tables."""

    def __init__(self, model: Model, log_q: Tensor, generator: torch.Generator | None) -> None:
        super().__init__(model, log_q, generator, 1)
        layout, tables = model.layout, model.log_tables()
        down_down, down_up, up_down, up_up = tables.flatten(0, 1) / 4
        on_first = up_down + up_up - down_down - down_up
        on_second = down_up + up_up - down_down - up_down
        biases = torch.stack([on_first, on_second])
        self.couplings = down_down + up_up - down_up - up_down
        self.clamped = bool(log_q.isinf().any())
        self.balanced = bool(is_attractive(model).all())
        ratio = self.potentials - self.log_q
        ratio = ratio.where(self.log_q > -math.inf, ratio.flip(0))  # never drawn, so any value
        linear = (ratio[1] - ratio[0]) / 2 + layout.collect(biases[None])[0, self.order]
        self.offset = float(ratio.mean(0).sum() + tables.mean((0, 1)).sum())
        one_way = HostGraph(self.ends, layout.num_nodes).matrix(to_numpy(self.couplings))
        self._set_terms((self.log_q[1] - self.log_q[0]) / 2, linear, one_way)
        self.symmetric = not bool(self.base.any() | self.linear.any())
        colours = [0, *(block.stop for block in self.blocks)]
        self.system = SpinSystem(self.base, self.linear, self.matrix, self.offset, colours)
        self._fused_sweep = gibbs_sweeps(self.system)

    def sweep(self, beta: float) -> None:
        if self._fused_sweep is None:
            return super().sweep(beta)
        self.state = self.state.contiguous()
        self._fused_sweep(self.state, beta, self.noise(self.state))

    def weighs_mirrors(self, beta: float) -> bool:
        """Whether `cool` weighs mirror images. If they are equal, only the last step needs to."""
        return not (self.clamped or (self.symmetric and beta < 1))

    def has_clusters(self, beta: float) -> bool:
        """Frustrated clusters span the graph; below an influence of 1, sweeps provably mix."""
        return self.balanced and bool(beta * self.max_influence >= 1)

    def cool(self, before: float, beta: float) -> Tensor:
        """Weigh each particle together with its mirror image, then choose between the two.

        The mirror mode may gain its weight only in the last steps, too late for any sweep.
        """
        plain = super().cool(before, beta)
        if not self.weighs_mirrors(beta):
            return plain
        base, linear = (torch.cat([self.base, self.linear], 1).T @ self.state).to(plain)
        old, new = base + before * linear, base + beta * linear
        signs = torch.empty_like(self.state[0])
        self._redraw(new.to(signs, copy=True), signs)
        self.state.mul_(signs)
        return plain + logsigmoid(2 * old) - logsigmoid(2 * new)

    def states(self) -> Tensor:
        return (self.state > 0)[self.rank].long()

    def _conditionals(self, fields: Tensor) -> Tensor:
        return torch.stack([-fields, fields], 1).mul_(2).sigmoid_()

    def _encode(self, states: Tensor) -> Tensor:
        return 2 * states.to(self.base.dtype) - 1

    def _redraw(self, fields: Tensor, out: Tensor) -> None:
        up = fields.mul_(2).clamp_(-_SURE_SPIN, _SURE_SPIN).sigmoid_()
        margin = up.sub_(self.noise(fields))
        torch.copysign(margin.new_ones(()), margin, out=out)

    def flip_clusters(self, beta: float) -> None:
        """Swendsen–Wang: bond satisfied edges at random, then redraw each cluster's sign."""
        if not self.has_clusters(beta):
            return
        # One graph holds all particles, one after the other, with its edges in row order.
        state, order = self.state.T.contiguous(), np.argsort(self.ends[0], kind="stable")
        (count, nodes), ends = state.shape, self.ends[:, order]
        first, second = (self.state[end] for end in torch.from_numpy(ends).to(state.device))
        couplings = self.couplings[torch.from_numpy(order)].to(state)[:, None]
        unbonded = first.mul_(second).mul_(-2 * beta * couplings).clamp_(-_SURE_SPIN, 0).exp_()
        bonded = np.flatnonzero(to_numpy((self.noise(unbonded) >= unbonded).T.contiguous()))
        shifts = nodes * np.arange(count, dtype=np.int32)[:, None]
        rows, columns = ((end + shifts).ravel()[bonded] for end in ends.astype(np.int32))
        starts = np.append(0, np.bincount(rows, minlength=state.numel()).cumsum())
        bonds = sparse.csr_matrix((np.ones(len(rows)), columns, starts), (state.numel(),) * 2)
        clusters, labels = connected_components(bonds, directed=False)
        cluster = torch.from_numpy(labels).to(state.device).long()
        own = torch.add(self.base, self.linear, alpha=beta).clamp_(-_CLAMPED, _CLAMPED)
        fields = state.new_zeros(clusters).scatter_add_(0, cluster, (own.T * state).flatten())
        signs = torch.empty_like(fields)
        self._redraw(fields, signs)
        self.state.mul_(signs.index_select(0, cluster).view(count, nodes).T)


class OneHots(Particles):
    """Particles with K states. A forbidden pair costs a penalty; the final weights remove it."""

    def __init__(self, model: Model, log_q: Tensor, generator: torch.Generator | None) -> None:
        super().__init__(model, log_q, generator, len(log_q))
        self.num_states, nodes = log_q.shape
        layout, tables = model.layout, model.log_tables()
        ratio = (self.potentials - self.log_q).where(self.log_q > -math.inf, 0.0)
        if bool((tables == -math.inf).any()):
            sizes = finite_or_zero(tables).abs().amax((0, 1))
            max_gain = layout.collect(sizes.expand(1, 2, -1))[0] + ratio.abs().amax(0)[self.rank]
            penalty = _PENALTY + 2 * layout.spread(max_gain[None])[0].amax(0)
            tables = tables.where(tables > -math.inf, -penalty)
        live = to_numpy(self.log_q > -math.inf)
        values = to_numpy(tables) * live[:, None, self.ends[0]] * live[None, :, self.ends[1]]
        first, second, edge = np.nonzero(values)
        index = self.ends[:, edge] * self.num_states + np.stack([first, second])
        one_way = HostGraph(index, nodes * self.num_states).matrix(values[first, second, edge])
        self.offset = 0.0
        self._set_terms(self.log_q.T.flatten(), ratio.T.flatten(), one_way)

    def states(self) -> Tensor:
        numbers = torch.arange(self.num_states, device=self.state.device).to(self.state)
        return (numbers @ self.state.unflatten(0, (-1, self.num_states))).long()[self.rank]

    def _conditionals(self, fields: Tensor) -> Tensor:
        return fields.unflatten(0, (-1, self.num_states)).softmax(1)

    def _encode(self, states: Tensor) -> Tensor:
        empty = self.base.new_zeros(len(states), self.num_states, states.shape[1])
        return empty.scatter_(1, states[:, None], 1.0).flatten(0, 1)

    def _redraw(self, fields: Tensor, out: Tensor) -> None:
        fields = fields.unflatten(0, (-1, self.num_states))
        running = fields.sub_(fields.amax(1, keepdim=True)).clamp_(min=-_SURE_STATE).exp_()
        for state in range(1, self.num_states):
            running[:, state] += running[:, state - 1]
        total = running[:, -1:]
        point = self.noise(total).mul_(total)
        passed, chosen = running.ge_(point), out.view_as(fields)
        chosen[:, 0] = passed[:, 0]
        torch.sub(passed[:, 1:], passed[:, :-1], out=chosen[:, 1:])


def particles_for(model: Model, log_q: Tensor, generator: torch.Generator | None) -> Particles:
    binary = len(log_q) == 2 and not model.coupling.has_hard_constraints()
    return (Spins if binary else OneHots)(model, log_q, generator)


def _on_device(matrix: sparse.csr_matrix, like: Tensor) -> Tensor:
    if matrix.nnz > _DENSE_ABOVE * math.prod(matrix.shape):
        return torch.from_numpy(matrix.toarray()).to(like)
    matrix.sort_indices()
    starts, columns, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        tensor = torch.sparse_csr_tensor(starts, columns, values, size=matrix.shape)
        return tensor.to(like.device, like.dtype)
