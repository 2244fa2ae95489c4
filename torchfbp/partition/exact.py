"""Exact inference, where the graph allows it."""

from dataclasses import replace

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp.errors import TooWideError
from torchfbp.graph.model import Model
from torchfbp.graph.reading import model_of
from torchfbp.partition.elimination import Elimination
from torchfbp.partition.kac_ward import MAX_SIDE, KacWard
from torchfbp.partition.ordering import MAX_TABLE
from torchfbp.passing.decode import Decoding
from torchfbp.passing.solution import lazy
from torchfbp.passing.system import System
from torchfbp.tensors import check_choice, check_count

_NARROW_LATTICE = 12


class ExactResult:
    """`log_z` [G], and `method`, the name of each graph's solver. The rest is computed on use."""

    def __init__(self, model: Model, method: str = "auto", max_table: int = MAX_TABLE) -> None:
        self._dtype, self._max_table = model.field.dtype, max_table
        wide = model.offset.dtype
        self._model = replace(model, field=model.field.to(wide), coupling=model.coupling.to(wide))
        self._graphs = self._model.graphs()
        self._solvers = [_choose(graph, method, max_table) for graph, _, _ in self._graphs]
        values = [self._solve(number, method) for number in range(len(self._graphs))]
        self._log_z = torch.stack(values) + model.offset
        self.log_z = self._log_z.to(self._dtype)
        self.method = [
            "kac-ward" if isinstance(s, KacWard) else "elimination" for s in self._solvers
        ]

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

    @lazy
    def _marginals(self) -> tuple[Tensor, Tensor]:
        nodes, edges = zip(*(solver.marginals() for solver in self._solvers))
        _, node_index, edge_index = zip(*self._graphs)
        dtype = self._dtype
        return _in_order(nodes, node_index).to(dtype), _in_order(edges, edge_index).to(dtype)

    @lazy
    def node_beliefs(self) -> Tensor:
        """The marginals [N, K]."""
        return self._marginals[0].T.contiguous()

    @lazy
    def edge_beliefs(self) -> Tensor:
        """The pair marginals [E, K, K], for the caller's columns."""
        return self._model.on_columns(self._marginals[1], self.node_beliefs)

    def decode(self) -> Decoding:
        """A most likely assignment and its score, always by elimination."""
        model = self._model.precise()
        found = (Elimination(graph, self._max_table).most_likely() for graph, _, _ in self._graphs)
        states = _in_order(tuple(found), tuple(nodes for _, nodes, _ in self._graphs))
        score = model.per_graph(System.of(model).score(states))
        return Decoding(states, score.to(self._dtype))

    def __repr__(self) -> str:
        return f"ExactResult(log_z={self.log_z.tolist()}, method={self.method})"


def exact(data: Data, method: str = "auto", max_table: int = MAX_TABLE) -> ExactResult:
    """log Z = log Σ_x exp(score(x)) and the marginals, differentiable, computed in float64.

    "elimination" works on any graph whose largest table has at most `max_table` entries, and
    otherwise raises `TooWideError` before it allocates. "kac-ward" takes zero-field Ising
    lattices whose shorter side is at most 128. "auto" uses it on those wider than 12.
    """
    check_choice("method", method, ("auto", "elimination", "kac-ward"))
    check_count("max_table", max_table)
    return ExactResult(model_of(data), method, max_table)


def _in_order(values: tuple[Tensor, ...], indices: tuple[Tensor, ...]) -> Tensor:
    return torch.cat(values, -1)[..., torch.cat(indices).argsort()]


def _choose(model: Model, method: str, max_table: int) -> Elimination | KacWard:
    planar = None if method == "elimination" else KacWard.of(model)
    if planar is None and method == "kac-ward":
        raise ValueError(
            f'method="kac-ward" needs an Ising lattice with x = 0 and a side of at most {MAX_SIDE}'
        )
    if planar is not None and (method == "kac-ward" or planar.width > _NARROW_LATTICE):
        return planar
    return Elimination(model, max_table)
