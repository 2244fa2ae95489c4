"""From an adjacency matrix, dense or sparse, to a list of edges."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfbp._core.checks import check_tensor
from torchfbp._core.tensors import precise_dtype
from torchfbp._core.torch_private import stored_indices

# Entries (a, b) and (b, a) may differ by a fraction of their size, plus some ulps of the largest.
_SYMMETRY_RTOL, _SYMMETRY_ULPS = 1e-3, 16


class Entries(NamedTuple):
    ends: Tensor  # [2, E], row by row
    values: Tensor  # [E, ...]
    as_stored: bool  # whether they were stored in this order, so per-edge values line up with them


def is_sparse(value: Any) -> bool:
    """Whether it is a sparse tensor in any of torch's layouts, or a torch_sparse `SparseTensor`."""
    return value.layout != torch.strided if isinstance(value, Tensor) else hasattr(value, "coo")


def entries_of(name: str, matrix: Any, num_nodes: int) -> Entries:
    """The stored entries of a sparse matrix [N, N, ...], or the non-zero ones of a dense matrix."""
    if is_sparse(matrix) and not isinstance(matrix, Tensor):
        matrix = matrix.to_torch_sparse_coo_tensor()
    shape = list(check_tensor(name, matrix).shape)
    if shape[:2] != [num_nodes, num_nodes]:
        raise ValueError(f"{name} must be a square matrix of {num_nodes} rows, not {shape}")
    if not is_sparse(matrix):
        index = (matrix != 0).unsqueeze(-1).flatten(2).any(2).nonzero().T.contiguous()
        return Entries(index, matrix[index[0], index[1]], False)
    stored = matrix.to_sparse_coo()
    if stored.sparse_dim() != 2:
        raise ValueError(f"{name} must have two sparse dimensions, not {stored.sparse_dim()}")
    merged = stored.coalesce()
    listed = merged.indices() if stored.is_coalesced() else stored_indices(stored)
    in_order = listed is not None and torch.equal(listed, merged.indices())
    by_rows = matrix.layout in (torch.sparse_coo, torch.sparse_csr)
    return Entries(merged.indices(), merged.values(), in_order and by_rows)


def check_symmetry(name: str, index: Tensor, values: Tensor, num_nodes: int) -> None:
    """Refuse a matrix (its non-zero entries, row by row) that is neither symmetric nor triangular.

    Entries (a, b) and (b, a) are averaged, and one without its mirror counts in full. So in a mix
    of the two, a coupling would halve when its mirror went from 0 to almost 0.
    """
    ulp = torch.finfo(values.dtype).eps if values.is_floating_point() else 0.0
    off_diagonal = index[0] != index[1]
    rows, columns = index[:, off_diagonal]
    values = values.detach()[off_diagonal].to(precise_dtype(index.device))
    if len(rows) == 0:
        return
    keys, mirror_keys = rows * num_nodes + columns, columns * num_nodes + rows
    place = torch.searchsorted(keys, mirror_keys).clamp(max=len(keys) - 1)
    paired = keys[place] == mirror_keys
    if not bool(paired.any()):
        return
    mirrors = values[place].mT if values.dim() == 3 else values[place]
    values, mirrors = values.reshape(len(keys), -1), mirrors.reshape(len(keys), -1)
    mirrors = mirrors.where(paired[:, None], 0.0)
    sizes = values.nan_to_num(0.0, 0.0, 0.0).abs()
    allowed = _SYMMETRY_RTOL * sizes + _SYMMETRY_ULPS * ulp * sizes.max()
    differ = ((values - mirrors).abs() > allowed).any(1)
    if bool(differ.any()):
        a, b = int(rows[differ][0]), int(columns[differ][0])
        raise ValueError(
            f"{name} is neither symmetric nor triangular: entries ({a}, {b}) and ({b}, {a}) "
            "differ. Pass (J + J.T) / 2, or J.triu()"
        )
