"""Small spin glasses, where sweeps leave the best fixed point for a worse one, or never settle.

A stable fixed point is a minimum of the free energy, but a minimum need not be stable (Heskes,
2003). Here Newton steps find such a minimum, and the curvature tells it from a saddle.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchfbp._core.tensors import to_numpy
from torchfbp.graph.factors.factor_layout import FactorLayout
from torchfbp.messages.equations import MessageEquations
from torchfbp.solver import newton
from torchfbp.solver.converge import by_newton
from torchfbp.solver.fixed_point import FixedPoint

_MAX_ENTRIES = 1 << 12  # E·(2D)² of a component, up to which a Newton step takes milliseconds
_GLASSY_GAIN = 0.7  # below 1, since a small graph deviates from the mean
# Steps so long that they ignore the flow of the sweeps. They converge in a few steps or never.
_LONG_DT, _STAGE_STEPS = 100.0, 12
# Fractions of the way from λ = 0. A stage only initialises the next, so its tolerance is loose.
_STAGES, _STAGE_TOL = (0.6, 0.8, 0.92), 0.03
_TINY = 1e-300  # stands for a belief of 0, whose correlations are 0 too


def small_glasses(equations: MessageEquations, components: np.ndarray) -> np.ndarray:
    """A mask of the small `components` in which a minimum may repel even damped sweeps.

    That takes frustration, and a mean squared gain Σ_{c ≠ b} (r_ac s_ac)² + ((1 − r_ab) s_ab)² of
    about 1, for the strengths s: the instability of de Almeida and Thouless (1978).
    """
    layout, rule, weight = equations.layout, equations.rule, equations.weight
    span = rule.kappa_range() if equations.coupling.has_signs else None
    if span is not None and span[0] >= 0:
        return components & False
    components = components & (newton.block_entries(equations) <= _MAX_ENTRIES)
    if not components.any():
        return components
    squares = rule.strength().reshape(-1).square()
    sums = layout.collect((squares * weight.square()).expand(1, layout.num_ends, layout.num_edges))
    gains = (layout.spread(sums) + squares * (1 - 2 * weight)).mean((0, 1))
    glassy = layout.sum_edges(gains - _GLASSY_GAIN) > 0
    if equations.coupling.has_signs:
        glassy = glassy & (layout.sum_edges((rule.kappa < 0).expand(layout.num_edges)) > 0)
    return components & to_numpy(glassy)


def continued_by_newton(
    equations: MessageEquations, rho: Tensor, components: np.ndarray, tol: float, budget: int
) -> FixedPoint:
    """Follow the unique fixed point of the weights `rho` to those of the equations."""
    stages = [
        (equations.at_weight(rho + fraction * (equations.weight - rho)), _STAGE_TOL)
        for fraction in _STAGES
    ]
    messages, taken = equations.zero_messages(), 0
    for stage, stage_tol in [*stages, (equations, tol)]:
        start = FixedPoint(stage, messages, 0, np.full(len(components), np.inf))
        steps = partial(newton.solve_messages, stage, first_dt=_LONG_DT)
        point = by_newton(steps, start, components, stage_tol, min(budget - taken, _STAGE_STEPS))
        messages, taken = point.messages(), taken + point.iterations
    point.iterations = taken
    return point


def is_minimum(point: FixedPoint, components: np.ndarray) -> np.ndarray:
    """A mask of the `components` in which the free energy curves upwards in every direction.

    In the node beliefs, scaled by their square roots, the Hessian is I + Σ_ab r_ab (M_ab⁻¹ − I),
    with M_ab = [[I, C], [Cᵀ, I]] and C(x, y) = (B_ab(x, y) − B_a(x) B_b(y)) / √(B_a(x) B_b(y)).
    """
    if not components.any() or isinstance(point.equations.layout, FactorLayout):
        return np.zeros_like(components)  # the formula is for edges
    equations, layout = point.equations, point.equations.layout.as_edges()
    joints = point.edge_beliefs().permute(2, 0, 1).cpu().double()
    weights = equations.weight.expand(layout.num_edges).cpu().double()
    ends, edge_component = layout.ends.cpu(), layout.edge_component.cpu()
    minimum = components.copy()
    for component in np.flatnonzero(components).tolist():
        own = edge_component == component
        hessian = _hessian(joints[own], weights[own], ends[:, own])
        is_definite = torch.linalg.cholesky_ex(hessian)[1] == 0
        minimum[component] = bool(hessian.isfinite().all() & is_definite)
    return minimum


def _hessian(joints: Tensor, weights: Tensor, ends: Tensor) -> Tensor:
    """The Hessian [N·K, N·K] of `is_minimum`, from the edge beliefs [E, K, K]."""
    states, (nodes, ends) = joints.shape[1], ends.unique(return_inverse=True)
    products = joints.sum(2, keepdim=True) * joints.sum(1, keepdim=True)
    correlations = (joints - products) / products.clamp(min=_TINY).sqrt()
    identity = torch.eye(2 * states, dtype=joints.dtype, device="cpu")
    blocks = identity.repeat(len(joints), 1, 1)
    blocks[:, :states, states:], blocks[:, states:, :states] = correlations, correlations.mT
    terms = weights[:, None, None] * (torch.linalg.inv_ex(blocks).inverse - identity)
    rows = (ends.T[:, :, None] * states + torch.arange(states, device="cpu")).flatten(1)
    hessian = torch.eye(len(nodes) * states, dtype=joints.dtype, device="cpu")
    return hessian.index_put_((rows[:, :, None], rows[:, None, :]), terms, accumulate=True)
