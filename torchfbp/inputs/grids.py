"""From the caller's maps to a model on lattices: checks, padding, evidence."""

import torch
from torch import Tensor

from torchfbp._core.checks import as_real, check_indices, check_tensor, refuse_any, without_channel
from torchfbp._core.tensors import precise_dtype
from torchfbp.errors import warn
from torchfbp.graph.couplings import Coupling, Potts, Tables, plain_coupling
from torchfbp.graph.grid_topology import GridTopology
from torchfbp.graph.layouts import LatticeLayout
from torchfbp.graph.model import Model
from torchfbp.graph.potentials import is_ising
from torchfbp.inputs.compatibility import check_weights, read_band, read_table, weighted_table
from torchfbp.inputs.edge_lists import as_field, checked, observe

GridCoupling = Tensor | float | tuple[Tensor | float, Tensor | float]


def read_grid(
    field: Tensor,
    coupling: GridCoupling,
    evidence: Tensor | None,
    mask: Tensor | None,
    table: Tensor | None = None,
    band: int | None = None,
) -> Model:
    field = check_tensor("field", field)
    if field.dim() not in (3, 4) or field.numel() == 0:
        shape = list(field.shape)
        raise ValueError(f"field must be a non-empty [B, H, W] or [B, K, H, W], not {shape}")
    if field.dim() == 3 and field.dtype == torch.bool:
        warn("a bool field never prefers state 0; use torch.where(image, h, -h)", UserWarning)
    planes = field[None] if field.dim() == 3 else field.transpose(0, 1)
    _, count, height, width = planes.shape
    layout, shape = LatticeLayout(count, height, width, field.device), [count, height, width]

    # Padding becomes free pixels without fields or couplings, whose contribution to log Z is known.
    padding = None
    if mask is not None:
        padding = padding_of(mask, shape, field.device)
        planes = planes.masked_fill(padding, 0)
    maps = list(coupling) if isinstance(coupling, (tuple, list)) else [coupling]
    nodes = as_field("field", planes, [*maps, table]).flatten(1)
    values = _edge_values(coupling, nodes, layout)
    if padding is not None:
        values = torch.where(layout.spread(padding.view(1, -1))[0].any(0), 0.0, values)
    table = read_table(table, band, nodes)
    edges = plain_coupling(values, nodes) if table is None else _as_weights(values, table, band)

    if evidence is None:
        offset = nodes.new_zeros(count, dtype=precise_dtype(nodes.device))
    else:
        evidence = without_channel("evidence", evidence, shape, field.device)
        observed = check_indices("evidence", evidence)
        observed = observed if padding is None else observed.masked_fill(padding, -1)
        nodes, gain = observe(nodes, observed.flatten())
        offset = layout.sum_nodes(gain)
    return checked("coupling", Model(GridTopology(layout), nodes, edges, offset, padding))


def _as_weights(weights: Tensor, table: Tensor, band: int | None) -> Coupling:
    """The coupling w·μ. One weight on a μ without a band is just a shared table."""
    if weights.dim() == 3:
        raise ValueError("with a compatibility, coupling must hold weights, not tables")
    check_weights("coupling", weights, table)
    coupling = weighted_table(weights, table, read_band(table, band))
    is_one_table = weights.dim() == 0 and coupling.band is None
    return Tables(coupling.tables(), len(table)) if is_one_table else coupling


def padding_of(mask: Tensor, shape: list[int], device: torch.device) -> Tensor:
    mask = without_channel("mask", mask, shape, device)
    if mask.dtype != torch.bool:
        refuse_any((mask != 0) & (mask != 1), "mask must be bool, or hold only 0 and 1")
    return (mask == 0).contiguous()


def _edge_values(coupling: GridCoupling, nodes: Tensor, layout: LatticeLayout) -> Tensor:
    count, height, width = layout.num_components, layout.height, layout.width
    if isinstance(coupling, (tuple, list)):
        if (given := len(coupling)) != 2:
            raise ValueError(f"coupling must be two maps (horizontal, vertical), not {given}")
        maps = [as_real("coupling", values, nodes) for values in coupling]
        return _join_maps(maps, nodes, layout)
    values = as_real("coupling", coupling, nodes)
    if values.shape in ((), (1,)):
        return values.reshape(()).clone()
    if not is_ising(nodes) and values.shape == (len(nodes), len(nodes)):
        return values[..., None].clone()
    if values.shape not in ((count, 2, height, width), (1, 2, height, width)):
        raise ValueError(
            f"coupling must be a scalar, a pair of maps or of shape "
            f"[{count}, 2, {height}, {width}], not {list(values.shape)}"
        )
    return _join_maps([values[:, 0, :, :-1], values[:, 1, :-1]], nodes, layout)


def _join_maps(maps: list[Tensor], nodes: Tensor, layout: LatticeLayout) -> Tensor:
    """Join a horizontal and a vertical map into [E], or into [K, K, E] if either holds tables."""
    count, height, width = layout.num_components, layout.height, layout.width
    shapes = (count, height, width - 1), (count, height - 1, width)
    has_tables = not is_ising(nodes) and any(values.dim() == 5 for values in maps)
    table = (len(nodes), len(nodes)) if has_tables else ()
    full = []
    for values, shape in zip(maps, shapes):
        as_weights = _broadcasts(values, shape)
        table_like = values.dim() > 3 or values.shape[-2:] == table
        as_tables = has_tables and table_like and _broadcasts(values, shape + table)
        if as_weights and as_tables:
            raise ValueError(
                f"a coupling map of shape {list(values.shape)} could be Potts weights or a table; "
                "give a table map all five dimensions"
            )
        if as_tables:
            full.append(values.expand(shape + table).movedim((3, 4), (0, 1)))
        elif as_weights and has_tables:
            full.append(Potts(values.expand(shape), len(nodes)).tables().view(table + shape))
        elif as_weights:
            full.append(values.expand(shape))
        else:
            raise ValueError(
                f"coupling maps must broadcast to {[*shapes[0], *table]} and "
                f"{[*shapes[1], *table]}, not {list(maps[0].shape)} and {list(maps[1].shape)}"
            )
    return layout.join(*full)


def _broadcasts(values: Tensor, shape: tuple[int, ...]) -> bool:
    sizes = zip(values.shape[::-1], shape[::-1])
    return values.dim() <= len(shape) and all(have in (1, want) for have, want in sizes)
