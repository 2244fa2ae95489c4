"""The sums of a message in O(K · band), where the table is a constant μ_far beyond a band.

    u(y) = log(Σ_{|x − y| ≤ band} exp(κ·μ(x, y) + c(x)) + exp(κ·μ_far) · Σ_{other x} exp c(x))

As in `potts.py`, where the band is 0, the second sum is the total minus a few terms. That is
accurate unless one of them is the cavity's top state, so the states y near it get their own sums.
Cavities are [K, 2, E], κ is [T, E], and the tables are [T, K, K].
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfbp._core.tensors import precise_dtype
from torchfbp.graph.potentials import weighted_sum
from torchfbp.messages.logspace import floored, logsumexp


def banded_sums(cavity: Tensor, kappa: Tensor, tables: Tensor, band: int) -> Tensor:
    """The unnormalised u, [K, 2, E]. Autograd differentiates the tables only within the band."""
    count, (peak, top) = len(cavity), cavity.detach().max(0)
    shifted, (states, steps) = cavity - floored(peak), _ranges(cavity, band)

    # All are [step, y, 2, E], for the sender's state x = y + step.
    padded = pad(shifted, (0, 0, 0, 0, band, band), value=-math.inf)
    windows = torch.stack([padded[start : start + count] for start in range(2 * band + 1)])
    senders = (states + steps[:, None]).clamp(0, count - 1)
    diagonals = torch.stack([tables[:, senders, states], tables[:, states, senders]], -1)
    near = logsumexp(windows + weighted_sum(diagonals[..., None], kappa), 0)

    # Away from the top state the rest is at least 1, so the clamp only keeps unused logs finite.
    rest = (shifted.exp().sum(0) - windows.exp().sum(0)).clamp(min=0.5).log()
    from_top = states[:, None, None] - top
    direct = logsumexp(_distant_from_top(shifted, from_top, band), 1)
    direct = direct.gather(0, (from_top + band).clamp(0, 2 * band))
    far = torch.where(from_top.abs() <= band, direct, rest)
    far = far + weighted_sum(tables[:, 0, -1].detach(), kappa)
    return logsumexp(torch.stack([near, far]), 0) + peak


def distant_gradient(
    cavity: Tensor, kappa: Tensor, tables: Tensor, band: int, sums: Tensor, grad: Tensor
) -> Tensor:
    """The tables' gradient beyond the band: Σ_edges κ · exp(c(x) + κ·μ_far − u(y)) · grad(y).

    Its K² entries differ, but one matrix product gives all except the y near each top state.
    """
    count, (peak, top), dtype = len(cavity), cavity.max(0), precise_dtype(cavity.device)
    shifted, (states, steps) = cavity - floored(peak), _ranges(cavity, band)
    logs = weighted_sum(tables[:, 0, -1], kappa) + peak - sums
    logs = logs.nan_to_num(-math.inf, -math.inf, -math.inf)
    from_top = states[:, None, None] - top
    receiving = logs.masked_fill(from_top.abs() <= band, -math.inf).exp() * grad

    near_top = top + steps[:, None, None]
    rows = near_top.clamp(0, count - 1)
    direct = (_distant_from_top(shifted, from_top, band) + logs.gather(0, rows)[:, None]).exp()
    direct = direct * (grad.gather(0, rows) * (rows == near_top))[:, None]

    def directed(weights: Tensor, end: int) -> Tensor:
        """One direction's gradient, [y, x]. In float64, which autocast and TF32 do not round."""
        total = (receiving[:, end] * weights).to(dtype) @ shifted[:, end].exp().T.to(dtype)
        terms = (direct[:, :, end] * weights).transpose(1, 2).flatten(0, 1)
        return total.index_add_(0, rows[:, end].flatten(), terms.to(dtype))

    gradient = torch.stack([directed(weights, 0).T + directed(weights, 1) for weights in kappa])
    return gradient.masked_fill((states[:, None] - states).abs() <= band, 0).to(tables.dtype)


def _ranges(cavity: Tensor, band: int) -> tuple[Tensor, Tensor]:
    """The indices of the states, and the offsets from −band to band."""
    device = cavity.device
    return torch.arange(len(cavity), device=device), torch.arange(-band, band + 1, device=device)


def _distant_from_top(cavity: Tensor, from_top: Tensor, band: int) -> Tensor:
    """[step, x, 2, E]: the cavity, without the band around y = top + step."""
    steps = _ranges(cavity, band)[1][:, None, None, None]
    return cavity.masked_fill((from_top >= steps - band) & (from_top <= steps + band), -math.inf)
