"""What `infer` prints and writes: its progress, and its answer or the best so far."""

import argparse
import json
import math
from pathlib import Path

from torchfbp.cli.messages import say
from torchfbp.cli.stopping import Stop
from torchfbp.inference.uai.so_far import BestSoFar, Report

# Seconds before the first line, between two lines, and between two that say the same.
_QUIET, _BETWEEN_LINES, _BETWEEN_REPEATS = 5, 2, 15
_ANSWER_KEYS = {"PR": "log_z", "MAR": "marginals", "MAP": "assignment", "MPE": "assignment"}


class ProgressLines:
    """Lines on standard error rather than a bar: no stage knows its length, and logs keep them."""

    def __init__(self, best: BestSoFar) -> None:
        self._best, self._last, self._last_time = best, "", -math.inf

    def show(self, seconds: float) -> None:
        best = self._best
        text = best.stage if best.is_empty else f"{best.stage}; {best.summary()}"
        pause = _BETWEEN_REPEATS if text == self._last else _BETWEEN_LINES
        if seconds >= max(_QUIET, self._last_time + pause):
            self._last, self._last_time = text, seconds
            say(f"{seconds:.0f} s: {text}")


def give_best_so_far(args: argparse.Namespace, best: BestSoFar, stop: Stop) -> int:
    """Returns the exit status."""
    is_empty, stage = best.is_empty, best.stage
    report = best.report() | {"stopped": stop.name, "stage": stage}
    when = f"stopped by {stop.words} while {stage}"
    give_answer(args, report, when)
    if is_empty or (args.out and report[_ANSWER_KEYS[args.task]] is None):
        lack = "anything was known" if is_empty else "it had more than bounds"
        say(f"error: {when}, before {lack}" + (f"; {args.out} is not written" if args.out else ""))
        return stop.status or 1
    say(f"warning: {when}; the answer{f' in {args.out}' if args.out else ''} is the best so far")
    return stop.status


def give_answer(args: argparse.Namespace, report: Report, stopped: str | None = None) -> None:
    try:
        if args.out and report[_ANSWER_KEYS[args.task]] is not None:
            _write(args.out, report)
    finally:  # a file that cannot be written must not cost the answer
        if args.json:
            finite = {k: None if v in (math.inf, -math.inf) else v for k, v in report.items()}
            print(json.dumps(finite, allow_nan=False))
        else:
            _print(report, stopped)
    if report.get("upper") == -math.inf or (report["exact"] and report.get("log_z") == -math.inf):
        say("warning: Z is 0: every assignment that agrees with the evidence makes a factor zero")
    elif report.get("assignment") and report["score"] == -math.inf:
        say("warning: the assignment has probability 0; none that meets the constraints was found")


def _write(path: Path, report: Report) -> None:
    from torchfbp._core.atomic import write_text
    from torchfbp.io.uai.results import map_text, mar_text, pr_text

    if report["task"] == "PR":
        write_text(path, pr_text(report["log_z"]))
    elif report["task"] == "MAR":
        write_text(path, mar_text(report["marginals"]))
    else:
        write_text(path, map_text(report["assignment"], report["task"]))


def _print(report: Report, stopped: str | None) -> None:
    if stopped:
        print(f"status   UNFINISHED, the best so far: {stopped}")
    if report["method"]:
        print(f"method   {report['method']} ({_verdict(report)})")
    if report.get("log_z") is not None:
        error = f" ± {report['std_error']:.2g} (standard error)" if "std_error" in report else ""
        print(f"ln Z     {report['log_z']:.6f}{error}")
        print(f"log10 Z  {report['log_z'] / math.log(10):.6f}")
    if "lower" in report:
        lower, upper = (
            f"{report[side]:.4f} ({report[side + '_method'] or 'none yet'})"
            for side in ("lower", "upper")
        )
        print(f"bounds   {lower} ≤ ln Z ≤ {upper}")
    if "marginal_error" in report:
        print(f"errors   at most {report['marginal_error']:.2g} in a marginal (standard error)")
    if report.get("marginals"):
        rows = (" ".join([f"{p:.6f}" for p in row]) for row in report["marginals"])
        print("\n".join(f"{variable:<8} {row}" for variable, row in enumerate(rows)))
    if report.get("assignment"):
        print(f"score    {report['score']:.6f} (ln of the unnormalised probability)")
        print(f"bound    {report['upper']:.6f} (no assignment scores more)")
        print(f"gap      {report['gap']:.6f}")
        print("states  ", " ".join(map(str, report["assignment"])))


def _verdict(report: Report) -> str:
    if "optimal" in report:
        return "proved optimal" if report["optimal"] else "the best found, NOT proved optimal"
    if "reliable" in report:
        if not report["reliable"] and not report["lower"] <= report["log_z"] <= report["upper"]:
            return "an UNRELIABLE estimate, outside the bounds, which are proved"
        return "an estimate" if report["reliable"] else "an UNRELIABLE estimate"
    if "converged" in report:
        doubt = "" if report["converged"] else ", NOT converged"
        return f"an approximation at λ = {report['lam']:g}{doubt}"
    return "exact"
