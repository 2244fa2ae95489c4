"""Every benchmark of speed and memory in one run, and a summary of the ratios.

    python scripts/kernels/bench.py [--device cuda] [--skip peers]

It takes ten to twenty minutes on two cores. Each part also runs alone, as bench_PART.py.
"""

import importlib
import json

import torch
from bench_common import arguments, hardware

from torchfbp._core.atomic import write_text
from torchfbp.io.markdown import markdown

# The simulated device cannot be unregistered, so it comes last.
PARTS = "training", "graphs", "peers", "sweeps", "calls", "traffic", "launches"


def main():
    skip = {"nargs": "+", "choices": PARTS, "default": [], "help": "parts to leave out"}
    args, summary = arguments(__doc__, skip=skip), []
    for part in PARTS:
        if part not in args.skip:
            torch.manual_seed(0)
            summary += importlib.import_module(f"bench_{part}").measure(args)
    print(f"\nSummary\n\n{markdown(summary)}")
    record = {"hardware": hardware(args), "Summary": summary}
    write_text(args.out / "summary.json", json.dumps(record, indent=1))


if __name__ == "__main__":
    main()
