"""What the commands share: one-line messages and the device flag."""

import argparse
import os
import re
import sys
from collections.abc import Callable

# On the CPU and on MPS, torch raises a plain RuntimeError.
_NO_MEMORY = re.compile("can't allocate memory|not enough memory|out of memory|bad_alloc")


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
    if _is_out_of_memory(error):
        size = re.search(r"allocate ([\d.]+ ?[A-Za-z]+)", str(error))
        return f"out of memory{f', in asking for {size[1]} more' if size else ''}"
    return str(error)


def _is_out_of_memory(error: Exception) -> bool:
    by_torch = isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error)) is not None
    return by_torch or isinstance(error, MemoryError)


def status_of(command: Callable[[], int]) -> int:
    """Its exit status. Bad input or a lack of memory is one line and status 1; a bug is raised."""
    try:
        return command()
    except Exception as error:
        is_refusal = isinstance(error, ValueError | OSError | FloatingPointError)
        if not (is_refusal or _is_out_of_memory(error)):
            raise
        problem = describe(error)
    say(f"error: {problem}")  # by now the traceback has let go of the memory
    return 1


def add_device(parser: argparse.ArgumentParser, default: str = "CUDA if there is one") -> None:
    parser.add_argument("--device", help=f"cpu, cuda, cuda:1, ... (default: {default})")


def add_ignore(parser: argparse.ArgumentParser, default: str | None) -> None:
    parser.add_argument(
        "--ignore",
        type=_ignore_label,
        default=default,
        metavar="LABEL",
        help="for labels: a number or R,G,B that is no class and is kept, or none "
        "(default: 255, 65535 or a negative number, where it looks like one)",
    )


def _ignore_label(text: str) -> int | str:
    if text in ("auto", "none"):
        return text
    try:
        parts = [int(part) for part in text.split(",")]
        if len(parts) == 1:
            return parts[0]
        red, green, blue = bytes(parts)
    except ValueError:
        raise argparse.ArgumentTypeError("give a number, a colour such as 0,0,0, or none") from None
    return red << 16 | green << 8 | blue
