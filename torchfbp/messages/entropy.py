"""The entropy term of the fractional free energy: H^(λ) = Σ_a H(B_a) − Σ_ab r_ab I(B_ab).

At a fixed point log Z^(λ) = E_B[score] + H^(λ), so ∂ log Z^(λ) / ∂ r_ab = −I(B_ab).
"""

import torch
from torch import Tensor

from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.rules.factors import FactorRule


def shannon(probabilities: Tensor) -> Tensor:
    """−Σ p log p over the first dimension. Its gradient is finite at p = 0 too."""
    least = torch.finfo(probabilities.dtype).tiny
    return -(probabilities * probabilities.clamp(min=least).log()).sum(0)


def mutual_information(equations: MessageEquations, messages: Tensor) -> Tensor:
    """I(B_ab), [E]. A factor's, Σ_a H(B_a) − H(B_f), is shared out among its links."""
    if isinstance(rule := equations.rule, FactorRule):
        return rule.information(rule.log_beliefs(equations.cavities(messages)))
    joint = equations.edge_beliefs(messages)
    return shannon(joint.sum(0)) + shannon(joint.sum(1)) - shannon(joint.flatten(0, 1))


def fractional_entropy(equations: MessageEquations, messages: Tensor) -> Tensor:
    """H^(λ) of each component, summed in float64."""
    layout, beliefs = equations.layout, equations.rule.beliefs(equations.fields(messages))
    shared = equations.weight * mutual_information(equations, messages)
    return layout.sum_nodes(shannon(beliefs)) - layout.sum_edges(shared)
