"""Ctrl-C stops a call, wherever it arrives."""

import signal
import subprocess
import sys

import pytest

from torchfbp._core.signals import signals_deferred

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")

AT_RANDOM_MOMENTS = """
import os, random, signal, sys
os.environ["OMP_WAIT_POLICY"] = "passive"  # waking the threads then takes long enough to be hit
import torch, torchfbp
from torchfbp.kernels.cpu import threads
if sys.argv[1] == "a pool":
    threads._openmp = lambda: None
torch.set_num_threads(2), random.seed(0)
layer, field = torchfbp.GridFBP(tol=0, max_iter=50), torch.randn(1, 400, 400)
expected, dropped = layer(field, 0.3).node_beliefs, []
sys.unraisablehook = lambda info: dropped.append(info.err_msg or "")
signal.signal(signal.SIGALRM, signal.default_int_handler)
for _ in range(150):
    before = len(dropped)
    try:
        signal.setitimer(signal.ITIMER_REAL, random.uniform(0.002, 0.01))
        while len(dropped) == before:
            layer(field, 0.3)
    except KeyboardInterrupt:
        pass
# Python itself drops one that arrives in a finaliser.
assert not [message for message in dropped if "ctypes" in message], dropped
assert torch.equal(layer(field, 0.3).node_beliefs, expected)
"""


@pytest.mark.parametrize("threads", ["torch's threads", "a pool"])
def test_no_interrupt_is_lost_and_the_next_call_is_right(threads):
    subprocess.run([sys.executable, "-c", AT_RANDOM_MOMENTS, threads], check=True, timeout=200)


def test_a_deferred_interrupt_is_raised_when_the_block_ends():
    before, steps = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt), signals_deferred():
            with signals_deferred():
                signal.raise_signal(signal.SIGINT)
                steps.append("inner")
            steps.append("outer")
        assert steps == ["inner", "outer"]
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
