"""The score Σ θ_a(x_a) + Σ θ_f(x_f) of a model with factors."""

from torch import Tensor

from torchfbp.graph.factors.factor_layout import FactorLayout
from torchfbp.graph.potentials import weighted


def mean_score(layout: FactorLayout, field: Tensor, coupling: Tensor, states: Tensor) -> Tensor:
    """Of the assignments [S, N], for each component."""
    factor_terms = layout.entries(coupling)[layout.chosen_entries(states.T)].mean(1)
    return layout.sum_nodes(field.gather(0, states).mean(0)) + layout.sum_factors(factor_terms)


def expected_score(layout: FactorLayout, field: Tensor, coupling: Tensor, shares: Tensor) -> Tensor:
    """The mean score of independent nodes with the probabilities [K, N], for each component."""
    entry_terms = weighted(layout.entries(coupling), layout.chances(shares))
    return layout.sum_nodes(weighted(field, shares).sum(0)) + layout.sum_entries(entry_terms)
