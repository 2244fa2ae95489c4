"""Exact inference on a batch: it picks a solver for each graph, and gathers their answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp._core.checks import check_choice, check_count
from torchfbp._core.containers import Deferring, deferred
from torchfbp._core.tensors import to_numpy
from torchfbp.errors import TooWideError
from torchfbp.graph.factors.beliefs import FactorBeliefs
from torchfbp.graph.model import Model
from torchfbp.inference.decode.decoder import Found, decode_each_graph
from torchfbp.inference.decode.decoding import Decoding
from torchfbp.inference.elimination.order_search import MAX_TABLE
from torchfbp.inference.elimination.variable_elimination import Elimination
from torchfbp.inference.kac_ward import MAX_SIDE, KacWard
from torchfbp.inputs.edge_lists import model_of
from torchfbp.messages.logspace import needs_grad

_NARROW_LATTICE = 12  # up to this width elimination is quick, and has every gradient
_CHEAP_TABLE = 1 << 21  # up to which elimination is quicker than sampling
_ROUNDING = 1e-12  # of a long float64 sum


@dataclass(init=False, eq=False, repr=False)
class ExactResult(Deferring):
    """`log_z` [G], and `method`, the name of each graph's solver.

    The marginals are computed when they are first read: `node_beliefs` [N, K], `edge_beliefs`
    [E, K, K] in `edge_index` order, and `factor_beliefs` as in `FBPResult`. So is `entropy` [G],
    −Σ_x p(x) log p(x) in nats.
    """

    _STATIC = ("method", "_model", "_max_table")

    log_z: Tensor
    method: list[str]
    _model: Model
    _max_table: int
    node_beliefs: Tensor = deferred()
    edge_beliefs: Tensor = deferred()
    entropy: Tensor = deferred()
    factor_beliefs: FactorBeliefs | None = deferred()

    def decode(self) -> Decoding:
        """Find a most likely assignment, always by elimination.

        Returns:
            A `Decoding`, with the `assignment` [N] and its `score` [G].
        """

        def best(graph: Model) -> Found:
            states = Elimination(graph, self._max_table).most_likely()
            score = graph.score(states[:, None]).sum()
            slack = _ROUNDING * (1 + score.nan_to_num(0, 0, 0).abs())
            return to_numpy(states), float(score + slack), True

        return decode_each_graph(self._model, best, self.log_z.dtype).to(self.log_z.device)

    def __repr__(self) -> str:
        return f"ExactResult(log_z={self.log_z.tolist()}, method={self.method})"


class ExactSolvers:
    """Chooses a solver for each graph of a model, and combines their results."""

    def __init__(self, model: Model, method: str = "auto", max_table: int = MAX_TABLE) -> None:
        self._dtype, self._max_table = model.field.dtype, max_table
        self._model = model.in_float64()
        self._graphs = self._model.graphs()
        self._solvers = [_choose(graph, method, max_table) for graph, _, _ in self._graphs]
        values = [self._solve(number, method) for number in range(len(self._graphs))]
        self._log_z = torch.stack(values) + model.offset
        self.log_z = self._log_z.to(self._dtype, copy=True)
        self.method = [solver.name for solver in self._solvers]

    def _solve(self, number: int, method: str) -> Tensor:
        try:
            return self._solvers[number].log_z()
        except FloatingPointError as lost:
            if method != "auto":
                raise
            try:
                self._solvers[number] = Elimination(self._graphs[number][0], self._max_table)
            except TooWideError as wide:
                raise TooWideError(f"{wide} Also, {lost}") from None
            return self._solvers[number].log_z()

    @cached_property
    def _marginals(self) -> tuple[Tensor, Tensor]:
        nodes, entries = zip(*(solver.marginals() for solver in self._solvers))
        order = torch.cat([own for _, own, _ in self._graphs]).argsort()
        return torch.cat(nodes, 1)[:, order], self._joined(entries)

    def _joined(self, entries: Sequence[Tensor]) -> Tensor:
        terms = [own for _, _, own in self._graphs]
        return self._model.coupling.joined_entries(self._model.layout, entries, terms)

    def _factor_entries(self) -> Tensor:
        """Each entry's own marginal, which takes a wider elimination where some were merged."""
        if any(solver.is_merged for solver in self._solvers):
            solvers = [
                Elimination(graph, self._max_table, keep_entries=True) if own.is_merged else own
                for own, (graph, _, _) in zip(self._solvers, self._graphs)
            ]
            entries = self._joined([solver.marginals()[1] for solver in solvers])
        else:
            entries = self._marginals[1]
        return self._model.topology.without_edges(entries).to(self._dtype)

    def node_beliefs(self) -> Tensor:
        nodes = self._marginals[0].T
        return nodes.to(self._dtype, copy=True, memory_format=torch.contiguous_format)

    def edge_beliefs(self) -> Tensor:
        nodes, edges = self._marginals
        pairs = self._model.topology.edge_outputs(edges, lambda: nodes)
        return pairs.to(self._dtype, copy=True)

    def factor_beliefs(self) -> FactorBeliefs | None:
        return self._model.topology.factor_outputs(self._factor_entries)

    def entropy(self) -> Tensor:
        return self._model.entropy(self._log_z, *self._marginals).to(self._dtype)


def exact(
    data: Data, method: str = "auto", max_table: int = MAX_TABLE, *, evidence: Tensor | None = None
) -> ExactResult:
    """log Z = log Σ_x exp(score(x)) and the marginals, differentiable, computed in float64.

    Args:
        data: a `Data` or `Batch`.
        method: "elimination" works on any graph that is narrow enough. "kac-ward" takes zero-field
            Ising lattices whose shorter side is at most 128. "auto" uses it on those wider than 12.
        max_table: the most entries that one table of the elimination may have.
        evidence: [N], a state for each clamped node, and −1 for the others; by default
            `data.evidence`. The sum is then over the assignments that agree with it, and the
            marginals are conditional on it.

    Returns:
        An `ExactResult`, with `log_z` [G], `node_beliefs` [N, K] and `edge_beliefs` [E, K, K].

    Raises:
        TooWideError: if elimination needs larger tables. Nothing has been allocated by then.

    Examples:
        >>> data = torchfbp.ensembles.lattice(2, coupling=1.0, field=0.0)
        >>> given = torchfbp.exact(data, evidence=torch.tensor([1, -1, -1, -1]))
        >>> round((given.log_z - torchfbp.exact(data).log_z).exp().item(), 4)  # p(x_0 = 1)
        0.5
    """
    check_choice("method", method, ("auto", "elimination", "kac-ward"))
    check_count("max_table", max_table)
    return solve_exactly(model_of(data, evidence), method, max_table)


def known_log_z(model: Model, method: str) -> Tensor | None:
    """The exact log Z if `method` is "exact", or if it is "auto" and that is cheap."""
    if method != "auto":
        return ExactSolvers(model).log_z if method == "exact" else None
    try:
        return ExactSolvers(model, max_table=_CHEAP_TABLE).log_z
    except TooWideError:
        return None


def solve_exactly(model: Model, method: str, max_table: int) -> ExactResult:
    solved = ExactSolvers(model, method, max_table)
    for_decoding = {"_model": model.precise(), "_max_table": max_table}
    return ExactResult(solved, log_z=solved.log_z, method=solved.method, **for_decoding)


class _BesideConstants:
    """The solver of a graph whose factors are all constant, from that of its edges alone."""

    is_merged = True

    def __init__(self, graph: Model, edges: "Solver") -> None:
        self.graph, self.edges = graph, edges
        self.name: str = edges.name

    def log_z(self) -> Tensor:
        return self.edges.log_z() + self.graph.factor_ranges()[0].sum()

    def marginals(self) -> tuple[Tensor, Tensor]:
        """As in `Terms`, the marginal of a factor all goes to its first entry."""
        layout, (nodes, pairs) = self.graph.layout, self.edges.marginals()

        def first_entry(size: int) -> Tensor:
            return torch.eye(size, 1, dtype=nodes.dtype, device=nodes.device)

        tables = [pairs if g.is_edges else first_entry(math.prod(g.shape)) for g in layout.groups]
        return nodes, layout.as_entries(tables)


Solver = Elimination | KacWard | _BesideConstants


def _choose(model: Model, method: str, max_table: int) -> Solver:
    is_learned = needs_grad(model.coupling.values)
    if model.has_factors and not is_learned and not model.has_varying_factors():
        return _BesideConstants(model, _choose(model.edges_alone(), method, max_table))
    planar = None if method == "elimination" else KacWard.of(model)
    if planar is None and method == "kac-ward":
        raise ValueError(
            f'method="kac-ward" needs an Ising lattice with x = 0 and a side of at most {MAX_SIDE}'
        )
    if planar is not None and (method == "kac-ward" or planar.width > _NARROW_LATTICE):
        return planar
    return Elimination(model, max_table)
