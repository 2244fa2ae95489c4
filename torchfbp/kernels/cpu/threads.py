"""Running the pieces of a loop side by side, on as many threads as `torch.get_num_threads()`.

Where it can, it borrows torch's own OpenMP threads. They spin for a while after each operation of
torch's, so threads of ours would have to share the cores with them, at half the speed.
"""

import ctypes
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import repeat
from typing import Any

import torch

from torchfbp._core.signals import signals_deferred
from torchfbp.kernels import forks

# Message entries that take about 0.1 ms, the time a thread needs to get the GIL and start.
_MIN_PIECE = 1 << 17
# Long loops are cut finer, so that a thread on a busy core can leave some pieces to the others.
_SHARED_PIECE, _MAX_PIECES_PER_THREAD = 1 << 20, 8
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def count_pieces(work: float) -> int:
    """The number of pieces for a loop that costs as much as `work` lattice message entries."""
    threads = torch.get_num_threads()
    if threads == 1 or work < threads * _SHARED_PIECE:
        return max(1, min(threads, int(work // _MIN_PIECE)))
    return threads * min(int(work // (threads * _SHARED_PIECE)), _MAX_PIECES_PER_THREAD)


def split(length: int, pieces: int, multiple: int = 1) -> list[int]:
    """The boundaries of `pieces` nearly equal ranges, each starting at a multiple of `multiple`."""
    return [length * piece // pieces // multiple * multiple for piece in range(pieces)] + [length]


def run(task: Callable[[int], Any], pieces: int) -> list:
    """Run `task(i)` for each piece i, and return the results. `task` should release the GIL.

    No piece is still running when an error or a KeyboardInterrupt is raised from here.
    """
    waiting, results = iter(range(pieces)), [None] * pieces
    errors: list[BaseException] = []

    def work(_: object = None) -> None:
        # Vanishing gradients become subnormal, and each subnormal costs as much as a message.
        flushed_already = sys.float_info.min / 2 == 0
        try:
            torch.set_flush_denormal(True)
            for piece in waiting:
                if not errors:
                    results[piece] = task(piece)
        except BaseException as error:  # it stops the other threads too
            errors.append(error)
        finally:
            torch.set_flush_denormal(flushed_already)

    # A fork has none of the pool's threads, and may have lost OpenMP's.
    if pieces == 1 or forks.in_child or (count := torch.get_num_threads()) == 1:
        work()
    elif (start_team := _openmp()) is not None:
        # A smaller team than torch's would make OpenMP end threads, and start them again.
        start_team(_as_callback(work, count, errors), None, count, 0)
    else:
        with signals_deferred():  # an interrupt could leave one of the pool's locks taken
            list(_pool().map(work, range(min(pieces, count))))
    if errors:
        raise errors[0]
    return results


def _as_callback(work: Callable[[], None], calls: int, errors: list[BaseException]) -> Any:
    """A C function that can be called `calls` times, and puts whatever `work` raises in `errors`.

    ctypes prints and drops an exception that leaves a callback, and Python raises a pending
    KeyboardInterrupt on entering a function, before any `try`. So each call passes only through
    built-ins, and resumes a generator that is already inside its `try`.
    """

    def member() -> Iterator[None]:
        try:
            yield
            work()
        except GeneratorExit:  # the team was smaller
            pass
        except BaseException as error:
            errors.append(error)

    members = [member() for _ in range(calls)]
    for each in members:
        next(each)
    return _CALLBACK(partial(next, map(next, members, repeat(None))))


@cache
def _openmp() -> Callable | None:
    """`GOMP_parallel` of the OpenMP library that torch has loaded: what `#pragma omp` calls."""
    if (start_team := forks.openmp_function("GOMP_parallel")) is not None:
        start_team.argtypes = _CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
        start_team.restype = None
    return start_team


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1024, "torchfbp")  # it starts only as many as are asked for at once
