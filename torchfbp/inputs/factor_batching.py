"""Batches in which only some graphs have factors.

PyG takes the keys of a batch from its first graph, and has no hook for the others: it would drop
their factors silently. So its `collate` is wrapped, to give the graphs that lack factors an empty
set. A list in which no graph has factors is passed on unchanged.
"""

import copy
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

from torch_geometric.data import Data

from torchfbp._core.pyg_private import wrap_collate
from torchfbp.inputs.stored_factors import no_factors, stored_in


def keep_factors_in_batches() -> None:
    wrap_collate(_wrap)


def _wrap(collate: Callable) -> Callable:
    @wraps(collate)
    def wrapped(cls: type, data_list: Iterable[Any], *arguments: Any, **options: Any) -> Any:
        return collate(cls, _fill_missing_keys(list(data_list)), *arguments, **options)

    return wrapped


def _fill_missing_keys(graphs: list[Any]) -> list[Any]:
    found = [stored_in(graph) if isinstance(graph, Data) else None for graph in graphs]
    example = next((stored for stored in found if stored is not None), None)
    if example is None:
        return graphs
    copies = [copy.copy(graph) for graph in graphs]
    with_edges = next((g for g in graphs if g.num_edges > 0), None)
    for graph, stored in zip(copies, found):
        if stored is None:
            graph.factors = no_factors(graph.num_nodes, example["log_table"])
        if with_edges is not None and graph.num_edges == 0:
            _match_edges(graph, with_edges)
    return copies


def _match_edges(graph: Data, other: Data) -> None:
    """A model of factors alone needs no edge keys of its own, until it is batched with edges."""
    if "edge_index" in other:
        graph.edge_index = other.edge_index[:, :0]
    if "compatibility" in other and "compatibility" not in graph:
        graph.compatibility = other.compatibility
    for key in "edge_attr", "edge_weight":
        if key not in other:
            continue
        values = other[key]
        is_listed = getattr(values, "shape", ())[:1] == (other.num_edges,)
        is_table = getattr(values, "ndim", 0) == 2 and values.shape[1] > 1
        graph[key] = values[:0] if is_listed and not is_table else values
