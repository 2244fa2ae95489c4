"""The fixed-point equations of one model: a layout, a message rule and their parameters."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchfbp.graph.layouts import LatticeLayout, Layout
from torchfbp.graph.model import Model
from torchfbp.graph.potentials import as_log_potentials, as_log_tables, take_edges
from torchfbp.passing.ising import IsingRule
from torchfbp.passing.logspace import floored, logsumexp, normalise_pairs, scale, weighted
from torchfbp.passing.states import PottsRule, TableRule, UnreadTableRule
from torchfbp.tensors import value_range

Rule = IsingRule | PottsRule | TableRule

# Larger messages are compared in relative terms, since float32 cannot resolve 1e-5 in them.
_ABSOLUTE_UP_TO = 10.0


def _make_rule(pair: Tensor, states: int, span: tuple[float, float] | None) -> Rule:
    if states == 1:
        return IsingRule(pair, span)
    if span is None and UnreadTableRule.suits(pair):
        return UnreadTableRule(pair, span, states)
    return (TableRule if pair.dim() == 3 else PottsRule)(pair, span, states)


def difference(new: Tensor, old: Tensor) -> Tensor:
    """new − old, and 0 where both are −inf."""
    return floored(new) - floored(old)


def residual(layout: Layout, new: Tensor, old: Tensor) -> Tensor:
    """The largest change of a message in each part."""
    size = floored(old).abs_().div_(_ABSOLUTE_UP_TO).clamp_min_(1)
    change = difference(new, old).abs_().div_(size).amax((0, 1))
    return layout.max_edges(change.nan_to_num_(math.inf, math.inf))


class System:
    """`field` is [K, N] (K = 1 for Ising), `coupling` is θ, and `weight` is r, of shape [E] or [].

    Messages are [K, 2, E]; entry [:, s, e] arrives at end s of edge e.
    """

    def __init__(
        self, layout: Layout, field: Tensor, coupling: Tensor, weight: Tensor, may_sync: bool = True
    ) -> None:
        self.layout, self.field, self.coupling, self.weight = layout, field, coupling, weight
        self.may_sync = may_sync
        self.is_ising = field.shape[0] == 1
        pair = coupling / weight if self.is_ising else scale(coupling, 1 / weight)
        self.rule = _make_rule(pair, field.shape[0], value_range(pair, may_sync))

    @classmethod
    def of(cls, model: Model, weight: Tensor | None = None, may_sync: bool = True) -> "System":
        """With no `weight`, r = 1."""
        weight = model.field.new_ones(()) if weight is None else weight
        return cls(model.topology.layout, model.field, model.coupling, weight, may_sync)

    @property
    def parameters(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.field, self.coupling, self.weight

    def with_parameters(self, field: Tensor, coupling: Tensor, weight: Tensor) -> "System":
        return System(self.layout, field, coupling, weight, self.may_sync)

    def detached(self) -> "System":
        if not any(tensor.requires_grad for tensor in self.parameters):
            return self
        return self.with_parameters(*(tensor.detach() for tensor in self.parameters))

    def on_host(self, parts: Tensor) -> tuple["System", Tensor]:
        """The chosen parts as an edge list in float64 on the CPU, and a mask of their edges."""
        layout, nodes, edges = self.layout.as_edges().restrict(parts)
        kept = self.field[:, nodes], *(take_edges(t, edges) for t in self.parameters[1:])
        field, coupling, weight = (tensor.cpu().double() for tensor in kept)
        return System(layout.to("cpu"), field, coupling, weight), edges

    def zero_messages(self) -> Tensor:
        return self.field.new_zeros(self.field.shape[0], 2, self.layout.num_edges)

    def incoming(self, messages: Tensor) -> Tensor:
        """Σ_b r_ab u_{b→a}."""
        times = torch.mul if self.is_ising else scale
        if self.weight.dim() == 0:
            return times(self.layout.collect(messages), self.weight)
        return self.layout.collect(times(messages, self.weight))

    def fields(self, messages: Tensor) -> Tensor:
        return self.incoming(messages) + self.field

    def cavities(self, messages: Tensor) -> Tensor:
        spread = self.layout.spread(self.fields(messages))
        return spread.sub_(messages if self.is_ising else floored(messages))

    def sweep(self, messages: Tensor) -> Tensor:
        """g(u): every message updated at once."""
        return self.rule.send(self.cavities(messages)).flip(1)

    def residual(self, messages: Tensor) -> Tensor:
        """Of each part, under the exact rule."""
        rule = self.rule
        if isinstance(rule, UnreadTableRule):
            rule = TableRule(rule.pair, None, rule.states)
        return residual(self.layout, rule.send(self.cavities(messages)).flip(1), messages)

    def log_z(self, messages: Tensor, upper_bound: bool = False) -> Tensor:
        """log Z^(λ) of each part: Σ_a log z_a + Σ_ab r_ab log(z_ab / z_a z_b).

        An edge's term is the mean, under one end's belief, of the ratio of the updated message
        to the present one. With `upper_bound` it is the largest such ratio instead. For valid r
        that bounds log Z at *any* messages, since it bounds each forest's share as the leaves are
        summed out; at a fixed point the two agree.
        """
        rule, layout = self.rule, self.layout
        incoming = self.incoming(messages)
        log_beliefs = layout.spread(rule.log_beliefs(incoming + self.field))
        present = rule.as_states(messages) if self.is_ising else floored(messages)
        log_cavities = log_beliefs - present
        updated = rule.log_sums(log_cavities).flip(1)
        if upper_bound:
            ratios = (updated - present).masked_fill(log_beliefs == -math.inf, -math.inf)
            edge_terms = ratios.amax((0, 1))
        else:
            edge_terms = logsumexp(log_cavities[:, 0] + updated[:, 0], 0)
        node_terms = rule.node_terms(self.field, incoming)
        return layout.sum_nodes(node_terms) + layout.sum_edges(scale(edge_terms, self.weight))

    def score(self, states: Tensor) -> Tensor:
        """The unnormalised log-probability of an assignment [N], for each part."""
        layout, coupling = self.layout, self.coupling
        first, second = layout.spread(states[None])[0]
        if coupling.dim() == 3:
            tables = coupling.flatten(0, 1).expand(-1, layout.num_edges)
            edge_terms = tables.gather(0, (first * len(coupling) + second)[None])[0]
        else:
            edge_terms = torch.where(first == second, coupling, -coupling if self.is_ising else 0.0)
        node_terms = as_log_potentials(self.field).gather(0, states[None])[0]
        return layout.sum_nodes(node_terms) + layout.sum_edges(edge_terms)

    def expected_score(self, shares: Tensor) -> Tensor:
        """The mean `score` of independent nodes with the probabilities [K, N], for each part."""
        first, second = self.layout.spread(shares).unbind(1)
        if self.coupling.dim() == 3:
            edge_terms = weighted(self.coupling, first[:, None] * second).sum((0, 1))
        elif self.is_ising:
            edge_terms = self.coupling * (first[1] - first[0]) * (second[1] - second[0])
        else:
            edge_terms = weighted(self.coupling, (first * second).sum(0))
        node_terms = weighted(as_log_potentials(self.field), shares).sum(0)
        return self.layout.sum_nodes(node_terms) + self.layout.sum_edges(edge_terms)

    def edge_beliefs(self, messages: Tensor) -> Tensor:
        """[K, K, E]."""
        log_cavities = self.rule.log_beliefs(self.cavities(messages))
        first, second = log_cavities[:, None, 0], log_cavities[None, :, 1]
        return normalise_pairs(as_log_tables(self.rule.pair, len(self.field)) + first + second)

    @cached_property
    def has_one_fixed_point(self) -> Tensor:
        """Whether the sweep provably contracts, for each part."""
        # A cavity depends on each incoming message by r, and on the reverse one by r − 1.
        slope, weight, layout = self.rule.strength().reshape(-1), self.weight, self.layout
        if slope.numel() == weight.numel() == 1 and isinstance(layout, LatticeLayout):
            return (slope * (2 * weight + 1) < 1).expand(layout.num_parts)
        pulls = layout.collect((slope * weight).expand(1, 2, layout.num_edges))
        gains = layout.spread(pulls) + slope * (1 - 2 * weight)
        return layout.max_edges(gains.amax((0, 1))) < 1
