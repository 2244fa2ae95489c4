"""The kernels at the ends of the ranges that they take, in float32."""

import pytest
import torch
from reference import (
    F64,
    close,
    edges,
)

from torchfbp import FBP, GridFBP


@pytest.mark.parametrize("coupling", [0.7, -0.7, 4.9, 5.1, 9.9, 10.1, 50.0])
@pytest.mark.parametrize("size", [1, 30, 1e20])
@pytest.mark.parametrize("lam", [1, 0.99])
def test_float32_kernels_hold_at_the_ends_of_their_range(coupling, size, lam):
    field = size * torch.randn(1, 5, 6)
    layer = GridFBP(lam, tol=0, max_iter=5)
    # Unrolled gradients take the log form, whatever the range.
    safe = GridFBP(lam, tol=0, max_iter=5, backward="unrolled")
    expected = safe(field.double().requires_grad_(), coupling).node_beliefs.detach()
    close(layer(field, coupling).node_beliefs, expected, 1e-4)


@pytest.mark.parametrize("weight", [-1.9, -2.1, 0.5, 9.9, 10.1, 29.0])
@pytest.mark.parametrize("size", [1, 100])
def test_float32_potts_kernels_equal_tables(weight, size):
    field = size * torch.randn(1, 4, 5, 6)
    field[:, 2, ::2] = -torch.inf
    layer, table = GridFBP(1, tol=0, max_iter=5), weight * torch.eye(4, dtype=F64)
    close(layer(field, weight).node_beliefs, layer(field.double(), table).node_beliefs, 2e-4)


@pytest.mark.parametrize(("degree", "coupling"), [(4, 9.9), (5, 9.9), (39, 1.0), (300, 1.0)])
def test_float32_ratios_do_not_overflow_at_a_hub(degree, coupling):
    star = edges(*((0, leaf) for leaf in range(1, degree + 1)))
    fields = torch.tensor([-degree * coupling] + [50.0] * degree)
    close(FBP()(fields, star, coupling).node_beliefs[0], 0.5, 1e-3)
