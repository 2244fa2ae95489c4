"""Faster forms of `messages/`, for the couplings and layouts that allow them.

Other layers use only `choice`. Without the rest, every answer would be the same.

    sweeps                       the interface: a fused sweep and its transpose
    iterations, unrolled         solving, and backpropagation, by any such sweeps
    cpu/                         the sweeps as Numba's loops
    stacked, updates, board      the sweeps as torch's operations, for GPUs
    recomputed                   the definition's own, with the rules of `products` where they hold
"""
