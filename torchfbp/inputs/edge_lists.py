"""From the caller's tensors to a `Model`: checks, merged edges, self-loops, evidence."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchfbp._core.checks import (
    as_real,
    check_indices,
    check_range,
    check_tensor,
    enforce_range,
    without_channel,
)
from torchfbp._core.containers import map_tensors
from torchfbp._core.syncing import may_sync, value_range
from torchfbp._core.tensors import has_float64, precise_dtype, scatter, working_dtype
from torchfbp._core.tracing import is_traced, untraced
from torchfbp.graph.couplings import Coupling, WeightedTables, plain_coupling
from torchfbp.graph.host.constraints import warn_undecided
from torchfbp.graph.model import Model
from torchfbp.graph.potentials import MAX_COUPLING, count_states, is_ising, weighted_sum
from torchfbp.graph.rho import Rho, rho_name
from torchfbp.graph.sizes import check_tables
from torchfbp.graph.topology import Topology, TopologyCache, prepare, untransformed
from torchfbp.inputs.adjacency import is_sparse
from torchfbp.inputs.compatibility import check_weights, read_band, read_table, weighted_table
from torchfbp.inputs.pyg_data import (
    Inputs,
    check_attr_overrides,
    check_nodes,
    from_adjacency,
    is_shared,
    unpack,
)
from torchfbp.inputs.reading_factors import add_to_model, cached_topology
from torchfbp.inputs.stored_factors import GivenFactors

if TYPE_CHECKING:
    from torch_geometric.data import Data


_Merged = tuple[Coupling, Tensor | None]  # with what self-loops add to each node


def as_field(name: str, x: Tensor, couplings: Sequence[object]) -> Tensor:
    """A checked copy of `x` [D, N], since outputs are deferred and `x` may change before then."""
    dtype = working_dtype(x, *couplings)
    field = x.to(dtype, memory_format=torch.contiguous_format, copy=True)
    largest = math.inf if is_ising(field) else torch.finfo(dtype).max
    check_range(name, field, -math.inf, largest, "finite or -inf")
    return field


def checked(name: str, model: Model) -> Model:
    """Refuse a coupling that defines no distribution, contradictory hard constraints included."""
    values = model.coupling.tensors[-1]  # for w·μ it is μ: the weights have their own check
    if is_ising(model.field):
        expected = "finite, and at most 1e30 in size (hard constraints need K-state tables)"
        check_range(name, values, -MAX_COUPLING, MAX_COUPLING, expected)
        return model
    span = check_range(name, values, -math.inf, MAX_COUPLING, "-inf or at most 1e30")
    lowest = value_range(model.field.amax(0)) if span is not None and may_sync() else None
    is_constrained = span and lowest and min(span[0], lowest[0]) == -math.inf
    if is_constrained and model.constraints().assignment() is None:
        warn_undecided()
    return model


def observe(field: Tensor, evidence: Tensor) -> tuple[Tensor, Tensor]:
    """Clamp the nodes whose `evidence` [N] is a state. Also returns what each adds to log Z."""
    states = count_states(field)
    expected = f"-1 (free) or a state below {states}"
    enforce_range("evidence", evidence, -1, states - 1, expected)
    if not is_ising(field):
        other = torch.arange(states, device=field.device)[:, None] != evidence
        return field.masked_fill(other & (evidence >= 0), -math.inf), torch.zeros_like(field[0])
    spin = 2.0 * evidence - 1
    gain = torch.where(evidence >= 0, field[0] * spin, 0.0)
    span = value_range(gain)
    if span is not None and span[0] == -math.inf and may_sync():
        raise ValueError("evidence contradicts a spin that an infinite field clamps")
    clamped = torch.where(evidence >= 0, spin.to(field.dtype) * math.inf, field)
    return clamped, torch.where(gain == math.inf, 0.0, gain)


def _build_model(
    topology: Topology,
    x: Tensor,
    edge_attr: Tensor | float,
    log_offset: Tensor | float | None,
    evidence: Tensor | None,
    table: Tensor | None,
    band: int | None,
) -> Model:
    layout = topology.layout
    field = as_field("x", x.T if x.dim() == 2 else x[None], [edge_attr, table])
    columns = _as_columns(as_real("edge_attr", edge_attr, field), topology, field)
    table = read_table(table, band, field, topology.num_graphs)
    if table is None:
        coupling, loops = _merge_columns(columns, topology, field)
    else:
        coupling, loops = _merge_weights(columns, table, band, topology, field)

    wide = precise_dtype(field.device)
    offset = torch.zeros(topology.num_graphs, dtype=wide, device=field.device)
    if log_offset is not None:
        extra = as_real("log_offset", log_offset, offset).reshape(-1)
        if extra.shape[0] not in (1, topology.num_graphs):
            raise ValueError(f"log_offset must have one value per graph, not {extra.shape[0]}")
        check_range("log_offset", extra, -math.inf, MAX_COUPLING, "finite or -inf")
        offset = offset + extra
    if loops is not None:
        check_range("edge_attr", loops, -math.inf, MAX_COUPLING, "finite or -inf")
        if is_ising(field):
            offset = offset + topology.sum_components(layout.sum_nodes(loops[0]))
        else:
            field = field + loops
    if evidence is not None:
        evidence = without_channel("evidence", evidence, [layout.num_nodes], field.device)
        field, gain = observe(field, check_indices("evidence", evidence))
        offset = offset + topology.sum_components(layout.sum_nodes(gain))
    return checked("edge_attr", Model(topology, field, coupling, offset))


def _as_columns(values: Tensor, topology: Topology, field: Tensor) -> Tensor:
    """`edge_attr`, checked and reshaped to [], [C], [K, K] or [C, K, K]."""
    count, shape, states = topology.num_columns, tuple(values.shape), count_states(field)
    if not is_ising(field) and shape in ((states, states), (count, states, states)):
        return values
    if shape in ((), (count,), (count, 1)):
        return values.reshape(shape[:1])
    if shape == (1,):  # as a dataset returns a scalar
        return values.reshape(())
    tables = "" if is_ising(field) else f", [{count}, {states}, {states}] or [{states}, {states}]"
    raise ValueError(f"edge_attr must be a scalar or of shape [{count}]{tables}, not {list(shape)}")


def _merge_columns(values: Tensor, topology: Topology, field: Tensor) -> _Merged:
    """Merge the values or tables of the columns of `edge_index` into one per undirected edge."""
    tables, shared = values.dim() >= 2, values.dim() in (0, 2)
    if shared and topology.listing != "mixed":
        if tables and topology.listing == "both":
            values = (values + values.T) / 2
        return plain_coupling((values[..., None] if tables else values).clone(), field), None

    loops = None
    if topology.listing != "once":
        values = values.expand(topology.num_columns, *values.shape) if shared else values
        if topology.listing == "mixed":
            own = values.diagonal(dim1=1, dim2=2) if tables else values[:, None]
            loop = topology.column_edge == topology.layout.num_edges
            own = torch.where(loop[:, None], own, 0.0)
            loops = scatter(own, topology.column_source, 0, dim_size=topology.layout.num_nodes).T
        share = topology.column_share.to(values.dtype)
        if tables:
            values = torch.where(topology.column_flipped[:, None, None], values.mT, values)
            share = share[:, None, None]
        values = topology.sum_columns(values * share)
    values = values.permute(1, 2, 0) if tables else values
    return plain_coupling(values.clone(memory_format=torch.contiguous_format), field), loops


def _merge_weights(
    weights: Tensor, table: Tensor, band: int | None, topology: Topology, field: Tensor
) -> _Merged:
    """`_merge_columns` for w·μ, kept in that form unless full tables are needed or as cheap."""
    if weights.dim() > 1:
        raise ValueError("with a compatibility, edge_attr must hold weights [E], not tables")
    check_weights("edge_attr", weights, table)
    if table.dim() == 3:  # each graph has its own
        check_tables(len(field), topology.num_columns, field, copies=2)
        own = table[topology.batch[topology.column_source]]
        return _merge_columns(
            weighted_sum(own[None], weights.reshape(1, -1, 1, 1)), topology, field
        )
    band = read_band(table, band)
    if weights.dim() == 0 and band is None and topology.listing != "mixed":
        return _merge_columns(weighted_sum(table[None], weights[None]), topology, field)
    if topology.listing == "once":
        return weighted_table(weights, table, band), None

    weights, loops = weights.expand(topology.num_columns), None
    if topology.listing == "mixed":
        on_loops = torch.where(topology.column_edge == topology.layout.num_edges, weights, 0.0)
        on_nodes = scatter(on_loops, topology.column_source, 0, dim_size=topology.layout.num_nodes)
        loops = weighted_sum(table.diagonal()[None, :, None], on_nodes[None])
    flipped, fraction = topology.column_flipped, topology.column_share[:, None].to(weights.dtype)
    fractions = torch.stack([~flipped, flipped], 1) * fraction
    both_ways = topology.sum_columns(fractions * weights[:, None]).T.contiguous()
    return WeightedTables(both_ways, len(table), torch.stack([table, table.T]), band), loops


def where_float64_is(inputs: Inputs) -> Inputs:
    """The inputs of a bound, on the CPU if their device would round the sums that reading makes."""
    if has_float64(inputs.x.device):
        return inputs
    moved = Inputs(**{name: map_tensors(Tensor.cpu, each) for name, each in vars(inputs).items()})
    if isinstance(moved.edge_index, Topology):
        moved.edge_index = moved.edge_index.to("cpu")
    return moved


def read_model(inputs: Inputs, rho: Rho, cache: TopologyCache | None = None) -> tuple[Model, Rho]:
    """The model, and the ρ to use on it: for "auto", the stored `edge_rho` if there is one."""
    if inputs.factors is not None and not inputs.factors.is_empty:
        return _read_with_factors(inputs, inputs.factors, rho, cache or TopologyCache())
    return _read_pairwise(inputs, rho, prepare if cache is None else cache.prepare)


@untraced
def _read_with_factors(
    inputs: Inputs, factors: GivenFactors, rho: Rho, cache: TopologyCache
) -> tuple[Model, Rho]:
    if is_traced(inputs.x) or torch.jit.is_tracing():
        raise RuntimeError("a model with factors cannot be exported, traced or run without values")
    if isinstance(rho, str) and rho == "auto" and inputs.edge_rho is not None:
        raise ValueError("data has an edge_rho, which takes no account of its factors; remove it")
    x = inputs.x.to(working_dtype(inputs.x, factors.log_table))
    pairwise, _ = _read_pairwise(replace(inputs, x=x), "degree", cache.prepare)
    settings = count_states(pairwise.field), rho_name(rho)
    topology = untransformed(cached_topology, pairwise.topology, factors, *settings, cache)
    return add_to_model(pairwise, topology, factors.log_table), rho


def _read_pairwise(inputs: Inputs, rho: Rho, prepare: Callable[..., Topology]) -> tuple[Model, Rho]:
    x, edge_index, edge_attr = check_nodes(inputs.x), inputs.edge_index, inputs.edge_attr
    if isinstance(rho, str) and rho == "auto" and inputs.edge_rho is not None:
        rho = inputs.edge_rho
    edge_index, edge_attr = read_columns(edge_index, edge_attr, x.shape[0], rho)
    if edge_attr is None and inputs.compatibility is not None:
        edge_attr = 1.0
    if edge_attr is None:
        raise TypeError("edge_attr is missing: give the couplings")
    topology = read_topology(inputs, edge_index, rho, prepare)
    optional = inputs.log_offset, inputs.evidence, inputs.compatibility, inputs.band
    return _build_model(topology, x, edge_attr, *optional), rho


def read_columns(
    edge_index: Tensor | Topology, edge_attr: Any, num_nodes: int, rho: Rho, ordered: bool = False
) -> tuple[Tensor | Topology, Any]:
    """The two as they are, or a sparse matrix's columns, with its values as the default attribute.

    `ordered` says that the caller has more values than these that are given for each edge.
    """
    if not is_sparse(edge_index):
        return edge_index, edge_attr
    ordered = ordered or not (is_shared(edge_attr) and is_shared(rho))
    columns, stored = from_adjacency("edge_index", edge_index, num_nodes, ordered)
    check_attr_overrides(edge_attr, stored)
    return columns, stored if edge_attr is None else edge_attr


def read_topology(
    inputs: Inputs, edge_index: Tensor | Topology, rho: Rho, prepare: Callable[..., Topology]
) -> Topology:
    """The graph of the columns `edge_index`, checked against the nodes of the `inputs`."""
    x = inputs.x
    if not isinstance(edge_index, Topology):
        edge_index = check_tensor("edge_index", edge_index, x.device)
        batch = None if inputs.batch is None else check_tensor("batch", inputs.batch, x.device)
        return prepare(edge_index, x.shape[0], batch, inputs.num_graphs, rho_name(rho))
    if isinstance(rho, str) and rho != edge_index.rho_name:
        raise ValueError(f"edge_index was prepared for another rho than {rho!r}")
    if x.shape[0] != (nodes := edge_index.layout.num_nodes):
        raise ValueError(f"x has {x.shape[0]} rows, but the graph has {nodes} nodes")
    check_tensor("edge_index", edge_index.layout.ends, x.device)
    return edge_index


def model_of(
    data: "Data", evidence: Tensor | None = None, compatibility: Tensor | None = None
) -> Model:
    """`read_model` for callers that need no ρ."""
    return read_model(unpack(data, evidence, compatibility), "degree")[0]
