"""Damping for the two kinds of model on which one damping of all log-messages is not enough.

At a hub, strong couplings make a sweep move the field by Σ_b r_ab (H_b − H_a), which overshoots
wherever Σ_b r_ab > 2. So each message takes a step of less than 1 / Σ_b r_ab, for its receiver a.

In loops of factors with hard constraints, a message can grow by a constant factor on every trip,
until it swamps the others. So the probabilities are averaged instead:

    m ← (1 − d) · g(m) + d · m

The fixed points are the same, and a log-message can fall by only log(1/d) in a sweep.
"""

import math

from torch import Tensor

from torchfbp.graph.factors.factor_layout import FactorLayout
from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.iteration import Iterate, PlainIteration, Start
from torchfbp.messages.logspace import finite_or_zero, peak_at_zero

_SWEEPS_TO_FALL = 30  # roughly, for a log-message to fall by the model's largest finite term
_LONGEST_STEP = 0.8  # times 1 / Σ_b r_ab


class RelaxedIteration(PlainIteration):
    """The sweeps of `iterate`, with short steps at the hubs."""

    def __init__(self, equations: MessageEquations, iterate: Iterate, start: Start) -> None:
        super().__init__(equations, start, 0.0)
        layout, self.iterate = equations.layout, iterate
        loads = layout.collect(equations.weight.expand(1, layout.num_ends, layout.num_edges))
        self.steps = _LONGEST_STEP / layout.spread(loads).clamp(min=1)

    def sweep(self, messages: Tensor) -> Tensor:
        return self.iterate(messages, 0.0).run(1).messages()

    def damped(self, new: Tensor, old: Tensor) -> Tensor:
        return (new * self.steps).addcmul_(old, 1 - self.steps)


def needs_caution(equations: MessageEquations) -> bool:
    layout = equations.layout
    has_loops = isinstance(layout, FactorLayout) and layout.host.component_cycles.any()
    return bool(has_loops) and equations.coupling.has_hard_constraints()


class CautiousIteration(PlainIteration):
    """Damps probabilities or, in a strong model, a root of them, so that they fall fast enough."""

    def __init__(self, equations: MessageEquations, start: Start, damping: float) -> None:
        super().__init__(equations, start, damping)
        layout = equations.layout
        assert isinstance(layout, FactorLayout)
        kappa = equations.coupling.largest_terms(layout)[layout.link_factor] / equations.weight
        largest = finite_or_zero(equations.field).abs().max().maximum(kappa.max())
        self.temperature = (largest / _SWEEPS_TO_FALL).clamp(min=1)

    def damped(self, new: Tensor, old: Tensor) -> Tensor:
        kept = old / self.temperature + math.log(self.damping)
        mixed = kept.logaddexp(new / self.temperature + math.log1p(-self.damping))
        return peak_at_zero((mixed * self.temperature).where(new > -math.inf, new))
