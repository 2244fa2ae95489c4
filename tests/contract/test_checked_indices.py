"""The compiled loops check no index, unless NUMBA_BOUNDSCHECK=1 was set when they were imported."""

import os
import shlex
import subprocess
import sys

import pytest
from reference import ROOT

CHECKED = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
PLANTED = """
import numpy as np
from torchfbp._core.compiled.jit import helper, kernel
from torchfbp._core.compiled.lanes import load, store

@helper
def entry(array, index):
    return array[np.uint64(index)]

@kernel
def copy(array, read_at, write_at, count, single):
    store(array, write_at, count, load(array, read_at, count) + entry(array, single))

inside = (0, 5, 5, 9), (10, 10, 0, 0)
for arguments in *inside, (6, 0, 5, 0), (0, 6, 5, 0), (-1, 0, 1, 0), (0, 0, 1, 10):
    try:
        copy(np.zeros(100)[40:50], *arguments)
        print("ran")
    except IndexError:
        print("refused")
"""


def test_planted_accesses_outside_an_array_are_caught(tmp_path):
    (script := tmp_path / "planted.py").write_text(PLANTED)
    unchecked = {name: value for name, value in CHECKED.items() if name != "NUMBA_BOUNDSCHECK"}
    # The second run must not take the first one's loop from the cache.
    for env, expected in (unchecked, ["ran"] * 6), (CHECKED, ["ran"] * 2 + ["refused"] * 4):
        printed = subprocess.check_output([sys.executable, script], env=env, text=True)
        assert printed.split() == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "tests",
    [
        "contract/test_iterations.py -k cpu",
        "kernels/test_threads.py kernels/test_ranges.py -k 'not device'",
        "inference/test_mode.py inference/test_sampling.py factors/test_factor_messages.py",
    ],
    ids=["contract", "threads and ranges", "decoding, annealing and factors"],
)
def test_the_loops_stay_within_their_arrays(tests):
    command = [sys.executable, "-m", "pytest", "-n0", "-q", "-x", *shlex.split(tests)]
    done = subprocess.run(command, env=CHECKED, cwd=ROOT / "tests", capture_output=True, text=True)
    assert done.returncode == 0 and " passed" in done.stdout, done.stdout[-4000:]
