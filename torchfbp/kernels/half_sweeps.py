"""What one colour of a lattice computes, in place: the updates of `ratios.py` and `products.py`.

They trade the logs and exps of each message for one of each a node. `received` and `sent` have a
vector for each of the four directions. Couplings have four too, or one for all.
"""

import math

import torch
from torch import Tensor

from torchfbp.kernels.products import relative_weights
from torchfbp.kernels.ratios import clipped_exp_, exponent_limit, ratio_message

Vectors = list[Tensor]


def by_direction(couplings: Vectors) -> Vectors:
    """One coupling is passed once, since a compiled kernel must see no aliases."""
    return couplings if len(couplings) == 4 else couplings * 4


def product(received: Vectors) -> Tensor:
    return (received[0] * received[1]).mul_(received[2]).mul_(received[3])


def ising(
    twice_field: Tensor, weight: Tensor, decays: Vectors, received: Vectors, sent: Vectors
) -> None:
    """The odds are Z = exp(2h + r·log Π m)."""
    odds = clipped_exp_(torch.addcmul(twice_field, product(received).log_(), weight))
    _send_spins(odds, decays, received, sent)


def ising_bethe(own_odds: Tensor, decays: Vectors, received: Vectors, sent: Vectors) -> None:
    """At r = 1 they are Z = exp(2h) · Π m, and the node needs no log or exp either."""
    limit = math.exp(exponent_limit(own_odds.dtype))
    _send_spins(product(received).mul_(own_odds).clamp_(1 / limit, limit), decays, received, sent)


def _send_spins(odds: Tensor, decays: Vectors, received: Vectors, sent: Vectors) -> None:
    for decay, reverse, out in zip(by_direction(decays), received, sent):
        ratio_message(odds, reverse, decay, out)


def ising_adjoint(
    source: Tensor, weight: Tensor, slopes: Vectors, received: Vectors, sent: Vectors
) -> None:
    """With p = ∂u/∂c · v for each direction, the new cotangent is r·(source + Σ p) − p."""
    pulled = [slope * cotangent for slope, cotangent in zip(slopes, received)]
    total = (source + pulled[0]).add_(pulled[1]).add_(pulled[2]).add_(pulled[3]).mul_(weight)
    for own, out in zip(pulled, sent):
        torch.sub(total, own, out=out)


def potts(field: Tensor, weight: Tensor, gains: Vectors, received: Vectors, sent: Vectors) -> None:
    """m = 1 + (e^κ − 1)·p, for the cavity distribution p."""
    node = relative_weights(torch.addcmul(field, product(received).log_(), weight))
    for gain, reverse, out in zip(by_direction(gains), received, sent):
        cavity = node / reverse
        share = gain / cavity.sum(0)
        if torch.compiler.is_compiling():
            out.copy_(cavity * share + 1)
        else:
            torch.addcmul(share.new_ones(()), cavity, share, out=out)
