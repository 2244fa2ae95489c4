"""The one place that picks a kernel. Each function falls back on the definition.

On the CPU the sweeps are Numba's loops, in `cpu/`. Elsewhere they are torch's operations, stacked
unless each edge has a table of its own, or a multiple of one. A tracer and `torch.func` get the
definition.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchfbp._core.syncing import value_range
from torchfbp._core.tracing import has_plain_memory, is_traced_or_transformed
from torchfbp.errors import warn
from torchfbp.graph.layouts import LatticeLayout
from torchfbp.kernels.eager.moderate import ModerateRule, Span
from torchfbp.kernels.eager.products import CutOffTableRule, ModeratePottsRule, ModerateTableRule
from torchfbp.kernels.eager.recomputed import RecomputedSweeps
from torchfbp.kernels.eager.stacked import StackedLatticeSweeps, StackedSweeps
from torchfbp.kernels.iterations import FusedAdjoint, FusedIteration
from torchfbp.kernels.spin_system import AnnealingPlan, SpinSystem
from torchfbp.kernels.sweeps import Sweeps
from torchfbp.kernels.unrolled import RecordingIteration, UnrolledIteration
from torchfbp.messages.adjoint import AdjointEquations, AdjointIteration
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.gradients import Gradients
from torchfbp.messages.iteration import Iterate, Iteration, PlainIteration, Start
from torchfbp.messages.logspace import needs_grad
from torchfbp.messages.rules.compatibility import CompatibilityRule
from torchfbp.messages.rules.factors import FactorRule
from torchfbp.messages.rules.potts import PottsRule
from torchfbp.messages.rules.rule import Rule
from torchfbp.messages.rules.table import ScaledTableRule, TableRule

Outcome = TypeVar("Outcome")
_LARGEST_ALTERNATING_KAPPA = 10.0  # as far as the CPU's lattice goes

MODERATE_RULES: dict[type[Rule], type[ModerateRule]] = {
    PottsRule: ModeratePottsRule,
    TableRule: ModerateTableRule,
    ScaledTableRule: ModerateTableRule,
}


def accelerated(equations: MessageEquations) -> MessageEquations:
    """The same equations with the fastest rule that their couplings allow.

    That depends on the range of κ, which cannot be read in a tracer or under `without_sync`.
    """
    if isinstance(equations.rule, TableRule) and _dtype_on_cpu(equations) is not None:
        return equations  # its factors could take K² an edge, and the loops have their own
    if type(equations.rule) is FactorRule:
        rule = _looped(equations.rule) if _can_loop(equations) else None
    else:
        rule = _faster_rule(equations.rule)
    if rule is None:
        return equations
    twin = copy.copy(equations)
    twin.rule = rule
    return twin


def _looped(rule: FactorRule) -> Rule | None:
    from torchfbp.kernels.cpu.factor_loop import LoopedFactorRule

    return LoopedFactorRule(rule) if LoopedFactorRule.suits(rule) else None


def _faster_rule(rule: Rule) -> Rule | None:
    moderate = MODERATE_RULES.get(type(rule))
    if moderate is None:
        return None
    kappa = rule.kappa
    span = value_range(kappa)
    if span is not None and moderate.suits(span):
        return moderate(kappa, rule.num_states, span)
    if span is None and isinstance(rule, TableRule) and CutOffTableRule.suits(kappa):
        return CutOffTableRule(kappa, rule.num_states)
    return TableRule(kappa, rule.num_states) if isinstance(rule, ScaledTableRule) else None


@cache
def _has_numba() -> bool:
    try:
        import numba
    except ImportError as error:  # as it is for some months after each release of NumPy
        warn(f"Numba cannot be imported, so sweeps on the CPU are slower: {error}", RuntimeWarning)
        return False
    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def _span(rule: Rule) -> Span | None:
    """Of κ. For a table, it may be that of κ less a constant."""
    if isinstance(rule, ModerateRule):
        return rule.span
    if not isinstance(rule, ScaledTableRule):
        return value_range(rule.kappa)
    table, weight = value_range(rule.table), value_range(rule.weight)
    return None if table is None or weight is None else (0.0, (table[1] - table[0]) / weight[0])


def _can_loop(equations: MessageEquations) -> bool:
    parameters = equations.parameters
    if is_traced_or_transformed(*parameters) or not has_plain_memory(*parameters):
        return False
    return equations.layout.num_edges > 0 and _has_numba()


def _dtype_on_cpu(equations: MessageEquations) -> torch.dtype | None:
    """In which the loops would sweep, or None if they cannot."""
    dtype = equations.field.dtype
    if not _can_loop(equations) or isinstance(equations.rule, FactorRule):
        return None
    if equations.is_ising:
        return dtype
    from torchfbp.kernels.cpu.states.compatibility_rows import CompatibilitySweeps
    from torchfbp.kernels.cpu.states.potts_rows import PottsSweeps
    from torchfbp.kernels.cpu.states.state_sweeps import MOST_STATES
    from torchfbp.kernels.cpu.states.table_rows import TableSweeps

    span = _span(equations.rule)
    if span is None or len(equations.field) > MOST_STATES:
        return None
    if isinstance(equations.rule, CompatibilityRule):
        return CompatibilitySweeps.dtype_for(equations.rule, dtype)
    kind = PottsSweeps if isinstance(equations.rule, PottsRule) else TableSweeps
    return kind.dtype_for(span, dtype)


def _has_tables(rule: Rule) -> bool:
    return isinstance(rule, (TableRule, CompatibilityRule, FactorRule))


def _fits_padded_lattice(equations: MessageEquations) -> bool:
    layout, has_one_weight = equations.layout, equations.weight.dim() == 0
    return isinstance(layout, LatticeLayout) and layout.num_edges > 0 and has_one_weight


class _Chooser:
    """Builds each kind of sweeps once, for all starts. With `by_colour`, lattices alternate."""

    def __init__(self, equations: MessageEquations, compile: bool, by_colour: bool) -> None:
        self.equations, self.compile = equations, compile
        self.on_lattice = _fits_padded_lattice(equations)
        self.dtype = _dtype_on_cpu(equations)
        self.span = None if _has_tables(equations.rule) else _span(equations.rule)
        self.colours = 2 if by_colour and alternates(equations) else 1
        self._built: dict[bool, Sweeps] = {}

    def sweeps(self, start: Start, damping: float) -> Sweeps:
        in_ratios = damping == 0 and self._fits_ratios(start)
        if in_ratios not in self._built:
            self._built[in_ratios] = (
                self._in_torch() if self.dtype is None else self._on_cpu(self.dtype, in_ratios)
            )
        return self._built[in_ratios]

    def _fits_ratios(self, start: Start) -> bool:
        equations = self.equations
        if not self.on_lattice or _has_tables(equations.rule):
            return False
        if self.dtype != equations.field.dtype:
            return False
        from torchfbp.kernels.cpu.pixels.ratios import LARGEST_KAPPA

        spans = self.span, value_range(start) if isinstance(start, Tensor) else (0.0, 0.0)
        return all(span is not None and max(-span[0], span[1]) <= LARGEST_KAPPA for span in spans)

    def _on_cpu(self, dtype: torch.dtype, in_ratios: bool) -> Sweeps:
        from torchfbp.kernels.cpu import ising_edges
        from torchfbp.kernels.cpu.pixels import ising_lattice, potts_lattice
        from torchfbp.kernels.cpu.states import (
            compatibility_rows,
            potts_rows,
            scaled_rows,
            table_rows,
        )

        equations = self.equations
        if in_ratios and equations.is_ising:
            return ising_lattice.IsingLatticeSweeps(equations, self.colours)
        if in_ratios:
            return potts_lattice.PottsLatticeSweeps(equations, self.colours)
        if equations.is_ising:
            return ising_edges.IsingEdgeSweeps(equations)
        if isinstance(equations.rule, CompatibilityRule):
            return compatibility_rows.CompatibilitySweeps(equations, self.colours, dtype)
        if isinstance(equations.rule, ScaledTableRule):
            return scaled_rows.ScaledSweeps(equations, self.colours, dtype)
        kind = (
            potts_rows.PottsSweeps
            if isinstance(equations.rule, PottsRule)
            else table_rows.TableSweeps
        )
        return kind(equations, self.colours, dtype)

    def _in_torch(self) -> Sweeps:
        equations = self.equations
        if not StackedSweeps.suits(equations.rule) or equations.layout.num_edges == 0:
            return RecomputedSweeps(equations, self.compile)
        if self.on_lattice:
            return StackedLatticeSweeps(equations, self.colours, self.span, self.compile)
        return StackedSweeps(equations, self.span, self.compile)


def fastest_iterations(
    equations: MessageEquations, compile: bool, by_colour: bool = True
) -> Iterate:
    """For `accelerated` equations, from any number of starts. Autograd cannot follow them.

    Iterations that only `run` gain nothing from going `by_colour`.
    """
    if is_traced_or_transformed(*equations.parameters):
        return lambda start, damping: PlainIteration(equations, start, damping)
    chooser = _Chooser(equations, compile, by_colour)
    return lambda start, damping: FusedIteration(chooser.sweeps(start, damping), start, damping)


def alternates(equations: MessageEquations) -> bool:
    """Whether undamped iterations go colour by colour, and so do not flip between two states.

    It decides which of several fixed points is reached, so it is the same on every device.
    """
    if not _fits_padded_lattice(equations) or _has_tables(equations.rule):
        return False
    span = _span(equations.rule)
    if span is None or max(-span[0], span[1]) > _LARGEST_ALTERNATING_KAPPA:
        return False
    return equations.is_ising or ModeratePottsRule.suits(span)


def unrolled(
    equations: MessageEquations,
    start: Start,
    damping: float,
    compile: bool,
    sweep: Callable[[Iteration], Outcome],
) -> tuple[Iteration, Outcome]:
    """An iteration of parallel sweeps that autograd can follow, once `sweep` has taken it on."""
    if is_traced_or_transformed(*equations.parameters):
        plain = PlainIteration(accelerated(equations), start, damping)
        return plain, sweep(plain)
    record = needs_grad(*equations.parameters)
    with torch.no_grad():
        chooser = _Chooser(accelerated(equations.detached()), compile, by_colour=False)
        fused = RecordingIteration(chooser.sweeps(start, damping), start, damping, record)
        outcome = sweep(fused)
    return UnrolledIteration(equations, fused) if record else fused, outcome


def adjoint_iterations(
    adjoint: AdjointEquations, forward: Iteration | Tensor, compile: bool
) -> Iterate:
    """`forward` holds the fixed point: the iteration that reached it, or its messages."""
    fused = None if is_traced_or_transformed(adjoint.grad) else _fused_at(adjoint, forward, compile)
    if fused is None or isinstance(fused.sweeps, RecomputedSweeps):
        return lambda start, damping: AdjointIteration(adjoint, start, damping)
    return lambda start, damping: FusedAdjoint(fused.sweeps, fused.state, adjoint, start, damping)


def _fused_at(
    adjoint: AdjointEquations, forward: Iteration | Tensor, compile: bool
) -> FusedIteration | None:
    if not isinstance(forward, FusedIteration):
        forward = fastest_iterations(adjoint.forward, compile)(adjoint.messages, 0.0)
    return forward if isinstance(forward, FusedIteration) else None


def adjoint_gradients(
    adjoint: AdjointEquations, solved: Iteration | Tensor, needed: Sequence[bool]
) -> Gradients:
    """`solved` holds the cotangents: the iteration that reached them, or their values."""
    if isinstance(solved, FusedAdjoint):
        return solved.gradients(needed)
    return adjoint.gradients(solved if isinstance(solved, Tensor) else solved.messages(), needed)


def spin_annealing(
    spins: Tensor,
) -> Callable[[SpinSystem, Tensor, AnnealingPlan, Any], Tensor] | None:
    """`cpu.annealing.anneal`, if it can take these spins."""
    if is_traced_or_transformed(spins) or not has_plain_memory(spins) or not _has_numba():
        return None
    from torchfbp.kernels.cpu.spin_annealing import anneal

    return anneal


def host_loop(function: Callable) -> Callable:
    """A sequential loop over NumPy's arrays that allocates nothing, compiled if Numba is there."""
    if not _has_numba():
        return function
    from torchfbp.kernels.cpu.tools.jit import kernel

    return kernel(function)


def host_helper(function: Callable) -> Callable:
    """`host_loop`, for a few lines that only such loops call."""
    if not _has_numba():
        return function
    from torchfbp.kernels.cpu.tools.jit import helper

    return helper(function)
