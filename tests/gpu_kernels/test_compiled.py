"""The kernels compile for real GPUs, and move few bytes. No machine code is run here."""

import json
import os
import re
import subprocess
import sys

import pytest
from interpreter import needs_triton
from reference import ROOT

pytestmark = needs_triton
slow = pytest.mark.slow


def printed(script, *arguments, interpret):
    env = {"TRITON_INTERPRET": str(int(interpret)), "PYTHONPATH": str(ROOT / "tests" / "support")}
    command = [sys.executable, ROOT / script, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


@pytest.mark.parametrize(
    ("capability", "wanted", "count"),
    [(90, "Ising", 4), *(pytest.param(each, "", 52, marks=slow) for each in (80, 90, 120))],
)
def test_every_variant_compiles_without_spills(capability, wanted, count):
    script = "tests/gpu_kernels/compile_variants.py"
    found = json.loads(printed(script, capability, wanted, interpret=False))
    asked = {binary["hash"] for binary in found.pop("real calls")}
    assert len(found) == count
    for variant, binaries in found.items():
        # Options, sizes and alignments make no further binary.
        assert len(binaries) == len({binary["name"] for binary in binaries}) >= 3, variant
        for binary in binaries:
            where, instructions = (variant, binary["name"]), " ".join(binary["instructions"])
            assert binary["spilt_bytes"] == 0, where
            assert "st.global" in instructions, where
            assert not re.search(r"\b(atom|red)\.|mma|tf32", instructions), where
            assert "float64" in variant or "f64" not in instructions, where
    assert asked <= {binary["hash"] for binaries in found.values() for binary in binaries}


@pytest.mark.parametrize("flags", [["--quick"], pytest.param([], marks=slow)], ids=["two", "all"])
def test_launches_and_bytes_stay_near_the_least(flags):
    script = "scripts/kernels/bench_traffic.py"
    for row in json.loads(printed(script, "--part", "traffic", *flags, interpret=True)):
        assert 1 <= row["launches"] <= {"sweep": 2, "backward": 3}[row["step"]], row
        assert row["least"] * 0.99 <= row["bytes"] < row["torch's bytes"] / 3, row
        if (row["case"], row["step"]) == ("Ising, two hubs", "backward"):
            assert row["× least"] <= 1.8  # the exception that the manual states
        elif row["case"].startswith(("Ising", "Potts")):
            assert row["× least"] <= 1.5, row


@slow
def test_the_traffic_script_prints_its_table(tmp_path):
    table = printed(
        "scripts/kernels/bench_traffic.py", "--quick", "--out", tmp_path, interpret=False
    )
    assert re.search(r"Ising, lattice \| sweep \| 1 \| 10 \| 11[.\d]* \|.* \d+ \| 0 \|", table)
