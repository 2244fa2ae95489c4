"""Putting off Ctrl-C while code runs that would lose it, or be left broken by it.

Python raises KeyboardInterrupt at almost any point of the main thread. A ctypes callback or a
`__del__` prints and drops it, an extension's import turns it into ImportError, and a half-filled
registry or a taken lock stays so. Numba's import and its compiler have all of these.
"""

import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType

# Programs also raise from the handlers of a shutdown and of a timeout.
_SIGNALS: list[int] = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)
]


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Run Python's handlers for the signals that arrive in the block only when it ends."""
    handlers = {each: found for each in _SIGNALS if callable(found := signal.getsignal(each))}
    arrived: dict[int, FrameType | None] = {}
    has_ended = False

    def defer(number: int, frame: FrameType | None) -> None:
        if has_ended:  # a restored handler raised before this one was restored
            handlers[number](number, frame)
        else:
            arrived[number] = frame

    try:
        try:
            _install(dict.fromkeys(handlers, defer))
            yield
        finally:
            _install(handlers)
    finally:
        has_ended = True
        with ExitStack() as calls:  # it makes each call, even if another raises
            for late, frame in arrived.items():
                calls.callback(defer, late, frame)


def _install(handlers: dict[int, Callable]) -> None:
    with suppress(ValueError):  # not the main thread, and no other is interrupted
        for number, handler in handlers.items():
            signal.signal(number, handler)
