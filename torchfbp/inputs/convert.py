"""Ising models from networkx graphs, coupling matrices and QUBO matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import coalesce

from torchfbp._core.checks import as_real
from torchfbp._core.tensors import as_floating, precise_dtype, working_dtype
from torchfbp.inputs.adjacency import check_symmetry, entries_of


def model_data(
    x: Tensor,
    edge_index: Tensor,
    edge_attr: Tensor,
    log_offset: Tensor | None = None,
    num_states: Tensor | None = None,
) -> Data:
    """The `Data` of every constructor. A batch drops the keys that its first graph lacks."""
    states = max(2, x.shape[1]) if x.dim() == 2 else 2
    return Data(
        x=x,
        edge_index=edge_index,
        edge_attr=edge_attr,
        num_nodes=len(x),
        num_states=edge_index.new_full((len(x),), states) if num_states is None else num_states,
        log_offset=x.new_zeros(1) if log_offset is None else log_offset.reshape(1),
    )


def from_networkx(
    graph: Any, coupling: str = "weight", field: str = "field", dtype: torch.dtype | None = None
) -> Data:
    """Build a model from a NetworkX graph.

    Args:
        graph: its nodes are numbered in its own order.
        coupling: the edge attribute, which every edge needs. For K states it holds Potts weights or
            tables [K, K], indexed in the order in which `graph.edges` lists the two ends.
        field: the node attribute; for K states, vectors [K]. A missing one is 0, but if you name
            another attribute, some node must have it.
        dtype: by default torch's, or float64 if a value is a NumPy float64 or a whole number that
            the default would round.

    Returns:
        A `Data`.

    Examples:
        >>> import networkx
        >>> graph = networkx.Graph([("a", "b", {"weight": -1.0})])
        >>> graph.nodes["a"]["field"] = 0.5
        >>> torchfbp.decode(torchfbp.from_networkx(graph)).assignment
        tensor([1, 0])
    """
    number = {node: index for index, node in enumerate(graph.nodes)}
    edges = list(graph.edges(data=coupling))
    for a, b, value in edges:
        if value is None:
            raise ValueError(f"coupling: the edge ({a!r}, {b!r}) has no attribute {coupling!r}")
    if field != "field" and number and not any(field in graph.nodes[node] for node in number):
        raise ValueError(f"field: no node has the attribute {field!r}")
    fields = [value for _, value in graph.nodes(data=field, default=0.0)]
    weights = [value for *_, value in edges]
    couplings = np.array(weights, dtype=np.float64)
    x = np.array(np.broadcast_arrays(*fields), dtype=np.float64)
    if x.ndim == 1 and couplings.ndim == 3:
        x = x[:, None].repeat(couplings.shape[1], 1)
    ends = torch.tensor([(number[a], number[b]) for a, b, _ in edges], dtype=torch.long)
    if dtype is None:
        types = {getattr(value, "dtype", None) for value in (*fields, *weights)}
        is_double = np.dtype(np.float64) in types or torch.float64 in types
        dtype = torch.float64 if is_double else _dtype_for(np.r_[x.ravel(), couplings.ravel()])
    potentials, edge_attr = (torch.tensor(each, dtype=dtype) for each in (x, couplings))
    return model_data(potentials, ends.view(-1, 2).T.contiguous(), edge_attr)


def from_matrix(couplings: Any, field: Tensor | None = None) -> Data:
    """The model exp(Σ_{a<b} J_ab x_a x_b + Σ h_a x_a), from a dense or sparse J [N, N].

    Args:
        couplings: J, as a torch, NumPy or SciPy matrix: symmetric, or with each coupling on one
            side of the diagonal. The diagonal adds a constant to log Z. Gradients reach the
            non-zero entries. Integers take torch's default dtype, or float64 if that would round
            one.
        field: h [N]; by default 0.

    Returns:
        A `Data`, with a column of `edge_index` for each non-zero entry.

    Examples:
        >>> data = torchfbp.from_matrix(torch.tensor([[0.0, 0.5], [0.5, 0.0]]))
        >>> torchfbp.exact(data).log_z  # log(4 cosh 0.5)
        tensor([1.5064])
    """
    edge_index, values, size = _non_zero("couplings", couplings)
    check_symmetry("couplings", edge_index, values, size)
    values = as_floating(values, torch.get_default_dtype())
    x = values.new_zeros(size) if field is None else _as_tensor(field, working_dtype(values))
    x = as_floating(x.to(values.device), values.dtype)
    if x.shape[:1] != (size,):
        raise ValueError(f"field must have {size} rows, not shape {list(x.shape)}")
    return model_data(x, edge_index, values)


def from_qubo(matrix: Any, offset: float | Tensor = 0.0) -> Data:
    """The Ising model p(z) ∝ exp(−E(z)), for the energy E(z) = zᵀ Q z + offset of z in {0, 1}^N.

    Args:
        matrix: Q, any square torch, NumPy or SciPy matrix, dense or sparse; Q_ab and Q_ba both
            count. An integer Q gives float64. Gradients reach the non-zero entries.
        offset: the constant of the energy.

    Returns:
        A `Data` in which state 1 is z = 1. The constant is kept in `log_offset`, so a `score` is
        exactly −E, and `decode` searches for the minimum.

    Examples:
        >>> best = torchfbp.decode(torchfbp.from_qubo([[-1, 2], [0, -3]], offset=5))
        >>> best.assignment.tolist(), -best.score.item()
        ([0, 1], 2.0)
    """
    (rows, columns), given, size = _non_zero("matrix", matrix)
    # With z = (1 + x) / 2, Q_ab z_a z_b = Q_ab (1 + x_a + x_b + x_a x_b) / 4, also for a = b.
    quarters, is_edge = -given.to(precise_dtype(given.device)) / 4, rows != columns
    fields = quarters.new_zeros(size).index_add(0, rows, quarters).index_add(0, columns, quarters)
    constant = quarters.sum() + quarters[~is_edge].sum() - as_real("offset", offset, quarters)
    ends = torch.stack([rows.minimum(columns), rows.maximum(columns)])[:, is_edge]
    edge_index, couplings = coalesce(ends, quarters[is_edge], size)
    dtype = working_dtype(given) if given.is_floating_point() else quarters.dtype
    return model_data(fields.to(dtype), edge_index, couplings.to(dtype), constant)


def _dtype_for(numbers: np.ndarray) -> torch.dtype:
    """The dtype for Python's numbers: torch's default, unless it would round a whole number."""
    whole = torch.tensor(numbers[numbers == numbers.round()])
    default = torch.get_default_dtype()
    return default if torch.equal(whole.to(default).to(whole.dtype), whole) else torch.float64


def _as_tensor(values: Any, at_least: torch.dtype = torch.float32) -> Tensor:
    """A tensor or an array in its own dtype, or lists of Python's numbers in one that suits."""
    if isinstance(values, Tensor):
        return values
    array = np.array(values, order="C")
    if hasattr(values, "__array__") or array.dtype.kind != "f":
        return torch.tensor(array)
    return torch.tensor(array, dtype=torch.promote_types(_dtype_for(array), at_least))


def _non_zero(name: str, matrix: Any) -> tuple[Tensor, Tensor, int]:
    """The indices [2, E] and values of a square matrix's non-zero entries, and its size."""
    if sparse.issparse(matrix):
        listed = matrix.tocoo()
        index, values = torch.tensor(np.stack([listed.row, listed.col])), torch.tensor(listed.data)
        matrix = torch.sparse_coo_tensor(index, values, listed.shape, check_invariants=True)
    if isinstance(matrix, Mapping):
        raise TypeError(f"{name} must be a matrix, not a mapping; a SciPy dok_array is both")
    matrix = _as_tensor(matrix)
    if matrix.dim() != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, not {list(matrix.shape)}")
    index, values, _ = entries_of(name, matrix, len(matrix))
    return index[:, values != 0], values[values != 0], len(matrix)
