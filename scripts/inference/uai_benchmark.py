"""BP, TRW and the estimate against the published answers of UAI models.

    python scripts/inference/uai_benchmark.py FOLDER

It takes every NAME.uai with a NAME.uai.MAR. The exact ln Z comes from reference.csv in the folder
if there is one, since NAME.uai.PR has only six digits.
"""

import argparse
import csv
import math
import time
from pathlib import Path

import torch

import torchfbp
from torchfbp.io.markdown import markdown
from torchfbp.kernels.registry import current_backend


def marginal_error(beliefs, path):
    """The mean total variation distance from the marginals in a .MAR file."""
    words, exact = iter(path.read_text().split()[2:]), torch.zeros_like(beliefs)
    for row in exact:
        for state in range(int(next(words))):
            row[state] = float(next(words))
    return f"{(beliefs - exact).abs().sum(1).mean() / 2:.3f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--backend", default=current_backend(), help="as for torchfbp.backend")
    args = parser.parse_args()
    with torchfbp.backend(args.backend):
        print(markdown(measure(args)), "\n\n† not converged   ‡ marked unreliable")


def measure(args):
    table, rows = args.folder / "reference.csv", []
    known = (
        {r["file"]: r for r in csv.DictReader(table.read_text().splitlines())}
        if table.exists()
        else {}
    )
    for marginals in sorted(args.folder.glob("*.uai.MAR")):
        path = marginals.with_suffix("")
        data, reference = torchfbp.io.read_uai(path).to(args.device), known.get(path.name, {})
        published = math.log(10) * float(marginals.with_suffix(".PR").read_text().split()[1])
        log_z = float(reference.get("exact_ln_z", published))
        row = {"model": path.stem, "ln Z": f"{log_z:.2f}"}
        for name, lam in (("BP", 1), ("TRW", 0)):
            out = torchfbp.FBP(lam, "resistance", on_nonconvergence="ignore")(data)
            row[name] = f"{out.log_z.item() - log_z:+.2f}{'' if out.converged else ' †'}"
            row[f"{name} marg."] = marginal_error(out.node_beliefs, marginals)
        if abs(float(reference.get("trw_resistance_ln_z") or out.log_z) - out.log_z) > 1e-3:
            raise SystemExit(f"{path}: TRW gives {out.log_z.item()}, against the reference")
        start, generator = time.perf_counter(), torch.Generator(args.device).manual_seed(args.seed)
        found = torchfbp.FBP().estimate(data, generator=generator)
        row["estimate"] = f"{found.log_z.item() - log_z:+.2f} ± {found.std_error.item():.2f}"
        row["estimate"] += "" if found.reliable else " ‡"
        row["est. marg."] = marginal_error(found.node_beliefs, marginals)
        rows.append(row | {"s": f"{time.perf_counter() - start:.0f}"})
    return rows


if __name__ == "__main__":
    main()
