"""The `torchfbp` command. Nothing here imports torch before a command runs."""

import argparse
import atexit
import gc
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchfbp.cli import check, demo, denoise, infer, train
from torchfbp.cli.messages import say, status_of
from torchfbp.version import __version__


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="torchfbp", description="Fractional belief propagation: denoising and inference."
    )
    parser.add_argument("--version", action="version", version=f"torchfbp {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for module in (demo, denoise, train, infer, check):
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    args.owns_process = argv is None  # run as a command, not called by another program
    if args.owns_process:
        _tune_process()

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.filterwarnings("ignore", ".*torch.jit.script")  # from importing torch_geometric
        warnings.filterwarnings("ignore", module="PIL")  # the readers have their own checks
        try:
            return status_of(lambda: args.run(args))
        except KeyboardInterrupt:
            print(file=sys.stderr)
            say("interrupted; the files written so far are complete")
            return 130


def _tune_process() -> None:
    """Cut the runtime's overhead, which takes seconds of a short command, by about a quarter."""
    gc.set_threshold(100_000)  # importing torch makes millions of long-lived objects
    atexit.register(gc.freeze)  # which need no final collection at exit
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # torch then has fewer page faults on Linux
    for reader in ("tifffile", "pypdfium2", "imagecodecs"):  # one error line per bad file
        logging.getLogger(reader).addHandler(logging.NullHandler())


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")
