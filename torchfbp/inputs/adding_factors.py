"""Adding factors to a PyG `Data`."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp._core.checks import check_choice, check_indices, check_tensor
from torchfbp._core.tensors import to_numpy, working_dtype
from torchfbp.inputs.factor_batching import keep_factors_in_batches
from torchfbp.inputs.stored_factors import (
    Stored,
    checked_tensors,
    one_block,
    stored_in,
    to_host,
    to_stored,
)

Variables = Tensor | Sequence[int] | Sequence[Sequence[int]]
_CONSTRAINTS = "or", "and", "one"


class FactorData(Data):
    """A `Data` with `factors`. Unpickling one, as a loader's worker does, imports this module."""

    def subgraph(self, subset: Tensor) -> "FactorData":
        """The induced subgraph. As with edges, a factor is kept if all its variables are."""
        kept = super().subgraph(subset)
        if (stored := stored_in(self)) is not None:
            structure, log_table = checked_tensors(stored, subset.device)
            factors = to_host(structure, self.num_nodes, len(log_table))
            nodes = np.arange(self.num_nodes)[to_numpy(subset)]
            inside = factors.over_links(np.logical_and, np.isin(factors.variable, nodes))
            factors = factors.take(np.flatnonzero(inside)).on_nodes(nodes)
            kept.factors = to_stored(factors, log_table)
        return kept


keep_factors_in_batches()
# The second name is the one in the datasets that 045f620 saved.
_RELEASED_AS = "torchfbp.graph.factors.building.FactorData"
torch.serialization.add_safe_globals([FactorData, (FactorData, _RELEASED_AS)])


def add_factors(data: Data, variables: Variables, log_table: Tensor) -> Data:
    """A copy of `data` with F more factors, which add Σ_f log_table_f[x_a, x_b, ...] to its score.

    `variables` [F, d] lists the variables a, b, ... of each factor, or [d] those of a single one.
    `log_table` is [F, K_1, ..., K_d], or [K_1, ..., K_d] if the factors share it. It may hold −inf,
    and it receives gradients. An axis may have fewer states than `x`, if `x` is −inf at that
    variable's remaining states. For Ising fields, index 0 is spin −1.

    Call it again for factors of another shape. `data` may be a `Batch`, and needs no edges.
    """
    index = _as_rows(data, variables)
    count, arity = index.shape
    log_table = check_tensor("log_table", log_table, index.device)
    per_factor = log_table.dim() == arity + 1 and len(log_table) == count
    shape = log_table.shape[1:] if per_factor else log_table.shape
    if len(shape) != arity or 0 in shape:
        raise ValueError(
            f"log_table must have an axis for each of the {arity} variables, after one of length "
            f"{count} unless the factors share it, not shape {list(log_table.shape)}"
        )
    added = {
        "index": index.flatten().clone(),
        "num_states": index.new_tensor(shape).repeat(count),
        "negated": index.new_zeros(index.numel(), dtype=torch.bool),
        "arity": index.new_full((count,), arity),
        "is_count": index.new_zeros(count, dtype=torch.bool),
        "start": torch.arange(count, device=index.device) * (math.prod(shape) if per_factor else 0),
    }
    return _append_factors(data, added, log_table)


def add_count_factors(
    data: Data, variables: Variables, log_table: Tensor | str, negated: Tensor | None = None
) -> Data:
    """A copy of `data` with F more count factors, which add Σ_f log_table_f[n_f] to its score.

    n_f counts the factor's variables that are in state 1 (spin +1); each has two states. A sweep
    costs O(d²) for d variables, where a table would have 2^d entries.

    `variables` is [F, d] or [d], with −1 to pad the rows of smaller factors, or lists of any
    lengths. `log_table` is [F, d + 1], or [d + 1] if shared, or the name of a hard constraint:
    "or" (n ≥ 1), "and" (all are counted) or "one" (n = 1). `negated` is a mask in the shape of
    `variables`; where it is set, state 0 is counted instead, so "or" can express any clause.
    """
    index = _as_rows(data, variables, may_pad=True)
    (count, width), present = index.shape, index != -1
    arity = present.sum(1)
    if bool((arity == 0).any()):
        raise ValueError(f"row {int(arity.argmin())} of variables names no variable")
    if isinstance(log_table, str):
        log_table = _constraint(log_table, arity, width).to(working_dtype(data.x))
    log_table = check_tensor("log_table", log_table, index.device)
    if log_table.shape not in ((width + 1,), (count, width + 1)):
        raise ValueError(
            f"log_table must have shape [{width + 1}] or [{count}, {width + 1}], an entry for each "
            f"count from 0 to {width}, not {list(log_table.shape)}"
        )
    flags = torch.zeros_like(present) if negated is None else negated
    flags = torch.atleast_2d(check_tensor("negated", flags, index.device))
    if flags.shape != index.shape or flags.dtype != torch.bool:
        raise ValueError(f"negated must be a boolean mask of shape {list(index.shape)}")
    linked = index[present]
    added = {
        "index": linked,
        "num_states": torch.full_like(linked, 2),
        "negated": flags[present],
        "arity": arity,
        "is_count": torch.ones_like(arity, dtype=torch.bool),
        "start": torch.arange(count, device=index.device) * (log_table.dim() - 1) * (width + 1),
    }
    return _append_factors(data, added, log_table)


def _constraint(name: str, arity: Tensor, width: int) -> Tensor:
    check_choice("log_table", name, _CONSTRAINTS)
    counts = torch.arange(width + 1, device=arity.device)
    if name == "and":
        return torch.where(counts == arity[:, None], 0.0, -math.inf)
    return torch.where(counts >= 1 if name == "or" else counts == 1, 0.0, -math.inf)


def _as_rows(data: Data, variables: Any, may_pad: bool = False) -> Tensor:
    """The checked `variables` as indices [F, d]. With `may_pad`, −1 pads the shorter rows."""
    if not isinstance(data, Data):
        raise TypeError(f"data must be a PyG Data or Batch, not {type(data).__name__}")
    device = check_tensor("data.x", data.x).device
    if not isinstance(variables, Tensor):
        if may_pad and len(variables) and isinstance(variables[0], Sequence):
            width = max(map(len, variables))
            variables = [[*row, *[-1] * (width - len(row))] for row in variables]
        variables = torch.as_tensor(variables, device=device)
    if variables.dim() not in (1, 2) or variables.shape[-1] == 0:
        raise ValueError(f"variables must have shape [F, d] or [d], not {list(variables.shape)}")
    index = torch.atleast_2d(check_indices("variables", variables, device))
    # Checked before batching, after which an index out of range could name a node of another graph.
    outside = (index < (-1 if may_pad else 0)) | (index >= len(data.x))
    if bool(outside.any()):
        bad = int(index[outside][0])
        raise ValueError(f"variables holds {bad}, out of range for {len(data.x)} nodes")
    return index


def _append_factors(data: Data, added: Stored, log_table: Tensor) -> Data:
    earlier = stored_in(data)
    if earlier is None and "factors" in data:
        raise ValueError("data.factors holds something else; give that another name")
    nodes = len(data.x) if earlier is None else 0
    blocks = one_block(nodes, len(added["arity"]), log_table.numel(), log_table.device)
    added = {**added, "blocks": blocks, "log_table": log_table.flatten()}
    if earlier is not None:
        added = {key: torch.cat([earlier[key], added[key]]) for key in earlier}
    return with_stored_factors(data, added)


def with_stored_factors(data: Data, stored: Stored) -> Data:
    """A shallow copy of `data` whose `factors` are `stored`."""
    result = FactorData.from_dict(data.to_dict()) if type(data) is Data else copy.copy(data)
    result.factors = stored
    return result
