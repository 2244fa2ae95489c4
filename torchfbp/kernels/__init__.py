"""Faster forms of `messages/`, with the same answers. The solver gets them from `choice.py`.

registry                the back ends, and the choice of a kernel for a call
sweeps                  the interface: a fused sweep and its vector-Jacobian product
iterations, unrolled    solving and backpropagation with any fused sweep
forks                   keeping OpenMP from hanging in a forked process
triton/                 the "triton" back end
cpu/                    the "numba" back end
eager/                  the "torch" back end
"""

from torchfbp.kernels import forks as forks  # it must act before a fork, whichever kernel runs
