"""The kernels of the "triton" back end. Each takes a call only once the guard has tried it."""

from typing import Any

from torch import Tensor

from torchfbp.kernels.registry import Kernel
from torchfbp.kernels.sweeps import Request
from torchfbp.kernels.triton.edge_sweeps import TritonEdgeSweeps
from torchfbp.kernels.triton.guard import why_untrusted
from torchfbp.kernels.triton.lattice_sweeps import TritonLatticeSweeps
from torchfbp.kernels.triton.spins.annealing import anneal
from torchfbp.kernels.triton.spins.gibbs import GibbsSweeps
from torchfbp.kernels.triton.spins.trial import SpinVariant, try_spins
from torchfbp.kernels.triton.trials import try_sweeps
from torchfbp.kernels.triton.variants import DTYPES, all_variants, variant_for


def _guarded(kind: Any) -> Kernel:
    def why_not(request: Request) -> str | None:
        if (reason := kind.why_not(request)) is not None:
            return reason
        equations = request.equations
        return why_untrusted(variant_for(equations), equations.field.device, try_sweeps)

    return Kernel(kind.__name__, why_not, lambda own: kind(own, variant_for(own.equations)))


def _why_not_spins(spins: Tensor) -> str | None:
    return why_untrusted(SpinVariant(spins.dtype), spins.device, try_spins)


KERNELS = {
    "sweeps": [_guarded(TritonLatticeSweeps), _guarded(TritonEdgeSweeps)],
    "gibbs": [Kernel("GibbsSweeps", _why_not_spins, lambda spins: GibbsSweeps)],
    "annealing": [Kernel("anneal", _why_not_spins, lambda spins: anneal)],
}
TRIALS: list[tuple[Any, Any]] = [
    *((variant, try_sweeps) for variant in all_variants()),
    *((SpinVariant(dtype), try_spins) for dtype in DTYPES),
]
