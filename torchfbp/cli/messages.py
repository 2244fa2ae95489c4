"""What the commands share: one-line messages and the device flag."""

import argparse
import os
import sys


def say(text: str) -> None:
    """Write one line to standard error, escaping control characters, as in a file's name."""
    safe = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    sys.stderr.write(f"torchfbp: {safe}\n")  # in one write, so that processes do not mix lines


def say_once(text: str) -> None:
    """Like `say`, but only in the first process of a torchrun launch."""
    if os.environ.get("RANK", "0") == "0":
        say(text)


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return str(error)


def add_device(parser: argparse.ArgumentParser, default: str = "CUDA if there is one") -> None:
    parser.add_argument("--device", help=f"cpu, cuda, cuda:1, ... (default: {default})")
