"""The sweeps for the CPU, compiled by Numba when first called. Only `choice.py` imports it, late.

`jit`, `lanes`, `series` and `threads` are the tools; the other modules are the sweeps.
"""
