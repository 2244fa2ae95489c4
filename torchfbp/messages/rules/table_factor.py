"""The messages of a factor that is a table over any number of variables.

    u_{f→a}(x_a) = log Σ_{x_f without x_a} exp(κ_f(x_f) + Σ_{b ≠ a} c_{b→f}(x_b))

`table` is κ, [K_1, ..., K_d, F], and each cavity is [K_b, F].
"""

from torch import Tensor

from torchfbp.messages.logspace import logsumexp


def log_sums(table: Tensor, cavities: list[Tensor]) -> list[Tensor]:
    """The unnormalised message to each variable. Each half reuses one sum over the other half."""
    if len(cavities) == 1:
        return [table.expand_as(cavities[0])]
    half = len(cavities) // 2
    early, late = cavities[:half], cavities[half:]
    return [
        *log_sums(_summed_out(table, half, late), early),
        *log_sums(_summed_out(table, 0, early), late),
    ]


def log_joint(table: Tensor, cavities: list[Tensor]) -> Tensor:
    """κ_f(x_f) + Σ_a c_{a→f}(x_a), in the shape of the table."""
    for axis, cavity in enumerate(cavities):
        table = table + _along(cavity, axis, table)
    return table


def _summed_out(table: Tensor, axis: int, cavities: list[Tensor]) -> Tensor:
    """Add each cavity to the table and sum its axis out, starting at `axis`."""
    for cavity in cavities:
        table = logsumexp(table + _along(cavity, axis, table), axis)
    return table


def _along(cavity: Tensor, axis: int, table: Tensor) -> Tensor:
    return cavity.reshape(len(cavity), *[1] * (table.dim() - axis - 2), -1)
