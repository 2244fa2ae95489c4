"""The entropy term of the fractional free energy: H^(λ) = Σ_a H(B_a) − Σ_ab r_ab I(B_ab).

At a fixed point log Z^(λ) = E_B[score] + H^(λ), so ∂ log Z^(λ) / ∂ r_ab = −I(B_ab).
"""

from torch import Tensor

from torchfbp.messages.equations import MessageEquations
from torchfbp.messages.logspace import shannon


def mutual_information(equations: MessageEquations, messages: Tensor) -> Tensor:
    """I(B_ab), [E]. For a factor it is Σ_a H(B_a) − H(B_f), divided among the factor's links."""
    return equations.rule.information(equations.rule.log_beliefs(equations.cavities(messages)))


def fractional_entropy(equations: MessageEquations, messages: Tensor) -> Tensor:
    """H^(λ) of each component, summed in float64."""
    layout, beliefs = equations.layout, equations.rule.beliefs(equations.fields(messages))
    information = equations.weight * mutual_information(equations, messages)
    return layout.sum_nodes(shannon(beliefs)) - layout.sum_edges(information)
