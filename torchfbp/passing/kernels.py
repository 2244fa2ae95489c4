"""The sweep on ratios of probabilities, in place, for couplings of moderate size.

These trade the logs and exps of each message for one of each a node. A lattice kernel ends with
the four messages that a colour received and the four that it sends; before them come its
constants, with one coupling for all directions or one for each.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfbp.passing.ising import exponent_limit, ratio_message
from torchfbp.passing.states import relative_weights


def product(received: Sequence[Tensor]) -> Tensor:
    return (received[0] * received[1]).mul_(received[2]).mul_(received[3])


def clipped_exp_(exponent: Tensor) -> Tensor:
    limit = exponent_limit(exponent.dtype)
    return exponent.clamp_(-limit, limit).exp_()


def _send_spins(node: Tensor, vectors: tuple[Tensor, ...]) -> None:
    decays = vectors[:-8]
    for direction, (reverse, sent) in enumerate(zip(vectors[-8:-4], vectors[-4:])):
        ratio_message(node, reverse, decays[direction % len(decays)], sent)


def ising(twice_field: Tensor, weight: Tensor, *vectors: Tensor) -> None:
    exponent = torch.addcmul(twice_field, product(vectors[-8:-4]).log_(), weight)
    _send_spins(clipped_exp_(exponent), vectors)


def ising_bethe(odds: Tensor, *vectors: Tensor) -> None:
    """At r = 1 the node needs no log or exp either."""
    limit = math.exp(exponent_limit(odds.dtype))
    _send_spins(product(vectors[-8:-4]).mul_(odds).clamp_(1 / limit, limit), vectors)


def ising_derivatives(
    node: Tensor, reverse: Tensor, decay: Tensor, by_cavity: Tensor, by_coupling: Tensor
) -> None:
    """∂u/∂c = p − q and ∂u/∂K = p + q − 1, for p = Z / (Z + a·m) and q = a·Z / (m + a·Z)."""
    p, decayed = node / torch.addcmul(node, decay, reverse), decay * node
    q = decayed.div_(decayed + reverse)
    torch.sub(p, q, out=by_cavity)
    torch.add(p, q, out=by_coupling).sub_(1)


def ising_adjoint(source: Tensor, weight: Tensor, *vectors: Tensor) -> None:
    pulled = [slope * cotangent for slope, cotangent in zip(vectors[:4], vectors[-8:-4])]
    total = (source + pulled[0]).add_(pulled[1]).add_(pulled[2]).add_(pulled[3]).mul_(weight)
    for own, sent in zip(pulled, vectors[-4:]):
        torch.sub(total, own, out=sent)


def potts(field: Tensor, weight: Tensor, *vectors: Tensor) -> None:
    """m = 1 + (e^w − 1)·p, for the cavity distribution p."""
    gains = vectors[:-8]
    node = relative_weights(torch.addcmul(field, product(vectors[-8:-4]).log_(), weight))
    for direction, (reverse, sent) in enumerate(zip(vectors[-8:-4], vectors[-4:])):
        cavity = node / reverse
        share = gains[direction % len(gains)] / cavity.sum(0)
        if torch.compiler.is_compiling():
            sent.copy_(cavity * share + 1)
        else:
            torch.addcmul(share.new_ones(()), cavity, share, out=sent)


def ising_edges(decay: Tensor, *vectors: Tensor) -> None:
    """Pairs for the two ends of the edges: node ratios, old message ratios, and new ones."""
    for end in range(2):
        ratio_message(vectors[end], vectors[2 + end], decay, vectors[5 - end])
