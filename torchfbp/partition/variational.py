"""FBP solves as the estimators and bounds need them: in float64, without gradients."""

import torch
from torch import Tensor

from torchfbp.graph.model import Model
from torchfbp.passing.decode import best_assignment, colour_classes
from torchfbp.passing.logspace import finite_or_zero, log_normalise
from torchfbp.passing.solution import Solution
from torchfbp.passing.solver import Options
from torchfbp.passing.starts import follow_couplings
from torchfbp.passing.system import System

_MEAN_FIELD_SWEEPS = 100


def solve(
    model: Model,
    rho: Tensor,
    lam: Tensor | float,
    convex: Tensor | bool,
    init: Tensor | None = None,
    tol: float = 1e-8,
    max_iter: int = Options.max_iter,
) -> Solution:
    """A warm start here is one more candidate: a change of λ can change the best fixed point."""
    system = System.of(model, rho + lam * (1 - rho))
    return Solution(system, Options(max_iter, tol, distrust_init=True), rho, convex, init)


def mean_field(model: Model, starts: list[Tensor]) -> Tensor:
    """The best lower bound E_q[score] + H(q) over product distributions q that ascent finds, [P].

    Each start is log-beliefs [K, N]. A likely assignment is one more, so that hard constraints
    leave a finite bound.
    """
    layout, potentials, tables = model.topology.layout, model.log_potentials(), model.log_tables()
    finite, forbidden = finite_or_zero(tables), (tables == -torch.inf).to(tables.dtype)
    hard, classes = bool(forbidden.any()), colour_classes(model)

    def pulls(beliefs: Tensor) -> Tensor:
        ends = layout.spread(beliefs)
        total = _expected(finite, ends)
        if hard:
            total = total.masked_fill(_expected(forbidden, (ends > 0).to(ends)) > 0, -torch.inf)
        return layout.collect(total)

    likely = best_assignment(model, potentials.new_ones(()), 30)
    states = torch.arange(len(potentials), device=likely.device)[:, None]
    values = []
    for beliefs in [(states == likely).to(potentials), *(start.exp() for start in starts)]:
        for _ in range(_MEAN_FIELD_SWEEPS):
            before = beliefs
            for members in classes:
                updated = log_normalise(potentials + pulls(beliefs)).exp()
                beliefs = torch.where(members & (updated.sum(0) > 0), updated, beliefs)
            if torch.allclose(beliefs, before, rtol=0, atol=1e-6):
                break
        gains = beliefs * (potentials + pulls(beliefs) / 2 - beliefs.log())
        values.append(layout.sum_nodes(torch.where(beliefs > 0, gains, 0.0).sum(0)))
    return torch.stack(values).amax(0)


def _expected(tables: Tensor, ends: Tensor) -> Tensor:
    """Each end's expected table row, under the belief at the other end."""
    return torch.stack([(tables * ends[None, :, 1]).sum(1), (tables * ends[:, None, 0]).sum(0)], 1)


def log_beliefs(solution: Solution) -> Tensor:
    return solution.system.rule.log_beliefs(solution.fields)


def mutual_information(solution: Solution) -> Tensor:
    """I_ab of each edge belief; ∂ log Z^(λ) / ∂ r_ab = −I_ab."""
    joint = solution.system.edge_beliefs(solution.messages)
    entropy = torch.special.entr
    return entropy(joint.sum(0)).sum(0) + entropy(joint.sum(1)).sum(0) - entropy(joint).sum((0, 1))


def is_attractive(model: Model) -> Tensor:
    """Which parts have two states and, once some are relabelled, only attractive couplings."""
    layout, tables = model.topology.layout, model.log_tables()
    if len(tables) > 2 or layout.num_edges == 0:
        return layout.edge_counts() == 0
    first, second = follow_couplings(System.of(model))[0][layout.ends]
    attraction = tables[0, 0] + tables[1, 1] - tables[0, 1] - tables[1, 0]
    satisfied = (torch.where(first == second, attraction, -attraction) >= 0) & attraction.isfinite()
    return layout.sum_edges(~satisfied) == 0
