"""The best answer to a UAI task that a model's size allows, with what is known of its accuracy.

The tasks are PR (log Z), MAR (the marginals), and MAP or MPE (a most likely assignment).
"""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchfbp.errors import TooWideError
from torchfbp.graph.model import Model
from torchfbp.inference.bounds import bounds
from torchfbp.inference.decode.decoder import decode
from torchfbp.inference.exact import ExactResult, exact
from torchfbp.inference.sampling.estimate import estimate
from torchfbp.inputs.edge_lists import model_of, read_model
from torchfbp.inputs.pyg_data import unpack
from torchfbp.inputs.stored_factors import stored_in
from torchfbp.solver.fixed_point import FixedPoint
from torchfbp.solver.options import Options
from torchfbp.solver.solve import report, solve_model

Answer = tuple[dict[str, Any], Tensor]
_MODE_TASKS = "MAP", "MPE"
_ERRORS_APART = 4  # standard errors outside the bounds, which chance does not explain
_LARGEST_MARGINAL_ERROR = 0.003  # the worst of a thousand marginals is then off by under 0.01


def answer(
    data: Data, task: str, method: str, lam: float, effort: float, generator: torch.Generator
) -> Answer:
    """A report, and the marginals [N, K] for MAR or the assignment [N] for MAP or MPE."""
    if task in _MODE_TASKS:
        found, nodes = _best_assignment(data, method, effort)
        return {"task": task} | found, nodes
    lam = {"bp": 1.0, "trw": 0.0}.get(method, lam)
    solved = _exact_if_possible(data, method)
    if solved is not None:
        method, found = "exact", {"log_z": solved.log_z.item()}
        nodes = solved.node_beliefs if task == "MAR" else data.x[:0]
    elif method in ("fbp", "bp", "trw"):
        found, nodes = _by_fbp(data, lam)
    else:
        method = "smc" if method == "auto" else method
        found, nodes = _by_sampling(data, task, lam, method, effort, generator)
    return {"task": task, "method": method, "exact": solved is not None} | found, nodes


def _exact_if_possible(data: Data, method: str) -> ExactResult | None:
    if method != "auto":
        return exact(data) if method == "exact" else None
    try:
        return exact(data)
    except TooWideError:
        return None


def _best_assignment(data: Data, method: str, effort: float) -> Answer:
    if method in ("smc", "importance"):
        raise ValueError(f"the method {method} gives no MAP assignment")
    # The decoder is quicker, but `exact` reaches somewhat wider models.
    best = None if method == "exact" else decode(data, effort=effort)
    if best is None or not best.optimal:
        solved = _exact_if_possible(data, method)
        best = best if solved is None else solved.decode()
    assert best is not None
    score, upper, optimal = best.score.item(), best.upper.item(), bool(best.optimal)
    found: dict[str, Any] = {"method": "trw-s", "exact": False, "lam": 0.0}
    if stored_in(data) is not None:
        found = {"method": "mini-bucket", "exact": False}
    if optimal and method in ("auto", "exact"):
        found = {"method": "exact", "exact": True}
    found |= {"score": score, "upper": upper, "gap": upper - score, "optimal": optimal}
    return found, best.assignment


def _fixed_point(data: Data, lam: float) -> tuple[Model, FixedPoint]:
    """The model, and the fixed point that `FBP(lam)` would find."""
    model, rho = read_model(unpack(data), "auto")
    point, _, _ = solve_model(model, rho, lam, Options())
    return model, point


def _by_fbp(data: Data, lam: float) -> Answer:
    model, point = _fixed_point(data, lam)
    residual = model.topology.max_components(point.residual())
    log_z = model.per_graph(point.log_z())
    report(point, Options(), lambda: residual)
    converged = residual.item() <= Options().tolerance(residual.dtype)
    return {"lam": lam, "converged": converged, "log_z": log_z.item()}, point.beliefs().T


def _by_sampling(
    data: Data, task: str, lam: float, method: str, effort: float, generator: torch.Generator
) -> Answer:
    if method == "smc" and (model := model_of(data)).has_factors:  # it needs no beliefs
        beliefs, log_z = model.field, model.offset
    else:
        model, point = _fixed_point(data, lam)  # sampling is valid even if it has not converged
        beliefs, log_z = point.log_beliefs(), model.per_graph(point.log_z())
    sampled, limits = estimate(model, beliefs, log_z, method, None, generator, effort), bounds(data)
    names = "log_z", "std_error", "ess", "reliable"
    found = {name: getattr(sampled, name).item() for name in names}
    found |= {"lower": limits.lower.item(), "lower_method": limits.lower_method[0]}
    found |= {"upper": limits.upper.item(), "upper_method": limits.upper_method[0]}
    margin = _ERRORS_APART * found["std_error"]
    found["reliable"] &= found["lower"] - margin <= found["log_z"] <= found["upper"] + margin
    if task == "MAR" and sampled.belief_error is not None:
        found["marginal_error"] = sampled.belief_error.item()
        found["reliable"] &= found["marginal_error"] <= _LARGEST_MARGINAL_ERROR
    return found, sampled.node_beliefs
