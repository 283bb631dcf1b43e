"""Fit a Fourier series to values at scattered points that are spread about evenly."""

from __future__ import annotations

import math

import numpy as np

from .arrays import Complexes, Floats, Integers

_STEPS, _ENOUGH = 30, 1e-7


def fitted_series(points: Floats, values: Complexes, indices: Integers) -> tuple[Complexes, Floats]:
    """The c of values ≈ Σ c exp(2πi n·s) by least squares, as [mode, column], and each RMS miss.

    Even points make the normal equations nearly the identity, so plain iteration solves them.
    """
    import finufft

    reach = abs(indices).max(axis=0)
    shape, slots = tuple((2 * reach + 1).tolist()), tuple((indices + reach).T)
    plans = [
        finufft.Plan(kind, shape, eps=1e-9, isign=sign, nthreads=1)
        for kind, sign in ((1, -1), (2, 1))
    ]
    for plan in plans:
        plan.setpts(*(2 * math.pi * (s % 1) for s in points.T))
    found, misses = [], []
    for column in values.T:
        box, rest = np.zeros(shape, complex), column + 0j
        for _ in range(_STEPS):
            change = plans[0].execute(rest)[slots] / len(points)
            box[slots] += change
            rest = column - plans[1].execute(box)
            if abs(change).max() < _ENOUGH:
                break
        found.append(box[slots])
        misses.append(np.linalg.norm(rest) / math.sqrt(len(points)))
    return np.transpose(found), np.array(misses)


def plain_sums(points: Floats, values: Complexes, indices: Integers) -> Complexes:
    """The means of values exp(-2πi n·s), as [mode, column]: on a lattice, the fit's own c."""
    import finufft

    reach = abs(indices).max(axis=0)
    plan = finufft.Plan(1, tuple((2 * reach + 1).tolist()), eps=1e-8, isign=-1, nthreads=1)
    plan.setpts(*(2 * math.pi * (s % 1) for s in points.T))
    slots = tuple((indices + reach).T)
    return np.transpose([plan.execute(x + 0j)[slots] for x in values.T]) / len(points)
