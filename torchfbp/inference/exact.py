"""Exact inference on a batch: it picks a solver for each graph, and gathers their answers."""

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
        """A most likely assignment and its score, always by elimination."""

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
        is_planar = [isinstance(solver, KacWard) for solver in self._solvers]
        self.method = ["kac-ward" if planar else "elimination" for planar in is_planar]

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
        nodes, edges = zip(*(solver.marginals() for solver in self._solvers))
        _, node_index, edge_index = zip(*self._graphs)
        return _in_order(nodes, node_index), _in_order(edges, edge_index)

    def node_beliefs(self) -> Tensor:
        nodes = self._marginals[0].T
        return nodes.to(self._dtype, copy=True, memory_format=torch.contiguous_format)

    def edge_beliefs(self) -> Tensor:
        nodes, edges = self._marginals
        pairs = self._model.topology.edge_outputs(edges, lambda: nodes)
        return pairs.to(self._dtype, copy=True)

    def factor_beliefs(self) -> FactorBeliefs | None:
        return self._model.topology.factor_outputs(lambda: self._marginals[1].to(self._dtype))

    def entropy(self) -> Tensor:
        return self._model.entropy(self._log_z, *self._marginals).to(self._dtype)


def exact(data: Data, method: str = "auto", max_table: int = MAX_TABLE) -> ExactResult:
    """log Z = log Σ_x exp(score(x)) and the marginals, differentiable, computed in float64.

    "elimination" works on any graph whose largest table has at most `max_table` entries, and
    otherwise raises `TooWideError` before it allocates. "kac-ward" takes zero-field Ising
    lattices whose shorter side is at most 128. "auto" uses it on those wider than 12.
    """
    check_choice("method", method, ("auto", "elimination", "kac-ward"))
    check_count("max_table", max_table)
    return solve_exactly(model_of(data), method, max_table)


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


def _in_order(values: tuple[Tensor, ...], indices: tuple[Tensor, ...]) -> Tensor:
    """Join the graphs' values, whose last dimensions are those of their indices."""
    joined = torch.cat([own.flatten(-index.dim()) for own, index in zip(values, indices)], -1)
    return joined[..., torch.cat([index.flatten() for index in indices]).argsort()]


def _choose(model: Model, method: str, max_table: int) -> Elimination | KacWard:
    planar = None if method == "elimination" else KacWard.of(model)
    if planar is None and method == "kac-ward":
        raise ValueError(
            f'method="kac-ward" needs an Ising lattice with x = 0 and a side of at most {MAX_SIDE}'
        )
    if planar is not None and (method == "kac-ward" or planar.width > _NARROW_LATTICE):
        return planar
    return Elimination(model, max_table)
