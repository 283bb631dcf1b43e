"""The errors and the warning that the library raises."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any


class MoireError(Exception):
    """Base of every error that moire_relax raises on purpose."""


class InputError(MoireError, ValueError):
    """An argument or a file is not valid. The message names the value and the remedy."""


class UnsupportedProblemError(MoireError):
    """The problem is valid, but this solver or this model cannot treat it."""


class ConvergenceError(MoireError):
    """A solver stopped short of its tolerance.

    Args:
        message: What was reached, and the remedy.
        last_iterate: The ``RelaxationResult`` that the solver had reached, if any. It is kept as
            an attribute of this name, for diagnosis and not for use.
    """

    def __init__(self, message: str, last_iterate: Any = None) -> None:
        super().__init__(message)
        self.last_iterate = last_iterate


class AccuracyWarning(UserWarning):
    """An approximation is used outside its range, or an input looks like a slip."""


class MissingExtraError(MoireError, ImportError):
    """An optional package is absent. The message gives the line that installs it."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Divert this thread's accuracy warnings to a list. ``catch_warnings`` would mix threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn_accuracy(message: str) -> None:
    """Issue an AccuracyWarning that points at the first caller outside this package."""
    messages = _collected.get()
    if messages is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("moire_relax."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)
