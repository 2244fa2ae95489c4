"""The kernels of the "torch" back end, fastest first."""

from torchfbp.kernels.eager.recomputed import RecomputedSweeps
from torchfbp.kernels.eager.stacked import StackedLatticeSweeps, StackedSweeps
from torchfbp.kernels.eager.updates import why_not_products, with_products
from torchfbp.kernels.registry import Kernel

KERNELS = {
    "sweeps": [*map(Kernel.of, (StackedLatticeSweeps, StackedSweeps, RecomputedSweeps))],
    "rule": [Kernel("products of probabilities", why_not_products, with_products)],
}
