"""`torchfbp infer` against the published answers of UAI models with larger factors.

    python scripts/inference/factor_benchmark.py FOLDER

It takes every NAME.uai with a NAME.uai.PR and a NAME.uai.evid, and asks for the marginals with no
other option. Each model has a process of its own, whose whole time and peak memory are shown.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

from tqdm import tqdm

from torchfbp.io.markdown import markdown


def infer(path):
    """The report, the seconds, and the peak memory in GB."""
    flags = ["infer", str(path), "--evidence", f"{path}.evid", "--task", "MAR", "--json"]
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "torchfbp", *flags], stdout=subprocess.PIPE
    ) as run:
        printed = run.stdout.read()
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        raise SystemExit(f"{path}: infer failed")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return json.loads(printed), time.perf_counter() - start, peak / 1e9


def worst_marginal(marginals, path):
    if not path.exists():
        return ""
    words = iter(path.read_text().split()[2:])
    published = [[float(next(words)) for _ in range(int(next(words)))] for _ in marginals]
    return f"{max(abs(p - q) for rows in zip(marginals, published) for p, q in zip(*rows)):.3f}"


def off_by(value, log_z, digits):
    return "∞" if value is None else f"{value - log_z:+.{digits}f}"  # JSON has no infinity


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="a part of the models' names")
    args = parser.parse_args()
    rows = []
    answers = [path for path in sorted(args.folder.glob("*.uai.PR")) if args.only in path.name]
    for published in tqdm(answers, disable=None):
        path = published.with_suffix("")
        log_z = math.log(10) * float(published.read_text().split()[-1])
        report, seconds, peak = infer(path)
        error, limits = off_by(report["log_z"], log_z, 3), ""
        if not report["exact"]:
            spread = "∞" if report["std_error"] is None else f"{report['std_error']:.3f}"
            error += f" ± {spread}{'' if report['reliable'] else ' ‡'}"
            limits = ", ".join(off_by(report[side], log_z, 1) for side in ("lower", "upper"))
        rows.append(
            {
                "model": path.stem,
                "ln Z": f"{log_z:.2f}",
                "method": report["method"],
                "error": error,
                "bounds": limits,
                "worst marg.": worst_marginal(report["marginals"], path.with_suffix(".uai.MAR")),
                "s": f"{seconds:.0f}",
                "GB": f"{peak:.1f}",
            }
        )
    print(markdown(rows), "\n\n‡ marked unreliable")


if __name__ == "__main__":
    main()
