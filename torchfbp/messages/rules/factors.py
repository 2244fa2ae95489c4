"""The rule for a model with factors. The pairwise equations carry over, with one r for each factor.

    B_f(x_f) ∝ exp(κ_f(x_f) + Σ_a c_{a→f}(x_a)),     κ_f = θ_f / r_f

Each group of factors of one shape is computed at once, by `joint.py` or `count.py`.
"""

import math
from collections.abc import Iterator
from itertools import product
from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfbp._core.tensors import to_device
from torchfbp.graph.factors.factor_layout import FactorLayout, Group
from torchfbp.graph.potentials import weighted
from torchfbp.messages.logspace import floored, log_normalise, logsumexp, peak_at_zero, scale
from torchfbp.messages.rules import count_factor, table_factor
from torchfbp.messages.rules.states import StatesRule

# With hard constraints, sweeps can drive a message down without end. At −inf it would forbid a
# state that no constraint does, so it stops here, where the sum of a node's messages is finite.
_LOWEST_FINITE = -1e32


class FactorRule(StatesRule):
    """Cavities and messages are [K, 1, I]: what enters a factor at each link, and what returns."""

    can_run_away = True  # a message feeds back on itself through each of d − 1 others

    def __init__(
        self, layout: FactorLayout, coupling: Tensor, weight: Tensor, num_states: int
    ) -> None:
        self.layout, self.num_states = layout, num_states
        weights = [weight] * len(layout.groups)
        if weight.dim() > 0:
            weights = [own[0, 0] for _, own in layout.by_group(weight[None, None])]
        self.kappas = [scale(g.tables(coupling), 1 / r) for g, r in zip(layout.groups, weights)]

    def _groups(self, cavity: Tensor) -> Iterator[tuple[Group, ModuleType, Tensor, list[Tensor]]]:
        for (group, own), kappa in zip(self.layout.by_group(cavity), self.kappas):
            yield (
                group,
                table_factor if group.negated is None else count_factor,
                kappa,
                group.by_variable(own),
            )

    def log_tables(self) -> Tensor:
        """[S]."""
        return self.layout.as_entries(self.kappas)

    def log_sums(self, log_weights: Tensor) -> Tensor:
        return self.layout.from_groups(
            [
                self._on_all_states(group, kind.log_sums(kappa, cavities))
                for group, kind, kappa, cavities in self._groups(log_weights)
            ]
        )

    def _on_all_states(self, group: Group, sums: list[Tensor]) -> Tensor:
        """The inverse of `Group.by_variable`. States beyond an axis are forbidden."""
        if group.negated is None:
            return torch.stack([self._padded(each) for each in sums], 1)
        counted = torch.stack(sums, 1)
        return self._padded(counted.flip(0).where(group.negated, counted))

    def _padded(self, values: Tensor) -> Tensor:
        missing = self.num_states - len(values)
        widths = (0, 0) * (values.dim() - 1) + (0, missing)
        return pad(values, widths, value=-math.inf) if missing else values

    def send(self, cavity: Tensor) -> Tensor:
        sent = super().send(cavity)
        return sent.where(sent == -math.inf, sent.clamp(min=_LOWEST_FINITE))

    def joint_beliefs(self, log_cavities: Tensor) -> Tensor:
        """B_f, [S]. That of a count factor is over its counts."""
        joints = (kind.log_joint(kappa, own) for _, kind, kappa, own in self._groups(log_cavities))
        return self.layout.as_entries([log_normalise(j.flatten(0, -2)).exp() for j in joints])

    def information(self, log_cavities: Tensor) -> Tensor:
        """Σ_a H(B_f(x_a)) − H(B_f), shared out among the factor's links.

        With the normaliser z_f and the unnormalised messages u, it is
        E[κ_f] + (d − 1) log z_f − Σ_a E[u_{f→a}], which needs no table of 2^d entries.
        """
        layout, sums = self.layout, self.log_sums(log_cavities)
        log_z = logsumexp(log_cavities + sums, 0)[0]
        mean_sums = weighted(sums, log_normalise(log_cavities + sums).exp()).sum((0, 1))
        terms = weighted(self.log_tables(), self.joint_beliefs(log_cavities))
        mean_kappa = terms.new_zeros(len(layout.host)).index_add(0, layout.entry_factor(), terms)
        return layout.shared_out(mean_kappa) + (log_z - log_z / layout.link_arity) - mean_sums

    def count_each_factor_once(self, values: Tensor) -> Tensor:
        return self.layout.shared_out(self.layout.over_links(values, "max"))

    def strength(self) -> Tensor:
        """For each link: d − 1 cavities, each stretched by at most tanh of half the range of κ."""
        tables = (kappa.flatten(0, -2) for kappa in self.kappas)
        slopes = (((t.amax(0) - t.amin(0)) / 2).tanh().nan_to_num(1.0) for t in tables)
        pairs = zip(self.layout.groups, slopes)
        return self.layout.from_groups(
            [((g.arity - 1) * slope).expand(1, g.arity, g.count) for g, slope in pairs]
        )[0, 0]

    def slope_blocks(self, cavity: Tensor) -> list[Tensor]:
        """The slope of u_{f→a}(y) in c_{b→f}(x) is p(x_b = x | x_a = y) under B_f, for b ≠ a.

        As in `StatesRule.slopes`, the row of the state that is held at 0 is taken from all.
        """
        layout, states, cavity = self.layout, self.num_states, peak_at_zero(cavity)
        sums, numbers = self.log_sums(cavity), torch.arange(states, device=cavity.device)
        peak, place = sums.argmax(0, keepdim=True), to_device(layout.host.link_place, cavity)
        columns: list[list[Tensor]] = [[] for _ in layout.groups]
        for b, x in product(range(int(layout.host.arity.max())), range(states)):
            others = (place == b) & (numbers != x)[:, None, None]
            held = self.log_sums(cavity.masked_fill(others, -math.inf))
            slopes = (held - floored(sums)).exp().masked_fill(place == b, 0)
            for own, (group, values) in zip(
                columns, layout.by_group(slopes - slopes.gather(0, peak))
            ):
                if b < group.arity:
                    own.append(values.permute(2, 1, 0).flatten(1))
        return [torch.stack(own, 2) for own in columns]
