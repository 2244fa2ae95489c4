"""The weight r = ρ + λ(1 − ρ) of each edge, from the caller's choice of ρ and λ."""

import math

import torch
from torch import Tensor

from torchfbp._core.checks import as_number, as_real, check_choice, enforce_range
from torchfbp.graph.factors.factor_topology import FactorTopology
from torchfbp.graph.layouts import LatticeLayout
from torchfbp.graph.model import Model
from torchfbp.graph.rho import RHO_NAMES, RHO_VALID
from torchfbp.graph.topology import Topology

Rho = str | float | Tensor
LARGEST_LAM = 10_000  # r multiplies each edge's rounding error, which is then 1e-3 in float32
_FLOAT32_ROUNDING = 2.0**-24


def rho_name(rho: Rho) -> str:
    """The ρ to prepare; the cheapest, if the caller brings the values."""
    if not isinstance(rho, str):
        return "degree"
    check_choice("rho", rho, RHO_NAMES)
    return rho


def check_rho(rho: float | Tensor) -> None:
    if isinstance(rho, Tensor):
        enforce_range("rho", rho, math.ulp(0), 1, "in (0, 1]")
    elif not 0 < rho <= 1:
        raise ValueError(f"rho must be in (0, 1], not {rho}")


def checked_max_lam(max_lam: float) -> float:
    max_lam = as_number(max_lam)
    if not isinstance(max_lam, (int, float)) or not 0 < max_lam <= LARGEST_LAM:
        raise ValueError(f"max_lam must be a number in (0, {LARGEST_LAM:,}], not {max_lam!r}")
    return float(max_lam)


def checked_lam(lam: float | Tensor, max_lam: float) -> float | Tensor:
    """One λ, or a tensor [G] of one for each graph."""
    lam, expected = as_number(lam), f"in [0, {max_lam:g}] (max_lam sets the upper end)"
    if isinstance(lam, Tensor):
        if lam.numel() != 1 and list(lam.shape[1:]) not in ([], [1]):
            raise ValueError(
                f"lam must be one number, or one a graph, not of shape {list(lam.shape)}"
            )
        # max_lam itself must pass, also where the tensor's dtype rounds it up.
        rounding = torch.finfo(lam.dtype).eps / 2 if lam.is_floating_point() else 0
        enforce_range("lam", lam, 0, max_lam * (1 + rounding), expected)
    elif not 0 <= lam <= max_lam * (1 + _FLOAT32_ROUNDING):  # it may come from such a tensor
        raise ValueError(f"lam must be {expected}, not {lam}")
    return lam


def edge_lam(lam: float | Tensor, graphs: Topology | LatticeLayout) -> float | Tensor:
    """λ as one number, or [E] from one for each graph or image."""
    if not isinstance(lam, Tensor):
        return lam
    if lam.numel() == 1:
        return lam.reshape(())
    count = graphs.num_graphs if isinstance(graphs, Topology) else graphs.num_components
    if lam.numel() != count:
        raise ValueError(f"lam has {lam.numel()} values, but the batch has {count} graphs")
    if isinstance(graphs, Topology):
        return graphs.layout.on_edges(lam.reshape(-1)[graphs.component_graph])
    return graphs.on_edges(lam.reshape(-1))


def edge_rho(model: Model, rho: Rho) -> Tensor:
    """ρ of the undirected edges, [E] or []. Columns of one edge are averaged.

    With factors it is on the links, and the caller's values are those of the columns, then theirs.
    """
    topology = model.topology
    if isinstance(rho, str):
        return topology.rho.to(model.field.dtype)
    rho = as_real("rho", rho, model.field)
    rho = rho.reshape(()) if rho.shape == (1,) else rho  # as a dataset returns a scalar
    columns = topology.num_columns
    length = columns + (len(topology.shapes) if isinstance(topology, FactorTopology) else 0)
    if rho.shape not in ((), (length,)):
        raise ValueError(f"rho must have shape [{length}], not {list(rho.shape)}")
    check_rho(rho)
    if rho.dim() == 0:
        return rho
    if isinstance(topology, FactorTopology):
        on_edges = _mean_of_columns(topology.edges, rho[:columns])
        return topology.on_links(torch.cat([on_edges, rho[columns:]]))
    return _mean_of_columns(topology, rho)


def _mean_of_columns(topology: Topology, rho: Tensor) -> Tensor:
    if topology.listing == "once":
        return rho
    count = topology.sum_columns(torch.ones_like(rho))
    return topology.sum_columns(rho) / count.clamp(min=1) + (count == 0)


def fractional_weight(rho: Tensor, lam: Tensor | float) -> Tensor:
    """r = ρ + λ(1 − ρ)."""
    if not isinstance(lam, Tensor) and lam == 1 and not rho.requires_grad:
        return rho.new_ones(())  # one scalar lets the rules take their faster forms
    return rho + lam * (1 - rho)


def is_convex(model: Model, rho: Rho, lam: Tensor | float) -> Tensor | bool:
    """Which components have a convex free energy, and so one fixed point, as long as r ≤ 1."""
    valid = isinstance(rho, str) and rho in RHO_VALID
    if valid and not isinstance(lam, Tensor) and lam == 0:
        return True
    return model.topology.at_most_one_cycle
