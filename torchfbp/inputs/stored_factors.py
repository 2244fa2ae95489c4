"""The form of `data.factors`: a dict of tensors that PyG batches, moves and saves as they are.

    index       [I]     the variables of each factor in turn; batching shifts them
    num_states  [I]     the length of the table's axis for that variable
    negated     [I]     whether a count factor counts that variable's state 0
    arity       [F]
    is_count    [F]
    start       [F]     where the factor's table begins within its block; equal if it is shared
    log_table   [T]     all tables, flattened
    blocks      [B, 3]  the nodes, factors and table entries that each graph or call has added

They are in a dict because PyG's transforms take any tensor of N or E rows to belong to the nodes or
the edges, and would reorder it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.checks import check_tensor
from torchfbp._core.tensors import to_numpy
from torchfbp.graph.host.host_factors import HostFactors

Stored = Mapping[str, Tensor]
_PER_LINK, _PER_FACTOR = ("index", "num_states", "negated"), ("arity", "is_count", "start")
STRUCTURE = (*_PER_LINK, *_PER_FACTOR, "blocks")
_FLAGS = "negated", "is_count"
MAX_ENTRIES = 1 << 29  # processed per sweep: 4 GB in float64


def stored_in(data: Any) -> Stored | None:
    """`data.factors`, or None if it is missing or the caller keeps something else there."""
    factors = data.get("factors")
    return factors if isinstance(factors, Mapping) and "blocks" in factors else None


def no_factors(num_nodes: int, log_table: Tensor) -> Stored:
    """An empty set of factors, with the device and dtype of `log_table`."""
    empty = {
        key: log_table.new_zeros(0, dtype=torch.bool if key in _FLAGS else torch.long)
        for key in (*_PER_LINK, *_PER_FACTOR)
    }
    blocks = one_block(num_nodes, 0, 0, log_table.device)
    return {**empty, "blocks": blocks, "log_table": log_table.new_zeros(0)}


def one_block(nodes: int, factors: int, entries: int, device: torch.device) -> Tensor:
    return torch.tensor([[nodes, factors, entries]], device=device)


def to_stored(factors: HostFactors, log_table: Tensor) -> Stored:
    per_link = factors.variable, factors.num_states, factors.negated
    arrays = *per_link, factors.arity, factors.is_count, factors.start
    stored = {k: torch.tensor(v, device=log_table.device) for k, v in zip(STRUCTURE, arrays)}
    blocks = one_block(factors.num_nodes, len(factors), len(log_table), log_table.device)
    return {**stored, "blocks": blocks, "log_table": log_table}


def checked_tensors(stored: Stored, device: torch.device) -> tuple[list[Tensor], Tensor]:
    """The checked tensors that `STRUCTURE` names, and the flattened `log_table`."""
    *structure, log_table = (
        check_tensor(f'factors["{key}"]', stored.get(key), device)
        for key in (*STRUCTURE, "log_table")
    )
    return structure, log_table.flatten()


def to_host(structure: list[Tensor], num_nodes: int, num_entries: int) -> HostFactors:
    """Convert to `HostFactors`, checked against the numbers of nodes and `log_table` entries."""
    variable, num_states, negated, arity, is_count, start, blocks = map(to_numpy, structure)
    nodes, counts, entries = blocks.T
    if nodes.sum() != num_nodes:
        raise ValueError(
            f"the factors were added to a graph of {nodes.sum()} nodes, and this one has "
            f"{num_nodes}; add them after any transform that adds or drops nodes"
        )
    if (expected := entries.sum()) != num_entries:
        raise ValueError(f'factors["log_table"] must have {expected} entries, not {num_entries}')
    matching = len(arity) == len(is_count) == len(start) == counts.sum()
    if not (matching and len(variable) == len(num_states) == len(negated) == arity.sum()):
        raise ValueError("the tensors in data.factors do not match; build them with add_factors")
    start = start + np.repeat(np.cumsum(entries) - entries, counts)
    factors = HostFactors(num_nodes, arity, is_count, start, variable, num_states, negated)
    _check_variables(factors)
    if (total := int(np.where(is_count, arity**2, factors.size).sum())) > MAX_ENTRIES:
        raise ValueError(
            f"the factors have {total:,} entries, with a shared table counted for each and d² for "
            f"a count over d variables; the limit is {MAX_ENTRIES:,}"
        )
    return factors


def _check_variables(factors: HostFactors) -> None:
    variable, owner, count = factors.variable, factors.link_factor, factors.num_nodes
    for link in np.flatnonzero((variable < 0) | (variable >= count))[:1]:
        raise ValueError(
            f"factor {owner[link]} names variable {variable[link]}, out of range for {count} nodes"
        )
    keys = np.sort(owner * count + variable)
    for key in keys[1:][keys[1:] == keys[:-1]][:1]:
        raise ValueError(f"factor {key // count} names variable {key % count} twice")
