"""The warnings and errors that say how far an answer can be trusted."""

import sys
import warnings


class ConvergenceWarning(RuntimeWarning):
    """A forward or backward solve stopped before it met its tolerance."""


class ConvergenceError(RuntimeError):
    """Raised in place of `ConvergenceWarning` under ``on_nonconvergence="raise"``."""


class ReliabilityWarning(RuntimeWarning):
    """A result failed, or could not finish, the checks on its own accuracy."""


class TooWideError(ValueError):
    """Exact inference would need tables larger than its limit."""


class NotFiniteError(ValueError):
    """An input holds NaN, or an infinity where none is allowed."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's own line, past the frames of this library and of torch."""
    frame, level, skipped = sys._getframe(), 1, ("torchfbp", "torch")
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in skipped:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def report_nonconvergence(message: str, policy: str) -> None:
    if policy == "raise":
        raise ConvergenceError(message)
    if policy == "warn":
        warn(message, ConvergenceWarning)
