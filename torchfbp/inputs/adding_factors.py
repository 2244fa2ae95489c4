"""Adding factors to a PyG `Data`."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch_geometric.data import Batch, Data

from torchfbp._core.checks import check_choice, check_indices, check_tensor
from torchfbp._core.tensors import as_floating, working_dtype
from torchfbp.inputs.factor_data import let_batch_split_factors, with_factors, with_stored_factors
from torchfbp.inputs.node_ids import NODE_IDS, new_ids, unpack_ids
from torchfbp.inputs.stored_factors import ORIGIN, Stored, given_factors, one_block, to_host

Variables = Tensor | np.ndarray | Iterable[int] | Iterable[Iterable[int]]
Numbers = Tensor | np.ndarray | Sequence
_CONSTRAINTS = "or", "and", "one"


def add_factors(data: Data, variables: Variables, log_table: Numbers) -> Data:
    """Add F factors to a model, and so Σ_f log_table_f[x_a, x_b, ...] to its score.

    Call it again for factors of another shape. Tensors, arrays and lists are all accepted.

    Args:
        data: a `Data` or `Batch`. It needs no edges.
        variables: [F, d], the variables a, b, ... of each factor, or [d] for a single one.
        log_table: [F, K_1, ..., K_d], or [K_1, ..., K_d] if the factors share it. It may hold −inf,
            and it receives gradients. An axis may have fewer states than `x`, if `x` is −inf at
            that variable's remaining states. For Ising fields, index 0 is spin −1.

    Returns:
        A copy of `data` with the factors. `data` itself is unchanged.

    Examples:
        >>> from torch_geometric.data import Data
        >>> table = torch.zeros(2, 2, 2)
        >>> table[1, 0, 1] = 5.0
        >>> data = torchfbp.add_factors(Data(x=torch.zeros(3, 2)), [0, 1, 2], table)
        >>> torchfbp.decode(data).assignment
        tensor([1, 0, 1])
    """
    index = _as_rows(data, variables, is_ordered=True)
    count, arity = index.shape
    log_table = _as_table(log_table, data.x)
    per_factor = log_table.dim() == arity + 1 and len(log_table) == count
    shape = log_table.shape[1:] if per_factor else log_table.shape
    if len(shape) != arity or 0 in shape:
        raise ValueError(
            f"log_table must have an axis for each of the {arity} variables, after one of length "
            f"{count} unless the factors share it, not shape {list(log_table.shape)}"
        )
    added = {
        "index": index.flatten(),
        "num_states": index.new_tensor(shape).repeat(count),
        "negated": index.new_zeros(index.numel(), dtype=torch.bool),
        "arity": index.new_full((count,), arity),
        "is_count": index.new_zeros(count, dtype=torch.bool),
        "start": torch.arange(count, device=index.device) * (math.prod(shape) if per_factor else 0),
    }
    return _append_factors(data, added, log_table)


def add_count_factors(
    data: Data, variables: Variables, log_table: Numbers | str, negated: Numbers | None = None
) -> Data:
    """Add F count factors to a model, and so Σ_f log_table_f[n_f] to its score.

    n_f counts the factor's variables that are in state 1 (spin +1); each has two states. A sweep
    costs O(d²) for d variables, where a table would have 2^d entries.

    Args:
        data: a `Data` or `Batch`. It needs no edges.
        variables: [F, d] or [d], with −1 to pad the rows of smaller factors; or rows of any
            lengths, which the other two may then have too.
        log_table: [F, d + 1], or [d + 1] if shared, or the name of a hard constraint: "or" (n ≥ 1),
            "and" (all are counted) or "one" (n = 1).
        negated: a mask in the shape of `variables`. Where it is set, state 0 is counted instead, so
            "or" can express any clause.

    Returns:
        A copy of `data` with the factors. `data` itself is unchanged.

    Examples:
        >>> from torch_geometric.data import Data
        >>> data = torchfbp.add_count_factors(Data(x=torch.zeros(4)), [0, 1, 2, 3], "one")
        >>> torchfbp.FBP()(data).node_beliefs[:, 1]
        tensor([0.2500, 0.2500, 0.2500, 0.2500])
    """
    index = _as_rows(data, variables, is_ordered=negated is not None, may_pad=True)
    (count, width), present = index.shape, index != -1
    arity = present.sum(1)
    if bool((arity == 0).any()):
        raise ValueError(f"row {int(arity.argmin())} of variables names no variable")
    if isinstance(log_table, str):
        log_table = _constraint(log_table, arity, width).to(working_dtype(data.x))
    log_table = _as_table(_padded_like("log_table", log_table, arity + 1, width + 1), data.x)
    if log_table.shape not in ((width + 1,), (count, width + 1)):
        raise ValueError(
            f"log_table must have shape [{width + 1}] or [{count}, {width + 1}], an entry for each "
            f"count from 0 to {width}, not {list(log_table.shape)}"
        )
    flags = torch.zeros_like(present)
    if negated is not None:
        rows = _padded_like("negated", negated, arity, width)
        flags = torch.atleast_2d(_as_tensor("negated", rows, index.device))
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


def _as_rows(data: Data, variables: Any, is_ordered: bool, may_pad: bool = False) -> Tensor:
    """The checked `variables` as indices [F, d]. With `may_pad`, −1 pads the shorter rows."""
    if not isinstance(data, Data):
        raise TypeError(f"data must be a PyG Data or Batch, not {type(data).__name__}")
    device = check_tensor("data.x", data.x).device
    if not _is_array(variables):
        variables = _as_lists("variables", variables, is_ordered)
        if len(lengths := _row_lengths(variables)) > 1 and not may_pad:
            raise ValueError(
                f"the rows of variables have {min(lengths)} to {max(lengths)} variables; call "
                "add_factors once for each shape of table"
            )
        if len(lengths) > 1:
            variables = [[*row, *[-1] * (max(lengths) - len(row))] for row in variables]
    variables = _as_tensor("variables", variables, device)
    if variables.dim() not in (1, 2) or variables.shape[-1] == 0:
        raise ValueError(f"variables must have shape [F, d] or [d], not {list(variables.shape)}")
    index = torch.atleast_2d(check_indices("variables", variables))
    # Checked before batching, after which an index out of range could name a node of another graph.
    outside = (index < (-1 if may_pad else 0)) | (index >= len(data.x))
    if bool(outside.any()):
        bad = int(index[outside][0])
        raise ValueError(f"variables holds {bad}, out of range for {len(data.x)} nodes")
    return index


def _is_array(values: Any) -> bool:
    return isinstance(values, Tensor) or (isinstance(values, np.ndarray) and values.dtype != object)


def _as_lists(name: str, values: Any, is_ordered: bool = True) -> Any:
    """Nested lists of Python's numbers, from any mix of tensors, arrays and collections."""
    if _is_array(values) or isinstance(values, np.generic):
        return values.tolist()
    if isinstance(values, str) or not isinstance(values, Iterable):
        return values
    if is_ordered and isinstance(values, set | frozenset):
        raise TypeError(f"{name} holds a set, but here the order of its members matters; use lists")
    return [each if type(each) is int else _as_lists(name, each, is_ordered) for each in values]


def _row_lengths(rows: Any) -> set[int]:
    """The lengths that occur, if it is a list of rows."""
    if not isinstance(rows, list | tuple):
        return set()
    are_rows = all(isinstance(row, list | tuple) or getattr(row, "ndim", 0) for row in rows)
    return set(map(len, rows)) if are_rows else set()


def _padded_like(name: str, rows: Any, lengths: Tensor, width: int) -> Any:
    """Rows with the different `lengths` of their factors, padded to `width`; else as given."""
    if len(_row_lengths(rows)) <= 1:
        return rows
    if list(map(len, rows)) != lengths.tolist():
        raise ValueError(f"the rows of {name} differ in length, but not as those of variables do")
    zero = False if name == "negated" else 0
    return [
        pad(row, (0, width - len(row)))
        if isinstance(row, Tensor)
        else [*_as_lists(name, row), *[zero] * (width - len(row))]
        for row in rows
    ]


def _as_tensor(
    name: str, values: Any, device: torch.device, dtype: torch.dtype | None = None
) -> Tensor:
    """A tensor as it is, and an array in its own dtype. Python's numbers get `dtype`."""
    if not isinstance(values, Tensor):
        try:
            if isinstance(values, np.ndarray) and _is_array(values):
                values = torch.tensor(values.copy(), device=device)
            elif isinstance(values, list | tuple) and not _holds_only_numbers(values):
                values = torch.stack([_as_tensor(name, each, device, dtype) for each in values])
            else:
                values = torch.tensor(values, dtype=dtype, device=device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be a regular array of numbers: {error}") from None
    return check_tensor(name, values, device)


def _holds_only_numbers(values: Any) -> bool:
    """Whether nested lists hold no tensor, whose gradient `torch.tensor` would drop, or array."""
    if isinstance(values, list | tuple):
        return all(map(_holds_only_numbers, values))
    return not _is_array(values)


def _as_table(values: Any, x: Tensor) -> Tensor:
    dtype = working_dtype(x)
    return as_floating(_as_tensor("log_table", values, x.device, dtype), dtype)


def _append_factors(data: Data, added: Stored, log_table: Tensor) -> Data:
    """Add factors whose "index" holds present positions. The nodes keep their ids, if they can."""
    given, device = given_factors(data), log_table.device
    if given is None and "factors" in data:
        raise ValueError("data.factors holds something else; give that another name")
    if given is not None and not (given.has_ids and _all_have_ids(data)):
        data = with_factors(data, to_host(given, len(data.x)), given.log_table)
    ids = new_ids(len(data.x), device) if given is None else data[NODE_IDS]
    number, origin = unpack_ids(ids.to(device)[added["index"]])
    nodes = len(data.x) if given is None else 0
    blocks = one_block(nodes, len(added["arity"]), log_table.numel(), device)
    added = {**added, "index": number + origin, ORIGIN: origin}
    added |= {"blocks": blocks, "log_table": log_table.flatten()}
    if given is not None:
        earlier = {**data.factors, "log_table": given.log_table.flatten()}
        added = {key: torch.cat([earlier[key], added[key]]) for key in added}
    result = with_stored_factors(data, added, ids)
    if isinstance(result, Batch):
        let_batch_split_factors(result)
    return result


def _all_have_ids(data: Data) -> bool:
    ids = data[NODE_IDS]
    return len(ids) == len(data.x) and bool((unpack_ids(ids)[0] >= 0).all())
