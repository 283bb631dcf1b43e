"""Fit a Fourier series to values at scattered points that are spread about evenly.

The series is Σ_n c_n exp(2πi n·s), at points s in fractions of the cell.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .arrays import Complexes, Floats, Integers

#: The iteration ends once no coefficient changes by more than this, in the values' own unit, or
#: else after so many steps.
_LEAST_CHANGE = 1e-7
_MAX_STEPS = 30
#: finufft's two kinds of transform.
_POINTS_TO_MODES = 1
_MODES_TO_POINTS = 2


def fitted_series(points: Floats, values: Complexes, indices: Integers) -> tuple[Complexes, Floats]:
    """Return the least-squares coefficients, of shape (modes, columns), and the RMS residuals.

    ``points`` has the shape (points, 2), ``values`` (points, columns) and ``indices`` (modes, 2).
    Evenly spread points make the normal equations nearly the identity, so plain iteration solves
    them.
    """
    shape, slots = _box_of(indices)
    to_modes = _plan(_POINTS_TO_MODES, shape, points, error=1e-9)
    to_points = _plan(_MODES_TO_POINTS, shape, points, error=1e-9)
    coefficients = []
    misses = []
    for column in values.T:
        box = np.zeros(shape, complex)
        residual = column + 0j
        for _ in range(_MAX_STEPS):
            change = to_modes.execute(residual)[slots] / len(points)
            box[slots] += change
            residual = column - to_points.execute(box)
            if abs(change).max() < _LEAST_CHANGE:
                break
        coefficients.append(box[slots])
        misses.append(np.linalg.norm(residual) / math.sqrt(len(points)))
    return np.transpose(coefficients), np.array(misses)


def plain_sums(points: Floats, values: Complexes, indices: Integers) -> Complexes:
    """Return the means of values × exp(-2πi n·s), of shape (modes, columns).

    If the points form a lattice, these are the least-squares coefficients themselves.
    """
    shape, slots = _box_of(indices)
    to_modes = _plan(_POINTS_TO_MODES, shape, points, error=1e-8)
    sums = [to_modes.execute(column + 0j)[slots] for column in values.T]
    return np.transpose(sums) / len(points)


def _box_of(indices: Integers) -> tuple[tuple[int, ...], tuple[Integers, ...]]:
    """Return the shape of the box about zero that holds these modes, and their positions in it."""
    reach = abs(indices).max(axis=0)
    return tuple((2 * reach + 1).tolist()), tuple((indices + reach).T)


def _plan(kind: int, shape: tuple[int, ...], points: Floats, error: float) -> Any:
    """Return a non-uniform FFT between these points and a box of modes."""
    import finufft

    sign = -1 if kind == _POINTS_TO_MODES else 1
    plan = finufft.Plan(kind, shape, eps=error, isign=sign, nthreads=1)
    plan.setpts(*(2 * math.pi * (fractions % 1) for fractions in points.T))
    return plan
