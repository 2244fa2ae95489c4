"""Guaranteed bounds on log Z.

upper   log Z^(0) for a valid ρ (Wainwright, Jaakkola and Willsky, 2005), in a form that holds
        at unconverged messages too: see `MessageEquations.log_z`
lower   log Z^(1) on forests, and on attractive two-state models (Ruozzi, 2012);
        elsewhere mean field

With factors, the bounds of `elimination/bucket_bounds.py` are used where they are tighter.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp._core.checks import check_choice, check_count
from torchfbp._core.containers import Container
from torchfbp._core.tensors import rounded_towards
from torchfbp.graph.factors.factor_rho import factor_probabilities
from torchfbp.graph.host.host_graph import on_host
from torchfbp.graph.model import Model
from torchfbp.graph.rho import MAX_RESISTANCE_NODES, RHO_VALID, Rho, edge_probabilities
from torchfbp.inference.elimination.bucket_bounds import bucket_bounds
from torchfbp.inference.mean_field import mean_field
from torchfbp.inference.variational import TOL, is_attractive, solve_at
from torchfbp.inputs.edge_lists import read_model, where_float64_is
from torchfbp.inputs.pyg_data import unpack
from torchfbp.messages.entropy import mutual_information
from torchfbp.solver.fixed_point import FixedPoint
from torchfbp.solver.options import Options

_ROUNDING = 1e-12  # of a long float64 sum, relative to the size of its terms
_FLOAT32_ROUNDING = 1e-6  # of a stored ρ
_TIE = 1e-9  # within it, the bound is named after Bethe rather than mean field
_RHO_STEPS = 20  # for optimize_rho=True; later steps gain little
_LARGEST_RHO_STEP = 0.5  # ρ at most halves, so that θ / ρ stays near where the last solve ended
_STEP_GROWTH = 1.2  # after a step that helped: slower than the halving after one that did not
# With hard constraints the last digits often converge slowly, and the bound holds at any messages.
_FACTOR_ITERATIONS = 200
_Named = tuple[float, str]  # a bound and its method
Report = Callable[[str, float, str], None]  # takes "lower" or "upper", a bound, and its method
_Offer = Callable[[str, Tensor | float, str], None]  # the same, before rounding


@dataclass(frozen=True)
class Bounds(Container):
    """`lower` ≤ log Z ≤ `upper`, each [G], with the method behind each graph's value.

    `lower_method` is "bethe" or "mean-field". `upper_method` is "trw", or "trw-dual" if the solve
    stopped early: the value is then a looser bound, which holds at any messages.

    A graph with factors may also have "mini-bucket" above and "conditioning" below, or
    "elimination" for both if it is narrow enough for them to meet.
    """

    _STATIC = ("lower_method", "upper_method")

    lower: Tensor
    upper: Tensor
    lower_method: list[str]
    upper_method: list[str]


@torch.no_grad()
def bounds(data: Data, rho: str = "auto", optimize_rho: bool | int = False) -> Bounds:
    """Bounds on log Z, computed in float64 and rounded outwards. They carry no gradient.

    The upper one is tree-reweighted. The lower one is mean field, or Bethe where that is proved: on
    forests, and on two-state models that are attractive after flips.

    A graph with factors gets the best of these and of three others: weighted mini-buckets, the
    exact sum over all variables but a few, which are held at likely states, and the bounds of its
    edges alone plus each factor's least or greatest entry.

    Args:
        data: a `Data` or `Batch`.
        rho: "auto", "resistance" or "degree". Like `FBP`, "auto" takes a stored `edge_rho`, but
            only in the components where it is at most a ρ that is known to be valid. Elsewhere it
            might not give a bound, so the usual "auto" replaces it.
        optimize_rho: tighten the upper bound by this many conditional-gradient steps towards
            maximum spanning trees; 20 for True.

    Returns:
        `Bounds`, with `lower` and `upper`, each [G].

    Examples:
        >>> data = torchfbp.ensembles.lattice(4, coupling=0.5)
        >>> found, truth = torchfbp.bounds(data), torchfbp.exact(data).log_z
        >>> print(f"{found.lower.item():.2f} ≤ {truth.item():.2f} ≤ {found.upper.item():.2f}")
        13.97 ≤ 14.50 ≤ 15.45
    """
    check_choice("rho", rho, RHO_VALID)
    steps = _RHO_STEPS * optimize_rho if isinstance(optimize_rho, bool) else optimize_rho
    check_count("optimize_rho", steps, 0)
    inputs = unpack(data)
    given, chosen = read_model(where_float64_is(inputs), rho)
    return bound_model(given, chosen, rho, steps).to(inputs.x.device)


@torch.no_grad()
def bound_model(
    given: Model, chosen: Rho, rho: str = "auto", steps: int = 0, report: Report | None = None
) -> Bounds:
    """`bounds` for what `read_model` returns, on a device that has float64.

    For one graph, `report` gets each bound as soon as it is found, rounded outwards like the last.
    """
    model = given.precise()
    terms = model.field, model.coupling.largest_terms(model.layout)
    slack = rounding_allowance(*terms, num_nodes=model.layout.num_nodes)

    def outwards(side: str, value: Tensor | float) -> Tensor:
        sign = -1 if side == "lower" else 1
        return rounded_towards(value + sign * slack, given.field.dtype, sign * math.inf)

    def offer(side: str, value: Tensor | float, method: str) -> None:
        if report is not None and len(model.offset) == 1:
            report(side, float(outwards(side, value)), method)

    if model.has_factors:
        found = _with_factors(model, rho, steps, offer)
    else:
        found = _pairwise(model, _provably_valid(model, chosen), steps, offer)
    lower, upper = outwards("lower", found.lower), outwards("upper", found.upper)
    return replace(found, lower=lower, upper=upper)


def rounding_allowance(*terms: Tensor, num_nodes: int = 0) -> Tensor:
    """For a float64 sum of these terms. It grows with their sizes, and not with that of the sum."""
    sizes = [each.nan_to_num(0, 0, 0).abs().sum() for each in terms]
    return _ROUNDING * (sum(sizes[1:], sizes[0]) + num_nodes)


def _pairwise(model: Model, rho: Tensor, steps: int, offer: _Offer) -> Bounds:
    topology = model.topology
    trw = solve_at(model, rho, 0.0, True)
    upper, converged = _tighten(model, trw, steps)
    offer("upper", model.per_graph(upper), "trw" if bool(converged.all()) else "trw-dual")
    # Mean field gains most from a start that has chosen a mode.
    bethe = solve_at(model, rho, 1.0, topology.at_most_one_cycle, seek_unstable=False)
    field_bound = mean_field(model, [trw.log_beliefs(), bethe.log_beliefs()])
    layout = topology.layout
    is_tree = layout.edge_counts() < layout.sum_nodes(torch.ones_like(model.field[0]))
    proved = (is_tree | is_attractive(model)) & (bethe.residual() <= TOL)
    by_bethe = proved & (bethe.log_z() >= field_bound - _TIE)
    lower = torch.where(by_bethe, bethe.log_z(), field_bound)
    all_bethe = topology.sum_components((~by_bethe).long()) == 0
    all_converged = topology.sum_components((~converged).long()) == 0
    return Bounds(
        model.per_graph(lower),
        model.per_graph(upper),
        ["bethe" if flag else "mean-field" for flag in all_bethe.tolist()],
        ["trw" if flag else "trw-dual" for flag in all_converged.tolist()],
    )


def _with_factors(model: Model, rho_name: str, steps: int, offer: _Offer) -> Bounds:
    """The better of two bounds on each side, graph by graph."""
    lowers, uppers = [], []
    for graph, _, _ in model.graphs():
        if graph.has_factors:
            lower, upper = _factor_graph_bounds(graph, rho_name, steps, offer)
        else:
            lower, upper = _by_edges(graph, rho_name, steps, offer)
        lowers.append(lower)
        uppers.append(upper)
    low, high = (model.offset.new_tensor([value for value, _ in each]) for each in (lowers, uppers))
    return Bounds(low, high, [name for _, name in lowers], [name for _, name in uppers])


def _by_edges(graph: Model, rho_name: str, steps: int, offer: _Offer) -> tuple[_Named, _Named]:
    """The bounds of one graph's edges alone, moved by the least and the most that factors add."""
    edges, (least, most) = graph.edges_alone(), graph.factor_ranges()
    shifts = {"lower": float(least.sum()), "upper": float(most.sum())}

    def offer_shifted(side: str, value: Tensor | float, method: str) -> None:
        offer(side, value + shifts[side], method)

    rho = graph.field.new_tensor(edge_probabilities(on_host(edges.layout), rho_name))
    found = _pairwise(edges, rho, steps, offer_shifted)
    lower = float(found.lower) + shifts["lower"], found.lower_method[0]
    return lower, (float(found.upper) + shifts["upper"], found.upper_method[0])


def _factor_graph_bounds(
    graph: Model, rho_name: str, steps: int, offer: _Offer
) -> tuple[_Named, _Named]:
    offset, (below, above) = float(graph.offset), bucket_bounds(graph)
    if below == above:
        return (below + offset, "elimination"), (above + offset, "elimination")
    offer("lower", below + offset, "conditioning")
    offer("upper", above + offset, "mini-bucket")
    host = graph.layout.host
    found = [((below + offset, "conditioning"), (above + offset, "mini-bucket"))]
    is_varying = graph.has_varying_factors()
    # A few factors would otherwise cost many edges their better ρ and their better lower bounds.
    if not is_varying or host.is_edge.mean() > 0.5:
        found.append(_by_edges(graph, rho_name, steps, offer))
    if is_varying:
        found.append(_by_messages(graph, rho_name, steps))
    return max(lower for lower, _ in found), min(upper for _, upper in found)


def _by_messages(graph: Model, rho_name: str, steps: int) -> tuple[_Named, _Named]:
    host = graph.layout.host
    rho = graph.field.new_tensor(factor_probabilities(host, rho_name)[host.link_factor])
    trw = solve_at(graph, rho, 0.0, True, max_iter=_FACTOR_ITERATIONS)
    upper, converged = _tighten(graph, trw, steps, _FACTOR_ITERATIONS)
    lower = float(graph.per_graph(mean_field(graph, [trw.log_beliefs()]))), "mean-field"
    if not host.component_cycles.any() and bool((trw.residual() <= TOL).all()):
        lower = max(lower, (float(graph.per_graph(trw.log_z())), "bethe"))
    return lower, (float(graph.per_graph(upper)), "trw" if bool(converged.all()) else "trw-dual")


def _provably_valid(model: Model, rho: Rho) -> Tensor:
    layout, stored = model.layout, model.topology.edge_rho(rho, model.field)
    if isinstance(rho, str):
        return stored
    graph = on_host(model.layout)
    valid = auto = stored.new_tensor(edge_probabilities(graph, "auto"))
    unproved = torch.ones_like(valid, dtype=torch.bool)
    for name in RHO_VALID:
        if name == "resistance" and layout.num_nodes > MAX_RESISTANCE_NODES:
            continue
        known = auto if name == "auto" else stored.new_tensor(edge_probabilities(graph, name))
        excess = layout.max_edges((stored / known - 1).clamp(min=0))
        proved = unproved & layout.on_edges(excess <= _FLOAT32_ROUNDING)
        valid = torch.where(proved, stored.minimum(known), valid)
        unproved = unproved & ~proved
        if not bool(unproved.any()):
            break
    return valid


def _upper_bound(point: FixedPoint) -> Tensor:
    return point.equations.log_z(point.messages(), upper_bound=True)


def _tighten(
    model: Model, trw: FixedPoint, steps: int, max_iter: int = Options.max_iter
) -> tuple[Tensor, Tensor]:
    """Each component's bound after Frank–Wolfe steps on ρ, and whether its solve converged.

    The bound's gradient in ρ is −I, so a step goes towards the forest with the most information.
    """
    layout = model.layout
    upper, converged = _upper_bound(trw), trw.residual() <= TOL
    if steps == 0 or layout.num_edges == 0:
        return upper, converged
    rho, messages = trw.equations.weight, trw.messages()
    information = mutual_information(trw.equations, messages)
    step = torch.full_like(upper, _LARGEST_RHO_STEP / 2)
    for _ in range(steps):
        moved = rho + layout.on_edges(step) * (model.topology.heaviest_forest(information) - rho)
        trial = solve_at(model, moved, 0.0, True, messages, max_iter=max_iter)
        value = _upper_bound(trial)
        better = value < upper
        edges = layout.on_edges(better)
        rho, messages = moved.where(edges, rho), trial.messages().where(edges, messages)
        information = mutual_information(trial.equations, messages).where(edges, information)
        upper = value.where(better, upper)
        converged = (trial.residual() <= TOL).where(better, converged)
        step = torch.where(better, _STEP_GROWTH * step, step / 2).clamp(max=_LARGEST_RHO_STEP)
    return upper, converged
