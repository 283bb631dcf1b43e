"""Count a solve's work, report it, and stop it when its time is up."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from typing import NamedTuple

OUT_OF_TIME = "it ran out of time"


class Progress(NamedTuple):
    """Where a solve stands. An evaluation is one gradient or one product with the Hessian."""

    stage: str
    grid: tuple[int, int]
    evaluations: int
    #: Why the solve will be long, in the one report whose stage is "starting".
    note: str = ""


class StoppedShort(Exception):
    """The minimisation cannot go on. The message says why, and what to do."""


class Watch:
    """The clock and the count of one solve. Any thread may count; only the caller's reports."""

    def __init__(
        self, progress: Callable[[Progress], object] | None, max_seconds: float | None
    ) -> None:
        self._progress, self._max_seconds = progress, max_seconds
        self._start, self._evaluations = time.monotonic(), 0
        self._lock, self._caller = threading.Lock(), threading.get_ident()

    def announce(self, note: str, shape: tuple[int, int]) -> None:
        """Say first why the solve will be long, if it will."""
        if note and self._progress is not None:
            self._progress(Progress("starting", shape, 0, note))

    def counter(self, stage: str, shape: tuple[int, int]) -> Callable[[int], None]:
        """A function to be told of the evaluations in one stage."""

        def count(evaluations: int) -> None:
            with self._lock:
                self._evaluations += evaluations
            if self._progress is not None and threading.get_ident() == self._caller:
                self._progress(Progress(stage, shape, self._evaluations))
            if self._max_seconds is not None and time.monotonic() > self._start + self._max_seconds:
                raise StoppedShort(
                    f"{OUT_OF_TIME} while {stage}, at max_seconds = {self._max_seconds:g}. "
                    "Raise that limit (--max-seconds), or leave it out."
                )

        return count
