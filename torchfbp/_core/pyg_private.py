"""Every private name of PyG that the package uses, each with a fallback in case it is removed."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

from torchfbp._core.late import find_private
from torchfbp.errors import warn

_COLLATING = "torch_geometric.data.batch", "torch_geometric.data.in_memory_dataset"


def wrap_collate(wrapper: Callable[[Callable], Callable]) -> None:
    """Wrap the function by which batches and datasets join their graphs."""
    for module in _COLLATING:
        if (collate := find_private(f"{module}:collate")) is not None:
            vars(import_module(module))["collate"] = wrapper(collate)
        else:
            warn(
                f"this PyG has no {module}.collate, so it drops the factors of a batch or dataset "
                "whose first graph has none; give every graph factors, if only one of zeros",
                RuntimeWarning,
            )


def batch_slices(batch: Any) -> dict[str, Any]:
    """For each key of a `Batch`, where each graph's rows begin. Empty if it was not collated."""
    if not hasattr(batch, "_slice_dict"):
        _check_for_slices()
    return getattr(batch, "_slice_dict", {})


@cache
def _check_for_slices() -> None:
    from torch_geometric.data import Batch, Data

    if not hasattr(Batch.from_data_list([Data(num_nodes=1)]), "_slice_dict"):
        warn(
            "this PyG has no Batch._slice_dict, so in a batch edge_attr and edge_rho must have one "
            "row per edge, not one per graph",
            RuntimeWarning,
        )
