"""Autograd for inputs of which only some need a gradient."""

from collections.abc import Sequence

import torch
from torch import Tensor

Gradients = list[Tensor | None]


def gradients_of(
    output: Tensor | Sequence[Tensor],
    inputs: Sequence[Tensor],
    grad: Tensor | Sequence[Tensor],
    keep_graph: bool = False,
) -> Gradients:
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    found = iter(
        torch.autograd.grad(output, wanted, grad, create_graph=keep_graph, allow_unused=True)
    )
    return [next(found) if tensor.requires_grad else None for tensor in inputs]
