"""Reading a PyG `Data` or `Batch`. One that cannot be read in full is refused."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn import Parameter

from torchfbp._core.checks import as_number, check_tensor, refuse_any
from torchfbp._core.pyg_private import batch_slices
from torchfbp._core.tensors import precise_dtype, working_dtype
from torchfbp.errors import warn
from torchfbp.graph.sizes import check_tables
from torchfbp.graph.topology import Topology
from torchfbp.inputs.adjacency import check_symmetry, entries_of, is_sparse
from torchfbp.inputs.stale_copies import warn_if_stale
from torchfbp.inputs.stored_factors import GivenFactors, given_factors

if TYPE_CHECKING:
    from torch_geometric.data import Data

_PER_EDGE = "edge_attr", "edge_weight", "edge_rho"


@dataclass
class Inputs:
    """A model as the caller gave it, before checking. The names mean what they do in `Data`."""

    x: Tensor
    edge_index: Tensor | Topology
    edge_attr: Tensor | float | None
    batch: Tensor | None = None
    num_graphs: int | None = None
    evidence: Tensor | None = None
    log_offset: Tensor | float | None = None
    edge_rho: Tensor | float | None = None
    compatibility: Tensor | None = None
    band: int | None = None
    factors: GivenFactors | None = None


def check_nodes(x: object) -> Tensor:
    x = check_tensor("x", x)
    if x.dim() not in (1, 2) or (x.dim() == 2 and x.shape[1] == 0):
        raise ValueError(f"x must have shape [N], [N, 1] or [N, K], not {list(x.shape)}")
    return x


def unpack(
    data: "Data", evidence: Tensor | None = None, compatibility: Tensor | None = None
) -> Inputs:
    """Extract the model's inputs. `evidence` and `compatibility`, if given, override the data's."""
    from torch_geometric.data import Batch, Data

    if not isinstance(data, Data):
        raise TypeError(f"data must be a PyG Data or Batch, not {type(data).__name__}")
    if isinstance(data, Batch) and data.batch is None:
        raise ValueError("data has no batch vector; collate it with PyG's DataLoader")
    x = check_nodes(data.x)
    if data.num_nodes != x.shape[0]:
        raise ValueError(f"x has {x.shape[0]} rows, but num_nodes is {data.num_nodes}")
    edge_index, stored = edges_of(data, not all(is_shared(data.get(key)) for key in _PER_EDGE))
    edge_index = edge_index if edge_index.numel() else edge_index.to(x.device)
    name = "edge_attr" if "edge_attr" in data else "edge_weight"
    couplings, rho, offset = data.get(name), data.get("edge_rho"), _offsets(data)
    batch, num_graphs, table = data.batch, None, _stored_table(data.get("compatibility"))
    factors = given_factors(data, x.device)
    warn_if_stale('factors["log_table"]', factors and factors.log_table)
    warn_if_stale("compatibility", table if compatibility is None else None)
    for key in "x", name:
        warn_if_stale(key, data.get(key), plain_copies_only=True)
    if isinstance(data, Batch):
        batch, num_graphs = batch.to(x.device), data.num_graphs
        couplings, rho = (_on_edges(data, key, edge_index, batch) for key in (name, "edge_rho"))
        if isinstance(table, Tensor) and table.shape == (num_graphs * x.shape[-1], x.shape[-1]):
            table = table.unflatten(0, (num_graphs, -1))  # batching has stacked them
    for key in (name, "compatibility") if compatibility is None else (name,):
        _check_table_kept_its_rows(data, key, edge_index, was_sorted=stored is not None)
    if stored is not None:
        check_attr_overrides(data.get(name), stored)
        couplings = stored if couplings is None else couplings
    if couplings is None and edge_index.numel() == 0:
        couplings = 0.0
    evidence = data.get("evidence") if evidence is None else evidence
    table = table if compatibility is None else compatibility
    pairwise = x, edge_index, couplings, batch, num_graphs, evidence, offset, rho, table
    return Inputs(*pairwise, factors=factors)


def edges_of(data: "Data", ordered: bool) -> tuple[Tensor, Tensor | None]:
    """The columns [2, E], and their values if they come from a matrix: see `from_adjacency`."""
    listed = data.edge_index is not None and not is_sparse(data.edge_index)
    keys = data.keys()
    names = [name for name in ("edge_index", "adj_t", "adj") if name in keys]
    if not names:
        for key in keys:
            if key == "face" or "edge_index" in key or key.startswith("adj"):
                raise ValueError(f"data has {key}, but edges come from edge_index, adj_t or adj")
        return torch.zeros(2, 0, dtype=torch.long), None
    if listed:
        edge_index, values = check_tensor("edge_index", data.edge_index), None
    else:
        edge_index, values = _read_matrix(data, names[0], ordered)
    for other in names[1:]:
        _check_no_extra_edges(data, other, names[0], edge_index)
    return edge_index, values


def from_adjacency(name: str, matrix: Any, num_nodes: int, ordered: bool) -> tuple[Tensor, Tensor]:
    """The `edge_index` and values of a matrix. As in PyG it is transposed, unless named "adj".

    `ordered` says that other per-edge values rely on the stored order of its entries.
    """
    if getattr(matrix, "layout", None) in (torch.sparse_bsr, torch.sparse_bsc):
        raise ValueError(f"{name} is stored in blocks, whose zeros would count as edges; use CSR")
    index, values, as_stored = entries_of(name, matrix, num_nodes)
    if ordered and not as_stored:
        raise ValueError(
            f"values for each edge ({', '.join(_PER_EDGE)}) cannot be matched with the entries of "
            f"{name}, which is dense or not stored row by row; use an edge_index"
        )
    if values.dim() == 2 and values.shape[1] != 1:  # it could pass for one shared table
        raise ValueError(f"{name} must hold numbers or K×K tables, not vectors")
    if not is_sparse(matrix):
        check_symmetry(name, index, values, num_nodes)
    return index if name == "adj" else index.flip(0), values


def is_shared(values: Any) -> bool:
    """Whether it is one number or one table, for all edges."""
    if not isinstance(values, Tensor):
        return True
    return values.numel() == 1 or (values.dim() == 2 and values.shape[1] > 1)


def check_attr_overrides(edge_attr: Any, stored: Tensor) -> None:
    """`edge_attr` overrides a matrix's values. Refuse a shared one, which may be meant to scale."""
    if edge_attr is None or len(stored) < 2:
        return
    if (is_shared(edge_attr) or len(edge_attr) != len(stored)) and not bool((stored == 1).all()):
        raise ValueError(
            "the adjacency matrix has values other than 1, and edge_attr does not replace each "
            "of them; keep one of the two"
        )


def _read_matrix(data: "Data", name: str, ordered: bool) -> tuple[Tensor, Tensor]:
    edge_index, values = from_adjacency(name, data[name], data.num_nodes, ordered)
    real = data.get("mask")
    if not is_sparse(data[name]) and isinstance(real, Tensor) and real.dtype == torch.bool:
        padding = ~real.flatten()
        if bool(padding.any()) and not bool(padding[edge_index].any()):
            raise ValueError("data has padding nodes, marked by mask, which would count in log Z")
    return edge_index, values


def _stored_table(given: Any) -> Any:
    if isinstance(given, Mapping) and list(given) != ["table"]:
        raise ValueError(f'a stored compatibility must be {{"table": μ}}, not have {list(given)}')
    return given["table"] if isinstance(given, Mapping) else given


def _check_table_kept_its_rows(
    data: "Data", key: str, edge_index: Tensor, was_sorted: bool
) -> None:
    """PyG reorders the rows of any tensor that has as many as the graph has nodes, or edges."""
    table, states = data.get(key), data.x.shape[-1]
    if not isinstance(table, Tensor) or table.dim() != 2 or data.x.dim() != 2 or states < 2:
        return
    # What PyG has reordered is no parameter any more.
    if table.shape[1] != states or isinstance(table, Parameter) or torch.compiler.is_compiling():
        return
    remedy = 'store it as data.compatibility = {"table": table}, which PyG leaves alone'
    if was_sorted:  # by `ToSparseTensor`
        graph = edge_index[0] * 0 if data.batch is None else data.batch[edge_index[0]]
        if bool((graph.bincount() == states).any()):
            raise ValueError(
                f"with {states} edges, the rows of a shared {states}×{states} table may have been "
                f"sorted along with them; {remedy}"
            )
    slices = batch_slices(data) if hasattr(data, "num_graphs") else {}
    if len(table) != states * (data.num_graphs if key in slices and len(table) != states else 1):
        return  # its shape is refused later
    totals = len(data.x), edge_index.shape[1]
    for what, rows, total in zip(("nodes", "edges"), ("x", "edge_index"), totals):
        each = slices[rows].diff(dim=0).tolist() if key in slices and rows in slices else []
        if len(table) == total or states in each:
            warn(
                f"{key} has as many rows as a graph has {what}, so PyG reorders them whenever it "
                f"reorders the {what}; {remedy}",
                UserWarning,
            )
            return


def _offsets(data: "Data") -> Any:
    """`log_offset` per graph. PyG takes a tensor [1] to belong to a graph's only edge or node."""
    if (offset := data.get("log_offset")) is None:
        return None
    slices = {}
    if hasattr(data, "num_graphs"):
        slices = batch_slices(data)
        offset = _collated(offset, data.x.device, precise_dtype(data.x.device))
    if not isinstance(offset, Tensor) or offset.dim() != 1:
        return offset
    if "log_offset" in slices and len(offset) == slices["log_offset"][-1]:
        sizes = slices["log_offset"].diff().tolist()
    else:
        sizes = [len(offset)] if data.batch is None else [1] * len(offset)
    if all(size == 1 for size in sizes):
        return offset
    if 0 in sizes:
        warn("PyG has dropped log_offset along with a graph's only edge; it is now 0", UserWarning)
    pieces = offset.split(sizes)
    for piece in (piece for piece in pieces if len(piece) > 1):
        # `concat` lists the offsets of two models, and `ToUndirected` repeats that of one.
        refuse_any(piece != 0, f"log_offset must have one value per graph, not {len(piece)}")
    return torch.stack([piece.sum() for piece in pieces])


def _check_no_extra_edges(data: "Data", name: str, first: str, edge_index: Tensor) -> None:
    """A second form of the graph, such as a normalised one for a GCN, may only add self-loops."""
    other = entries_of(name, data[name], data.num_nodes).ends.to(edge_index.device)
    keys = [ends.amin(0) * data.num_nodes + ends.amax(0) for ends in (other, edge_index.long())]
    if not bool((torch.isin(*keys) | (other[0] == other[1])).all()):
        raise ValueError(f"{name} has edges that {first} lacks; keep one of the two")


def _collated(values: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """PyG collates Python's numbers on the CPU, and leaves NumPy's in a list."""
    if isinstance(values, list):
        return torch.tensor([as_number(value) for value in values], dtype=dtype, device=device)
    return values.to(device) if isinstance(values, Tensor) else values


def _on_edges(data: "Data", key: str, edge_index: Tensor, batch: Tensor) -> Any:
    """The values of `key` per edge. Batching stacks each graph's shared value, so expand those."""
    slices = batch_slices(data)
    values = _collated(data.get(key), batch.device, working_dtype(data.x))
    if key not in slices or not isinstance(values, Tensor) or values.dim() == 0:
        return values
    states = data.x.shape[1] if data.x.dim() == 2 else 1
    if states > 1 and values.shape == (data.num_graphs * states, states):
        check_tables(states, edge_index.shape[1], values)
        return values.view(-1, states, states)[batch[edge_index[0]]]
    sizes = slices[key].diff().tolist()
    if sum(sizes) != len(values):  # replaced since it was collated
        return values
    if "edge_index" in slices and slices["edge_index"].dim() == 1:
        counts = slices["edge_index"].diff().tolist()
    else:
        counts = torch.bincount(batch[edge_index[0]], minlength=len(sizes)).tolist()
    if sizes == counts:
        return values
    if set(sizes) == {1}:
        return values[batch[edge_index[0]]]
    pieces = []
    for graph, (piece, count) in enumerate(zip(values.split(sizes), counts)):
        if len(piece) not in (1, count):
            raise ValueError(f"graph {graph} has {count} edges, but {len(piece)} rows of {key}")
        pieces.append(piece.expand(count, *piece.shape[1:]))
    return torch.cat(pieces)
