"""The kernels of the "numba" back end, fastest first."""

from torchfbp.kernels.cpu.factor_loop import LoopedFactorSweeps, why_not_looped, with_looped_rule
from torchfbp.kernels.cpu.ising_edges import IsingEdgeSweeps
from torchfbp.kernels.cpu.pixels.ising_lattice import IsingLatticeSweeps
from torchfbp.kernels.cpu.pixels.potts_lattice import PottsLatticeSweeps
from torchfbp.kernels.cpu.spin_annealing import anneal
from torchfbp.kernels.cpu.states.compatibility_rows import CompatibilitySweeps
from torchfbp.kernels.cpu.states.potts_rows import PottsSweeps
from torchfbp.kernels.cpu.states.scaled_rows import ScaledSweeps
from torchfbp.kernels.cpu.states.table_rows import TableSweeps
from torchfbp.kernels.registry import Kernel

_BY_PIXELS = IsingLatticeSweeps, PottsLatticeSweeps
_BY_STATES = PottsSweeps, ScaledSweeps, TableSweeps, CompatibilitySweeps
KERNELS = {
    "sweeps": [*map(Kernel.of, (*_BY_PIXELS, IsingEdgeSweeps, *_BY_STATES, LoopedFactorSweeps))],
    "rule": [Kernel("LoopedFactorRule", why_not_looped, with_looped_rule)],
    "annealing": [Kernel("anneal", lambda spins: None, lambda spins: anneal)],
}
