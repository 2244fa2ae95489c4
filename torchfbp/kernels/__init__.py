"""Faster forms of `messages/`, with the same answers. Other layers call only `choice.py`.

registry                the back ends, and which of their kernels takes a call
sweeps                  the interface: a fused sweep and its vector-Jacobian product
iterations, unrolled    solving, and backpropagation, by any such sweeps
cpu/                    the "numba" back end
eager/                  the "torch" back end
"""
