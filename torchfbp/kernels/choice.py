"""The one place that picks a kernel. Each function falls back on the definition."""

import copy
from collections.abc import Sequence

from torch import Tensor

from torchfbp.kernels.checkerboard import BoardConstants, CheckerboardIteration
from torchfbp.kernels.checkerboard_adjoint import CheckerboardAdjoint
from torchfbp.kernels.compiling import CompiledIteration
from torchfbp.kernels.edge_list import EdgeRatioIteration
from torchfbp.kernels.moderate import ModerateRule
from torchfbp.kernels.products import CutOffTableRule, ModeratePottsRule, ModerateTableRule
from torchfbp.kernels.ratios import ModerateIsingRule
from torchfbp.messages.adjoint import AdjointEquations, AdjointIteration, Gradients
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.ising import IsingRule
from torchfbp.messages.iteration import Iterate, Iteration, PlainIteration, Start
from torchfbp.messages.potts import PottsRule
from torchfbp.messages.rule import Rule
from torchfbp.messages.table import TableRule
from torchfbp.syncing import value_range

MODERATE_RULES: dict[type[Rule], type[ModerateRule]] = {
    IsingRule: ModerateIsingRule,
    PottsRule: ModeratePottsRule,
    TableRule: ModerateTableRule,
}


def accelerated(equations: MessageEquations) -> MessageEquations:
    """The same equations with the fastest rule that their couplings allow.

    That depends on the range of κ, which cannot be read in a tracer or under `without_sync`.
    """
    rule = _faster_rule(equations.rule)
    if rule is None:
        return equations
    twin = copy.copy(equations)
    twin.rule = rule
    return twin


def _faster_rule(rule: Rule) -> Rule | None:
    span = value_range(rule.kappa)
    if span is None:
        suits = isinstance(rule, TableRule) and CutOffTableRule.suits(rule.kappa)
        return CutOffTableRule(rule.kappa, rule.num_states) if suits else None
    moderate = MODERATE_RULES.get(type(rule))
    if moderate is None or not moderate.suits(span):
        return None
    return moderate(rule.kappa, rule.num_states, span)


def fastest_iterations(equations: MessageEquations, compile: bool) -> Iterate:
    """For `accelerated` equations, from any number of starts. Autograd cannot follow them."""
    constants = BoardConstants(equations) if alternates(equations) else None

    def iterate(start: Start, damping: float) -> Iteration:
        if damping == 0 and constants is not None:
            return CheckerboardIteration(constants, start, compile)
        if damping == 0 and EdgeRatioIteration.suits(equations):
            return EdgeRatioIteration(equations, start, compile)
        return differentiable_iteration(equations, start, damping, compile)

    return iterate


def alternates(equations: MessageEquations) -> bool:
    """Whether undamped iterations go colour by colour, and so do not flip between two states."""
    return CheckerboardIteration.suits(equations)


def differentiable_iteration(
    equations: MessageEquations, start: Start, damping: float, compile: bool
) -> Iteration:
    return (CompiledIteration if compile else PlainIteration)(equations, start, damping)


def adjoint_iterations(adjoint: AdjointEquations, forward: Iteration | Tensor) -> Iterate:
    """`forward` holds the fixed point: the iteration that reached it, or its messages."""

    def iterate(start: Start, damping: float) -> Iteration:
        plain_start = damping == 0 and not isinstance(start, Tensor)
        if plain_start and adjoint.of_fields and isinstance(forward, CheckerboardIteration):
            return CheckerboardAdjoint(forward, adjoint.grad)
        return AdjointIteration(adjoint, start, damping)

    return iterate


def adjoint_gradients(
    adjoint: AdjointEquations, solved: Iteration | Tensor, needed: Sequence[bool]
) -> Gradients:
    """`solved` holds the cotangents: the iteration that reached them, or their values."""
    if isinstance(solved, CheckerboardAdjoint):
        return solved.gradients(needed)
    return adjoint.gradients(solved if isinstance(solved, Tensor) else solved.messages(), needed)
