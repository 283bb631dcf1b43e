"""How exact a solve must be, and what it may spend."""

from __future__ import annotations

from typing import Any

import attrs

from .. import checks
from ..checks import checked
from ..errors import InputError, UnsupportedProblemError

#: The default size limit. A bilayer on so many points takes about 1.6 GB.
MAX_GRID_POINTS = 4_000_000
#: More threads than any one machine has are taken for a mistake.
_MAX_THREADS = 1024


def valid_tolerance(value: Any, name: str) -> float:
    """Return a relative error between 0 and 1, or raise InputError."""
    tolerance = checks.positive(value, name)
    if tolerance >= 1:
        raise InputError(
            f"{name} = {tolerance:g} is a relative error; give one below 1, like 1e-8."
        )
    return tolerance


def valid_grid_points(value: Any, name: str) -> int:
    """Return a size limit of at least one point, or raise InputError."""
    return checks.whole(value, name, 1)


def valid_threads(value: Any, name: str) -> int:
    """Return a number of threads, or raise InputError."""
    return checks.whole(value, name, 1, _MAX_THREADS)


@attrs.frozen
class Limits:
    """The tolerance and the limits of one solve, whether of a bilayer, a stack or a sample.

    Attributes:
        tolerance: The relative RMS error of the displacement that is allowed.
        max_grid_points: The size of the largest grid that may be built.
        threads: The number of threads that share the work on large grids.
        max_seconds: The time after which the solve stops, or None.
    """

    tolerance: float = attrs.field(**checked(valid_tolerance))
    max_grid_points: int = attrs.field(default=MAX_GRID_POINTS, **checked(valid_grid_points))
    threads: int = attrs.field(default=1, **checked(valid_threads))
    max_seconds: float | None = attrs.field(default=None, **checked(checks.optional_positive))

    def too_large(
        self, subject: str, size: str, memory_bytes: float, remedy: str
    ) -> UnsupportedProblemError:
        """Return the error that refuses a ``subject``, such as a stack, whose grid has a ``size``.

        The ``remedy`` is one or more whole sentences.
        """
        return UnsupportedProblemError(
            f"This {subject} is too large: {size}, and about {memory_bytes / 1e9:,.1f} GB. "
            f"That is more than max_grid_points = {self.max_grid_points}. {remedy}"
        )
