"""Refine a minimum on finer grids, until its measured error is within the tolerance.

The error is measured, and not predicted. The field is put on a larger grid, which has room for the
modes that it excites but lacks, and one Newton step is solved there:

    H step = -gradient        error = |step| / |field + step|

So the error holds both what the descent left undone and what the grid cut off. If it is too large,
the step's spectrum shows in which direction the grid must grow.
"""

from __future__ import annotations

import math
from typing import Any, Generic, NamedTuple

import numpy as np

from ..functional.grid import Grid, Shape, fast_shape
from ..functional.protocols import GridState
from ..numerics import newton
from ..numerics.arrays import Floats, Vector
from ..numerics.probe import Probe
from . import stages
from .diagnostics import newton_correction
from .iterate import Energy, Iterate, Start
from .search import Search
from .stages import RIM, Run
from .watch import StoppedShort

#: The fraction of the tolerance that a grid is sized for, and the fraction that the measured error
#: may reach. The rest is a margin for the errors of the prediction and of the measurement.
AIM = 0.3
_ACCEPTED = 0.6
#: The fraction of the tolerance that is allowed for the descent's error, apart from the grid's.
_DESCENT_SHARE = 0.05
#: Most solves need one attempt, and each further one may double the grid's sides.
_MAX_ATTEMPTS = 8
#: Single precision shifts the Hessian's eigenvalues by about 1e-7, and so would hide a lower one.
_TOO_SOFT_FOR_SINGLE = 3e-7
#: An error below this is round-off, which no finer grid reduces.
_ROUND_OFF_ERROR = 1e-14
#: No grid is sized for a smaller error than double precision can hold.
_LEAST_ERROR = 1e-15
#: A field that is so far off is no longer the one whose stability was checked.
_OTHER_FIELD_ERROR = 1e-3
#: A part of the spectrum with more than this fraction of the error's power needs a finer grid.
_NOTABLE_SHARE = 0.1
#: The radius, where a grid's edge is at 1, from which the spectrum's decay is read.
_MIDDLE = 0.5


class Verified(NamedTuple, Generic[Energy]):
    """A minimum whose error has been measured.

    Attributes:
        iterate: The field.
        state: The same field evaluated on the larger grid, where its energy is more exact.
        error: Its relative RMS error.
    """

    iterate: Iterate[Energy]
    state: GridState[Energy]
    error: float


def minimise(run: Run, search: Search[Energy]) -> Verified[Energy]:
    """Find a stable minimum, and refine it to the tolerance.

    Raises:
        StoppedShort: A limit was reached first.
    """
    return refined(run, search, search.first_minimum(run))


def refined(run: Run, search: Search[Energy], start: Start[Energy]) -> Verified[Energy]:
    """Refine a search's minimum to the tolerance, and measure its error.

    The field that is returned keeps the stiffness of ``start``, so it can be refined further.

    Raises:
        StoppedShort: A limit was reached first.
    """
    tolerance = run.limits.tolerance
    surveyed_stiffness = start.stiffness
    stiffness = surveyed_stiffness
    shape = fast_shape(_foreseen_half_sides(run, start, AIM * tolerance))
    for attempt in range(_MAX_ATTEMPTS):
        if stiffness is None:
            start = search.decided(run, start, shape)
            stiffness = start.stiffness
            assert stiffness is not None
        iterate = _polished(run, start, shape, stiffness, is_first_attempt=attempt == 0)
        start = iterate
        state, step, error = _measured(run, iterate, stiffness)
        if error <= _ACCEPTED * tolerance:
            return Verified(Iterate(iterate.energy, iterate.y, surveyed_stiffness), state, error)
        if error < _ROUND_OFF_ERROR:
            break
        if error > _OTHER_FIELD_ERROR:
            stiffness = None

        # The first descent had a loose target, so it may be at fault, and not the grid. Its error
        # would then lie in the long waves.
        padded = state.functional.grid
        amplitudes = state.functional.amplitudes(step)
        power = (abs(amplitudes) ** 2).reshape(-1, *padded.kept.shape).sum(axis=0)
        outer_power = power[padded.radius2 > 0.5].sum()
        if attempt > 0 or outer_power > _NOTABLE_SHARE * power.sum():
            shape = fast_shape(_grown_half_sides(iterate.shape, padded, power, error, tolerance))
    raise StoppedShort(
        f"it reached an error of {error:.2g}, where round-off or a nearly free mode stops it. "
        "Ask for a larger tolerance.",
        iterate,
    )


def _polished(
    run: Run, start: Start[Energy], shape: Shape, stiffness: Probe, is_first_attempt: bool
) -> Iterate[Energy]:
    """Return the minimum near ``start`` on a grid of this shape."""
    iterate = start.on(run.grid(shape, start), 1.0, _needs_double_precision(stiffness))
    # The error is at most |gradient| / stiffness, in units where |y| is a few times |δU|. But so
    # little of the gradient is usually left in soft modes that the first attempt uses a looser
    # target.
    exponent = 0.5 if is_first_attempt else 1
    target = _DESCENT_SHARE * run.limits.tolerance * stiffness.lowest**exponent
    y = newton.polish(iterate.energy, iterate.y, target, run.counter("refining", iterate))
    return Iterate(iterate.energy, y)


def _measured(
    run: Run, iterate: Iterate[Energy], stiffness: Probe
) -> tuple[GridState[Energy], Vector, float]:
    """Return the field's state on a larger grid, the Newton step there, and the error."""
    resolution = run.resolution
    grid = Grid(resolution.cell, resolution.padded(np.array(iterate.shape) / 2))
    padded = iterate.on(grid, 1.0, _needs_double_precision(stiffness))
    state = padded.energy.at(padded.y)
    count = run.watch.counter("verifying", grid.shape, iterate)
    count(1)
    step, error = newton_correction(state, stiffness, count)
    return state, step, error


def _needs_double_precision(stiffness: Probe) -> bool:
    """Return whether the softest mode would be lost in a Hessian of single precision."""
    return stiffness.lowest < _TOO_SOFT_FOR_SINGLE


def _foreseen_half_sides(run: Run, start: Start[Any], error: float) -> Floats:
    """Return half the sides of a grid that leaves about this error.

    Where wide walls crowd a large cell, the formula of ``Resolution`` overestimates the grid. The
    surveyed field's spectrum falls exponentially, so it is extrapolated to the error instead.
    """
    half_sides = run.resolution.for_error(error)
    if not isinstance(start, Iterate):
        return half_sides
    if not (run.resolution.is_crowded and stages.is_large(start.shape)):
        return half_sides
    beyond_middle = stages.share_beyond(_MIDDLE, start)
    beyond_rim = stages.share_beyond(RIM, start)
    # A spectrum that falls less than tenfold between the two gives no rate to trust.
    if not 0 < 10 * beyond_rim < beyond_middle:
        return half_sides
    fall_needed = math.log(beyond_rim / max(error, _LEAST_ERROR))
    fall_seen = math.log(beyond_middle / beyond_rim)
    further = (RIM - _MIDDLE) * fall_needed / fall_seen
    return np.minimum(half_sides, (RIM + max(further, 0)) * np.array(start.shape) / 2)


def _grown_half_sides(
    shape: Shape, padded: Grid, power: Floats, error: float, tolerance: float
) -> Floats:
    """Return half the sides of the next grid, which is larger where the error lies.

    ``power`` is the squared amplitude of the error in each mode of the ``padded`` grid.
    """
    along_first = abs(padded.m1) / shape[0]
    along_second = abs(padded.m2) / shape[1]
    first_power = power[along_first > 0.5 * along_second].sum()
    second_power = power[along_second > 0.5 * along_first].sum()
    shares = np.array([first_power, second_power]) / power.sum()
    if shares.min() > _NOTABLE_SHARE:
        shares[:] = 1  # Both sides grow alike, so a hexagonal grid stays hexagonal.

    # The error falls about exponentially with the side, so the side grows as its logarithm. The
    # bounds keep that logarithm finite and away from zero.
    errors = np.clip(error * np.sqrt(shares), 1e-300, 1e-2)
    factors = math.log(max(AIM * tolerance, _LEAST_ERROR)) / np.log(errors)
    # A side grows 8 % more than that, to spare one more attempt, and it at most doubles.
    half_sides: Floats = np.array(shape) / 2 * np.clip(1.08 * factors, 1.0, 2.0)
    return half_sides
