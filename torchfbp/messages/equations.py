"""The fixed-point equations u = g(u) of one model at one λ, and what their solution gives.

    H_a     = θ_a + Σ_b r_ab u_{b→a}      `fields`; the belief is B_a ∝ exp H_a
    c_{a→b} = H_a − u_{b→a}               `cavities`
    u_{a→b} = rule.send(c_{a→b})          `sweep`

They are the stationarity conditions of the paper's fractional free energy, from its appendix
"Message Passing". See "The update" in docs/method.md.
"""

import math

from torch import Tensor

from torchfbp.graph.compatibility import Compatibility
from torchfbp.graph.factors.factor_layout import FactorLayout
from torchfbp.graph.layouts import Layout
from torchfbp.graph.model import Model
from torchfbp.graph.potentials import count_states, holds_tables, is_ising
from torchfbp.messages.logspace import floored, logsumexp, scale
from torchfbp.messages.rules.compatibility import CompatibilityRule
from torchfbp.messages.rules.factors import FactorRule
from torchfbp.messages.rules.ising import IsingRule
from torchfbp.messages.rules.potts import PottsRule
from torchfbp.messages.rules.rule import Rule
from torchfbp.messages.rules.table import ScaledTableRule, TableRule

# Larger messages are compared in relative terms, since float32 cannot resolve 1e-5 in them.
ABSOLUTE_UP_TO = 10.0


def rule_for(
    layout: Layout,
    field: Tensor,
    coupling: Tensor,
    weight: Tensor,
    compatibility: Compatibility | None,
) -> Rule:
    if isinstance(layout, FactorLayout):
        return FactorRule(layout, coupling, weight, len(field))
    if compatibility is not None:
        return CompatibilityRule(coupling / weight, compatibility)
    if is_ising(field):
        return IsingRule(coupling / weight, count_states(field))
    if holds_tables(coupling) and coupling.shape[2] == 1 and weight.dim() > 0:
        return ScaledTableRule(coupling, weight)
    form = TableRule if holds_tables(coupling) else PottsRule
    return form(scale(coupling, 1 / weight), count_states(field))


class MessageEquations:
    """`field`, `coupling` and `compatibility` are a `Model`'s, and `weight` is r, [E] or [].

    Messages are [D, 2, E]; entry [:, s, e] arrives at end s of edge e. With factors, the edges
    are their links, which have one end, and r is given for each link.
    """

    def __init__(
        self,
        layout: Layout,
        field: Tensor,
        coupling: Tensor,
        weight: Tensor,
        compatibility: Compatibility | None = None,
    ) -> None:
        self.layout, self.field, self.coupling, self.weight = layout, field, coupling, weight
        self.compatibility, self.is_ising = compatibility, is_ising(field)
        self.rule = rule_for(layout, field, coupling, weight, compatibility)

    @classmethod
    def of(cls, model: Model, weight: Tensor) -> "MessageEquations":
        return cls(model.topology.layout, model.field, model.coupling, weight, model.compatibility)

    @property
    def parameters(self) -> tuple[Tensor, ...]:
        """The field, the coupling and r, then the compatibility's tables if there are any."""
        tables = () if self.compatibility is None else (self.compatibility.tables,)
        return self.field, self.coupling, self.weight, *tables

    @property
    def band(self) -> int | None:
        return None if self.compatibility is None else self.compatibility.band

    @property
    def has_signs(self) -> bool:
        """Whether the coupling is one number an edge, which is positive where the edge attracts."""
        return self.coupling.dim() <= 1 and not isinstance(self.layout, FactorLayout)

    def at_weight(self, weight: Tensor) -> "MessageEquations":
        return MessageEquations(self.layout, self.field, self.coupling, weight, self.compatibility)

    def rebuilt_on(self, *parameters: Tensor) -> "MessageEquations":
        """On other tensors of the same values. A kernel that replaced the rule stays in place."""
        twin = defined_on(self.layout, self.band, *parameters)
        if type(twin.rule) is not type(self.rule):
            twin.rule = self.rule.in_place_of(twin.rule)
        return twin

    def detached(self) -> "MessageEquations":
        if not any(tensor.requires_grad for tensor in self.parameters):
            return self
        return self.rebuilt_on(*(tensor.detach() for tensor in self.parameters))

    def zero_messages(self) -> Tensor:
        return self.field.new_zeros(
            self.field.shape[0], self.layout.num_ends, self.layout.num_edges
        )

    def incoming(self, messages: Tensor) -> Tensor:
        """Σ_b r_ab u_{b→a}."""
        if self.weight.dim() == 0:
            return self.rule.weighted(self.layout.collect(messages), self.weight)
        return self.layout.collect(self.rule.weighted(messages, self.weight))

    def fields(self, messages: Tensor) -> Tensor:
        return self.incoming(messages) + self.field

    def cavities(self, messages: Tensor) -> Tensor:
        return self.layout.spread(self.fields(messages)).sub_(self.rule.subtractable(messages))

    def sweep(self, messages: Tensor) -> Tensor:
        """g(u): every message updated at once. What leaves one end arrives at the other."""
        return self.rule.send(self.cavities(messages)).flip(1)

    def residual(self, messages: Tensor) -> Tensor:
        """How far each component is from u = g(u)."""
        exact = self if self.rule.is_exact else self.at_weight(self.weight)
        return largest_change(self.layout, exact.sweep(messages), messages)

    def log_z(self, messages: Tensor, upper_bound: bool = False) -> Tensor:
        """log Z^(λ) of each component: Σ_a log z_a + Σ_ab r_ab log(z_ab / z_a z_b).

        An edge's term is the mean, under one end's belief, of the ratio of the updated message
        to the present one. With `upper_bound` it is the largest such ratio instead. For valid r
        that bounds log Z at *any* messages, since it bounds each forest's share as the leaves are
        summed out; at a fixed point the two agree.
        """
        rule, layout = self.rule, self.layout
        incoming = self.incoming(messages)
        log_beliefs = layout.spread(rule.log_beliefs(incoming + self.field))
        present = rule.as_states(rule.subtractable(messages))
        log_cavities = log_beliefs - present
        updated = rule.log_sums(log_cavities).flip(1)
        if upper_bound:
            ratios = (updated - present).masked_fill(log_beliefs == -math.inf, -math.inf)
            edge_terms = ratios.amax((0, 1))
        else:
            edge_terms = logsumexp(log_cavities[:, 0] + updated[:, 0], 0)
        node_terms, edge_terms = (
            rule.node_terms(self.field, incoming),
            rule.count_each_factor_once(edge_terms),
        )
        return layout.sum_nodes(node_terms) + layout.sum_edges(scale(edge_terms, self.weight))

    def edge_beliefs(self, messages: Tensor) -> Tensor:
        """B_ab, [K, K, E]. With factors, the beliefs of all their entries, [S]."""
        return self.rule.joint_beliefs(self.rule.log_beliefs(self.cavities(messages)))


def defined_on(layout: Layout, band: int | None, *parameters: Tensor) -> MessageEquations:
    """The inverse of `MessageEquations.parameters`."""
    field, coupling, weight, *tables = parameters
    compatibility = Compatibility(tables[0], band) if tables else None
    return MessageEquations(layout, field, coupling, weight, compatibility)


def difference(new: Tensor, old: Tensor) -> Tensor:
    """new − old, and 0 where both are −inf."""
    return floored(new) - floored(old)


def relative_change(new: Tensor, old: Tensor) -> Tensor:
    size = floored(old).abs_().div_(ABSOLUTE_UP_TO).clamp_min_(1)
    return difference(new, old).abs_().div_(size)


def largest_change(layout: Layout, new: Tensor, old: Tensor) -> Tensor:
    """Of a message, in each component."""
    return layout.max_edges(relative_change(new, old).amax((0, 1)).nan_to_num_(math.inf, math.inf))
