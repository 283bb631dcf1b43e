"""Refine a lattice on a picture: each peak by itself, and then all, weighed by their noise."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Floats, Integers
from .picture import Picture
from .windowed import Power, Windowed

PEAKS = lattice.INNER_SHELLS.reshape(-1, 2)
_PIXELS_A_PERIOD = 24
#: Of a peak's power over the noise's.
_COUNTED, _CLEAR = 12, 25


class PeakFit(NamedTuple):
    """Rows g1 and g2 in 1/Å, their covariance as (4, 4), and the peaks behind them."""

    g: Floats
    covariance: Floats
    #: The two peaks that led to it, which may be harmonics.
    seen: Floats
    #: The wave vectors of the peaks that stand far out of the noise.
    clear: Floats
    #: Of all that the three shells leave.
    rest: Power
    #: That of the strongest of their peaks.
    peak_power: float


def period_of(g: Floats) -> float:
    """The mean side of the moiré's triangle."""
    return sum(lattice.triangle(lattice.dual(g))) / 3


def periods_across(picture: Picture, g: Floats) -> float:
    """Along the picture's shorter side."""
    return float(picture.size.min()) / period_of(g)


def at_scale_of(picture: Picture, g: Floats) -> Picture:
    """The picture without the pixels that this lattice has no need of."""
    return picture.binned(min(lattice.triangle(lattice.dual(g))) / _PIXELS_A_PERIOD)


def fit_peaks(picture: Picture, g: Floats, seen: Floats | None = None) -> PeakFit:
    """From a lattice that is right to a bin, or to 6 %.

    ``seen`` are g1 and g2 of the harmonics that led to it, if its own peaks may be weak.
    """
    windowed = Windowed(at_scale_of(picture, g))
    seen = g if seen is None else seen
    n, leading = _indices(windowed, g, seen)
    power, scatter = windowed.power(windowed.data), windowed.scatter()
    k, amplitudes, rest = n @ g, np.zeros(len(n), complex), windowed.data
    for row in leading:
        k[row] = power.summit(k[row], np.maximum(0.6, 0.06 * np.hypot(*k[row]) / power.bin))
    for sweep in range(3):
        for row in range(len(n)) if sweep else leading:
            start = n[row] @ g if sweep == 1 and row not in leading else k[row]
            k[row], amplitudes[row] = windowed.climb(rest, start, amplitudes[row])
        power = windowed.power(rest := windowed.without(k, amplitudes))
        heights = abs(amplitudes * windowed.weight[0, 0]) ** 2 / windowed.squared[0, 0]
        floor = 1e-12 * heights.max() + 1e-300  # of round-off
        noise = np.array([1.2 * power.noise(x) for x in k]) + floor  # a fit takes some noise along
        significance = heights / noise
        # A peak that an uneven twist has widened is its own noise.
        if periods_across(picture, g) > 8:
            beneath = np.array([power.background(x) for x in k]) + floor
            significance = np.maximum(significance, heights / beneath)
        # A peak that is lost in the noise is anywhere, and has a say only for want of others.
        counted = significance > _COUNTED
        if np.linalg.matrix_rank(n * counted[:, None]) < 2:
            counted[leading] = True
        weights = (2 * abs(amplitudes) ** 2 / noise + 1e-100) * counted
        inverse = np.linalg.pinv((n.T * weights) @ n)
        g = g + inverse @ (n.T * weights) @ (k - n @ g)
    misses = k - n @ g
    misfit = weights @ ((misses @ np.linalg.pinv(scatter)) * misses).sum(axis=1)
    covariance = max(misfit / max(2 * counted.sum() - 4, 2), 1) * np.kron(inverse, scatter)
    return PeakFit(g, covariance, seen, n[significance > _CLEAR] @ g, power, float(heights.max()))


def _indices(windowed: Windowed, g: Floats, seen: Floats) -> tuple[Integers, list[int]]:
    """The three shells as far as the pixels resolve them, and the rows of the peaks seen."""
    resolved = (abs(PEAKS @ g) < math.pi / windowed.picture.pixel - windowed.bin).all(axis=1)
    rows, leading = PEAKS[resolved | (np.arange(len(PEAKS)) < 3)].tolist(), []
    for n1, n2 in np.rint(PEAKS[:3] @ seen @ np.linalg.inv(g)).astype(int).tolist():
        pair = [-n1, -n2] if [-n1, -n2] in rows else [n1, n2]
        rows += [pair] * (pair not in rows)
        leading.append(rows.index(pair))
    return np.array(rows), leading
