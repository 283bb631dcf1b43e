"""Count a solve's work, report it, and stop it when its time is up."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from ..errors import InputError
from ..functional.grid import Shape
from ..numerics.objective import Count
from .iterate import Iterate

#: A sweep looks for these words in a failed point's reason, to try that point again.
OUT_OF_TIME = "it ran out of time"


class Progress(NamedTuple):
    """A report of where a solve stands.

    Attributes:
        stage: What the solve is doing, in words, such as "relaxing".
        grid: The number of points along each side of the present grid.
        evaluations: The number of gradients and products with the Hessian so far.
        note: Why the solve will be long. Only the report whose stage is "starting" has one.
    """

    stage: str
    grid: tuple[int, int]
    evaluations: int
    note: str = ""


class StoppedShort(Exception):
    """The minimisation cannot go on. The message says why, and what to do.

    Attributes:
        reached: The last field that the solve had, if it is periodic and had got so far.
    """

    def __init__(self, reason: str, reached: Iterate[Any] | None = None) -> None:
        super().__init__(reason)
        self.reached = reached


def check_progress(progress: object) -> None:
    """Raise InputError unless ``progress`` is a function or None."""
    if progress is not None and not callable(progress):
        raise InputError(f"progress = {progress!r} is not callable; give a function.")


class Watch:
    """The clock and the count of evaluations of one solve.

    Any thread may count, but only the thread that made the watch calls ``progress``.
    """

    def __init__(
        self, progress: Callable[[Progress], object] | None, max_seconds: float | None
    ) -> None:
        check_progress(progress)
        self._progress = progress
        self._max_seconds = max_seconds
        self._start_time = time.monotonic()
        self._evaluations = 0
        self._lock = threading.Lock()
        self._calling_thread = threading.get_ident()

    def announce(self, note: str, shape: Shape) -> None:
        """Report, before any work, why the solve will be long. An empty note is not reported."""
        if note and self._progress is not None:
            self._progress(Progress("starting", shape, 0, note))

    def counter(self, stage: str, shape: Shape, reached: Iterate[Any] | None = None) -> Count:
        """Return a function that is told of the evaluations in one stage.

        It reports them, and raises StoppedShort with the field ``reached`` once the time is up.
        """

        def count(evaluations: int) -> None:
            with self._lock:
                self._evaluations += evaluations
            if self._progress is not None and threading.get_ident() == self._calling_thread:
                self._progress(Progress(stage, shape, self._evaluations))
            if self._is_out_of_time():
                raise StoppedShort(
                    f"{OUT_OF_TIME} while {stage}, at max_seconds = {self._max_seconds:g}. "
                    "Raise that limit (--max-seconds), or leave it out.",
                    reached,
                )

        return count

    def _is_out_of_time(self) -> bool:
        """Return whether there is a time limit, and it has passed."""
        if self._max_seconds is None:
            return False
        return time.monotonic() > self._start_time + self._max_seconds
