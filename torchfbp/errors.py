"""The warnings and errors that say how far an answer can be trusted."""

import warnings


class ConvergenceWarning(RuntimeWarning):
    """A forward or backward solve stopped before it met its tolerance."""


class ConvergenceError(RuntimeError):
    """Raised in place of `ConvergenceWarning` under ``on_nonconvergence="raise"``."""


class ReliabilityWarning(RuntimeWarning):
    """A result failed, or could not finish, the checks on its own accuracy."""


class TooWideError(ValueError):
    """Exact inference would need tables past its limit."""


class NotFiniteError(ValueError):
    """An input holds NaN, or an infinity where none is allowed."""


def report_nonconvergence(message: str, policy: str) -> None:
    if policy == "raise":
        raise ConvergenceError(message)
    if policy == "warn":
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
