"""The weight r = ρ + λ(1 − ρ) of each edge, from the caller's choice of ρ and λ."""

import torch
from torch import Tensor

from torchfbp._core.checks import as_number, enforce_range
from torchfbp.graph.grid_topology import GridTopology
from torchfbp.graph.model import Model
from torchfbp.graph.rho import Rho
from torchfbp.graph.topology import Topology

_LAM_LIMIT = 10_000  # r multiplies each edge's rounding error, which is then 1e-3 in float32
_FLOAT32_ROUNDING = 2.0**-24


def checked_max_lam(max_lam: float) -> float:
    max_lam = as_number(max_lam)
    if not isinstance(max_lam, (int, float)) or not 0 < max_lam <= _LAM_LIMIT:
        raise ValueError(f"max_lam must be a number in (0, {_LAM_LIMIT:,}], not {max_lam!r}")
    return float(max_lam)


def checked_lam(lam: float | Tensor, max_lam: float) -> float | Tensor:
    """Check λ, which is one number or a tensor [G] with one per graph."""
    lam, expected = as_number(lam), f"in [0, {max_lam:g}] (max_lam sets the upper end)"
    if isinstance(lam, Tensor):
        if lam.numel() != 1 and list(lam.shape[1:]) not in ([], [1]):
            raise ValueError(f"lam must be a number or one per graph, not shape {list(lam.shape)}")
        # max_lam itself must pass, also where the tensor's dtype rounds it up.
        rounding = torch.finfo(lam.dtype).eps / 2 if lam.is_floating_point() else 0
        enforce_range("lam", lam, 0, max_lam * (1 + rounding), expected)
    elif not 0 <= lam <= max_lam * (1 + _FLOAT32_ROUNDING):  # it may come from such a tensor
        raise ValueError(f"lam must be {expected}, not {lam}")
    return lam


def edge_lam(lam: float | Tensor, topology: Topology | GridTopology) -> float | Tensor:
    """λ as one number, or as [E] if there is one per graph or image."""
    if not isinstance(lam, Tensor):
        return lam
    if lam.numel() == 1:
        return lam.reshape(())
    if lam.numel() != (count := topology.num_graphs):
        raise ValueError(f"lam has {lam.numel()} values, but the batch has {count} graphs")
    return topology.layout.on_edges(lam.reshape(-1)[topology.component_graph])


def fractional_weight(rho: Tensor, lam: Tensor | float) -> Tensor:
    """r = ρ + λ(1 − ρ)."""
    if not isinstance(lam, Tensor) and lam == 1 and not rho.requires_grad:
        return rho.new_ones(())  # one scalar lets the rules take their faster forms
    return rho + lam * (1 - rho)


def is_convex(model: Model, rho: Rho, lam: Tensor | float) -> Tensor | bool:
    """Which components have a convex free energy, and so one fixed point, as long as r ≤ 1."""
    valid = isinstance(rho, str) and rho in model.topology.VALID_RHO
    if valid and not isinstance(lam, Tensor) and lam == 0:
        return True
    return model.topology.at_most_one_cycle
