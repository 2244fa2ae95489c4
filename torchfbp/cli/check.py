"""Compare every kernel with the definition on your own device, and time the back ends."""

import argparse
import logging
import os
import platform
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from importlib import metadata
from logging.handlers import BufferingHandler
from typing import TYPE_CHECKING

from torchfbp.cli.messages import add_device, say
from torchfbp.version import __version__

if TYPE_CHECKING:
    import torch

_LIBRARIES = "torch", "triton", "numba", "torch-geometric"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_device(parser)
    parser.add_argument(
        "--backend",
        nargs="+",
        choices=("triton", "numba", "torch"),
        help="(default: those for the device)",
    )
    parser.add_argument(
        "--all",
        action="store_true",
        help="also try every size class and dtype of the Triton kernels, which takes minutes",
    )


def run(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    from torchfbp._core.tensors import choose_device
    from torchfbp.cli import check_cases
    from torchfbp.io.markdown import markdown
    from torchfbp.kernels.choice import triton_trials

    device = choose_device(args.device)
    names = list(dict.fromkeys(args.backend or _backends_for(device)))
    if args.all and "triton" not in names:
        raise ValueError("--all is for the back end triton, which needs --device cuda")
    is_interpreted = "triton" in names and os.environ.get("TRITON_INTERPRET") == "1"
    if "triton" in names and device.type != "cuda" and not is_interpreted:
        raise ValueError("the back end triton needs --device cuda, or TRITON_INTERPRET=1")
    print(_versions(device), flush=True)
    print(f"In your own programs, {_default_choice(device)}\n", flush=True)
    if is_interpreted:
        say("TRITON_INTERPRET is set, so Triton's kernels take minutes and are not timed")

    jobs: list[tuple[str, str, Callable[[], dict | None]]] = []
    for case in check_cases.CASES:
        for name in names:
            is_timed = not (name == "triton" and is_interpreted)
            jobs.append((str(case), name, partial(case.measure, name, device, is_timed)))
    if args.all:
        jobs += [(variant, "triton", trial) for variant, trial in triton_trials(device)]
    rows, causes = [], defaultdict(list)
    for model, name, job in tqdm(jobs, leave=False, disable=None):
        row: dict[str, object] = {"model": model, "back end": name, "result": "ok"}
        try:
            row |= job() or {}
        except Exception as error:  # the other kernels are still worth knowing about
            row["result"] = "FAILED"
            causes[" ".join(f"{type(error).__name__}: {error}".split())].append(model)
        rows.append(row)
    print(markdown(_with_ratios(rows)))
    print(f"\n{check_cases.LEGEND}")
    for cause, (model, *others) in causes.items():
        say(f"{model}{f' (and {len(others)} more)' if others else ''}: {cause}")
    if failed := sum(row["result"] != "ok" for row in rows):
        say(f"error: {failed} of {len(rows)} checks did not pass")
        return 1
    print(f"All {len(rows)} checks passed.")
    return 0


def _backends_for(device: "torch.device") -> list[str]:
    own = {"cuda": "triton", "cpu": "numba"}.get(device.type)
    return [own, "torch"] if own and _version(own) else ["torch"]


def _version(library: str) -> str | None:
    """Triton has other distributions for Windows and for AMD."""
    names = (
        metadata.packages_distributions().get("triton", []) if library == "triton" else [library]
    )
    try:
        return metadata.version(names[0]) if names else None
    except metadata.PackageNotFoundError:
        return None


def _versions(device: "torch.device") -> str:
    import torch

    found = [f"{name} {_version(name) or 'not installed'}" for name in _LIBRARIES]
    software = f"torchfbp {__version__}, {', '.join(found)}, Python {platform.python_version()}"
    hardware = f"{platform.system()} {platform.machine()}, {torch.get_num_threads()} threads"
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        name = torch.cuda.get_device_name(device)
        hardware = f"{name}, compute capability {major}.{minor}, {toolkit}; {hardware}"
    return f"{software}\n{device}: {hardware}"


def _default_choice(device: "torch.device") -> str:
    """What the log says of one call."""
    import torch

    from torchfbp.nn.grid import GridFBP

    log, records = logging.getLogger("torchfbp"), BufferingHandler(capacity=1000)
    level = log.level
    log.setLevel(logging.DEBUG)
    log.addHandler(records)
    try:
        GridFBP(tol=0, max_iter=1)(torch.zeros(1, 2, 2, device=device), 0.1)
    finally:
        log.removeHandler(records)
        log.setLevel(level)
    messages = (record.getMessage() for record in records.buffer)
    choice = next(message for message in messages if message.startswith("sweeps: "))
    return choice.replace("sweeps:", "an Ising lattice runs on", 1)


def _with_ratios(rows: list[dict]) -> list[dict]:
    """Adds how many times faster than "torch" each other back end is, by its last time."""
    times = {(row["model"], row["back end"]): row.get("training ms", row.get("ms")) for row in rows}
    for row in rows:
        own, of_torch = times[row["model"], row["back end"]], times.get((row["model"], "torch"))
        if own and of_torch and row["back end"] != "torch":
            row["speed-up"] = of_torch / own
    return rows
