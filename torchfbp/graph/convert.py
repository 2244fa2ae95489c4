"""Ising models from networkx graphs and coupling matrices."""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch_geometric.data import Data


def from_networkx(
    graph: Any, coupling: str = "weight", field: str = "field", dtype: torch.dtype | None = None
) -> Data:
    """A model from the named edge and node attributes, with nodes in the graph's order.

    Every edge needs its coupling; a missing field is 0. For K states the fields are vectors [K],
    and the couplings Potts weights or tables [K, K] in the order in which `graph.edges` lists the
    two ends.
    """
    number = {node: index for index, node in enumerate(graph.nodes)}
    edges = list(graph.edges(data=coupling))
    for a, b, value in edges:
        if value is None:
            raise ValueError(f"coupling: the edge ({a!r}, {b!r}) has no attribute {coupling!r}")
    fields = [value for _, value in graph.nodes(data=field, default=0.0)]
    couplings = np.array([value for *_, value in edges], dtype=np.float64)
    x = np.array(np.broadcast_arrays(*fields), dtype=np.float64)
    if x.ndim == 1 and couplings.ndim == 3:
        x = x[:, None].repeat(couplings.shape[1], 1)
    ends = torch.tensor([(number[a], number[b]) for a, b, _ in edges], dtype=torch.long)
    dtype = dtype or torch.get_default_dtype()
    return Data(
        x=torch.tensor(x, dtype=dtype),
        edge_index=ends.view(-1, 2).T.contiguous(),
        edge_attr=torch.tensor(couplings, dtype=dtype),
        num_nodes=len(number),
    )


def from_matrix(couplings: Any, field: Tensor | None = None) -> Data:
    """The model exp(Σ_{a<b} J_ab x_a x_b + Σ h_a x_a), from a dense or sparse J [N, N].

    J is a torch, NumPy or SciPy matrix: symmetric, or triangular. Each non-zero entry becomes a
    column of `edge_index`, so the usual rule applies: J_ab and J_ba are averaged, and the diagonal
    is a constant. Gradients reach the non-zero entries.
    """
    if sparse.issparse(couplings):
        entries = couplings.tocoo()
        index = np.stack([entries.row, entries.col])
        couplings = torch.sparse_coo_tensor(
            torch.tensor(index), torch.tensor(entries.data), entries.shape, check_invariants=True
        )
    matrix = torch.as_tensor(couplings)
    if matrix.dim() != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"couplings must be a square matrix, not {list(matrix.shape)}")
    if matrix.layout == torch.strided:
        edge_index = matrix.nonzero().T.contiguous()
        values = matrix[edge_index[0], edge_index[1]]
    else:
        entries = matrix.to_sparse_coo().coalesce()
        stored = entries.values() != 0
        edge_index, values = entries.indices()[:, stored], entries.values()[stored]
    values = values if values.is_floating_point() else values.to(torch.get_default_dtype())
    x = values.new_zeros(len(matrix)) if field is None else torch.as_tensor(field)
    if x.shape[:1] != matrix.shape[:1]:
        raise ValueError(f"field must have {len(matrix)} rows, not shape {list(x.shape)}")
    return Data(x=x, edge_index=edge_index, edge_attr=values, num_nodes=len(matrix))
