"""Give ln Z, marginals or a MAP assignment of a UAI model, and say how far to trust them."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

from torchfbp.cli.messages import add_device

_LIMITS = """Limits: 256 MiB of text; 10^7 variables, 32 in a factor; 2^27 table entries, which in
a pairwise model are padded to the largest number of states. Exact inference needs every
intermediate table within 2^25 entries."""
# The CPU sweeps this many table entries in about 0.1 ms, the time of one sweep's GPU launches.
_GPU_FROM_ENTRIES = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, parser.epilog = parser.add_argument, _LIMITS
    add("model", type=Path, metavar="MODEL.uai")
    add("--evidence", type=Path, metavar="FILE")
    add(
        "--task",
        type=str.upper,
        choices=("PR", "MAR", "MAP", "MPE"),
        default="PR",
        help="MPE is the newer name of MAP (default: PR)",
    )
    add(
        "--method",
        choices=("auto", "exact", "smc", "importance", "fbp", "bp", "trw"),
        default="auto",
        help="auto: exact where the treewidth allows, else smc with bounds; for MAP, "
        "all but exact run TRW-S or mini-buckets, and search, which give a bound",
    )
    add("--lam", type=float, default=0.5, help="λ for fbp and importance (default: 0.5)")
    add("--max-lam", type=float, default=1.0, help="upper limit of --lam (default: 1, which is BP)")
    add(
        "--effort",
        type=float,
        default=1.0,
        help="scales the work of smc, and of the search for MAP (default: 1)",
    )
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--json", action="store_true", help="print only JSON; log_z is ln Z")
    add("-o", "--out", type=Path, help="also write the answer in the UAI competition's format")
    add_device(parser, f"CUDA if there is one, from {_GPU_FROM_ENTRIES:,} table entries on")


def run(args: argparse.Namespace) -> int:
    import torch

    from torchfbp import io
    from torchfbp._core.tensors import choose_device
    from torchfbp.graph.edge_weights import checked_lam, checked_max_lam
    from torchfbp.inference.uai import answer

    max_lam = checked_max_lam(args.max_lam)
    if args.method not in ("bp", "trw"):
        if args.lam > max_lam:
            raise ValueError(f"lam must be in [0, {max_lam:g}], not {args.lam}; see --max-lam")
        checked_lam(args.lam, max_lam)
    for source in filter(None, (args.model, args.evidence)):
        if args.out and args.out.exists() and args.out.samefile(source):
            raise ValueError(f"{args.out}: is an input, and would be lost; choose another output")
    requested = None if args.device is None else choose_device(args.device)  # fail early
    data = io.read_uai(args.model, args.evidence)
    tables = data.factors["log_table"] if "factors" in data else data.edge_attr
    is_small = data.x.numel() + tables.numel() < _GPU_FROM_ENTRIES
    device = requested or choose_device("cpu" if is_small else None)
    data = data.to(device)
    generator = torch.Generator(device).manual_seed(args.seed)
    report, nodes = answer(data, args.task, args.method, args.lam, args.effort, generator)
    if args.task == "MAR":
        report["marginals"] = [row[:n] for row, n in zip(nodes.tolist(), data.num_states.tolist())]
    elif args.task != "PR":
        report["assignment"] = nodes.tolist()
    if args.out and args.task == "PR":
        io.write_pr(args.out, report["log_z"])
    elif args.out and args.task == "MAR":
        io.write_mar(args.out, nodes, data.num_states)
    elif args.out:
        io.write_map(args.out, nodes, args.task)
    if args.json:
        finite = {k: None if v in (math.inf, -math.inf) else v for k, v in report.items()}
        print(json.dumps(finite, allow_nan=False))
    else:
        _print_report(report)
    return 0


def _print_report(report: dict[str, Any]) -> None:
    verdict = "exact" if report["exact"] else "an approximation"
    if "optimal" in report:
        verdict = "proved optimal" if report["optimal"] else "the best found, NOT proved optimal"
    elif "reliable" in report:
        verdict = "an estimate" if report["reliable"] else "an UNRELIABLE estimate"
    elif "converged" in report:
        verdict += f" at λ = {report['lam']:g}" + ("" if report["converged"] else ", NOT converged")
    print(f"method   {report['method']} ({verdict})")
    if "log_z" in report:
        error = f" ± {report['std_error']:.2g} (standard error)" if "std_error" in report else ""
        print(f"ln Z     {report['log_z']:.6f}{error}")
        print(f"log10 Z  {report['log_z'] / math.log(10):.6f}")
    if "lower" in report:
        lower, upper = (f"{report[k]:.4f} ({report[k + '_method']})" for k in ("lower", "upper"))
        print(f"bounds   {lower} ≤ ln Z ≤ {upper}")
    if "marginal_error" in report:
        print(f"errors   at most {report['marginal_error']:.2g} in a marginal (standard error)")
    for variable, row in enumerate(report.get("marginals", ())):
        print(f"{variable:<8}", *(f"{p:.6f}" for p in row))
    if "assignment" in report:
        print(f"score    {report['score']:.6f} (ln of the unnormalised probability)")
        print(f"bound    {report['upper']:.6f} (no assignment scores more)")
        print(f"gap      {report['gap']:.6f}")
        print("states  ", *report["assignment"])
