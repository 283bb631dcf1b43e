"""Refine a lattice on a picture: each peak by itself, and then all, weighed by their noise.

The peak with the integer indices n = (n1, n2) is found at k_n with the amplitude a_n. The rows g1
and g2 of g then minimise

    Σ_n w_n |k_n - n·g|²,    with w_n = 2 |a_n|² / (the noise's power about k_n).

Throughout the folder, ``g`` is such a pair of rows in 1/Å, and ``k`` a wave vector or rows of them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Floats, Integers
from .picture import Picture
from .windowed import Power, Windowed

#: The indices of the nine peaks of the first three shells, of which the first shell comes first.
PEAKS = lattice.INNER_SHELLS.reshape(-1, 2)
#: Pixels finer than this add nothing to the first shells, and only cost time.
_PIXELS_A_PERIOD = 24
#: A peak's power over the noise's, above which it counts in the fit, and above which it is clear.
#: A sample of white noise passes x with a chance of exp(-x).
COUNTED_OVER_NOISE = 12
CLEAR_OVER_NOISE = 25
#: A peak is looked for within this many bins of its expected place, or this fraction of its length.
_SEARCH_BINS = 0.6
_SEARCH_SHARE = 0.06
#: A fitted wave takes some noise along, so the noise that is left is raised by this factor.
_NOISE_LOST_TO_FIT = 1.2
#: With more periods than this, the ring of a peak is long enough to show the noise beneath it.
_PERIODS_FOR_BACKGROUND = 8


class PeakFit(NamedTuple):
    """A lattice that was fitted to a picture's peaks."""

    #: Rows g1 and g2 in 1/Å, and the covariance of their components, of shape (4, 4).
    g: Floats
    covariance: Floats
    #: The two peaks that led to the lattice, which may be harmonics.
    seen: Floats
    #: The wave vectors of the peaks that stand far out of the noise.
    clear: Floats
    #: The spectrum of what is left when the three shells are subtracted.
    rest: Power
    #: The power of the strongest peak of those shells.
    peak_power: float

    @property
    def stands_out(self) -> bool:
        """Whether the lattice has clear peaks in two directions."""
        return count_directions(self.clear) == 2


def count_directions(k: Floats) -> int:
    """Return 0 for no wave vectors, 1 if all lie along a line to within a tenth, and else 2."""
    spreads = np.linalg.svd([*k, (0, 0), (0, 0)], compute_uv=False)
    return int((spreads > 0.1 * spreads[0]).sum())


def reduced(g: Floats) -> Floats:
    """Return the shortest basis of a lattice."""
    return lattice.reduced_basis(g) @ g


def period_of(g: Floats) -> float:
    """Return the mean side of the moiré's triangle, in Å."""
    return sum(lattice.triangle(lattice.dual(g))) / 3


def periods_across(picture: Picture, g: Floats) -> float:
    """Return how many of a lattice's periods lie along the picture's shorter side."""
    return float(picture.size.min()) / period_of(g)


def at_scale_of(picture: Picture, g: Floats) -> Picture:
    """Return the picture, binned to no more pixels than this lattice needs."""
    return picture.binned(min(lattice.triangle(lattice.dual(g))) / _PIXELS_A_PERIOD)


def fit_peaks(picture: Picture, g: Floats, seen: Floats | None = None) -> PeakFit:
    """Return the lattice that fits a picture best, from a guess that is right to a bin, or to 6 %.

    A bin is the wave number of one period across the picture. ``seen`` are g1 and g2 of the
    harmonics that led to the guess, if its own peaks may be weak.
    """
    windowed = Windowed(at_scale_of(picture, g))
    seen = g if seen is None else seen
    indices, leading = _peak_indices(windowed, g, seen)
    power = windowed.power(windowed.data)
    scatter = windowed.scatter()
    k = indices @ g
    for row in leading:
        reach = np.maximum(_SEARCH_BINS, _SEARCH_SHARE * np.hypot(*k[row]) / power.bin)
        k[row] = power.summit(k[row], reach)

    # The first sweep climbs the peaks that were seen. The second starts the others from the lattice
    # that those give, and the third refines each peak with all the others subtracted.
    amplitudes = np.zeros(len(indices), complex)
    rest = windowed.data
    for sweep in range(3):
        rows = leading if sweep == 0 else range(len(indices))
        for row in rows:
            start = indices[row] @ g if sweep == 1 and row not in leading else k[row]
            k[row], amplitudes[row] = windowed.climb(rest, start, amplitudes[row])
        rest = windowed.without(k, amplitudes)
        power = windowed.power(rest)

        heights = abs(amplitudes * windowed.weight[0, 0]) ** 2 / windowed.squared[0, 0]
        round_off = 1e-12 * heights.max() + 1e-300
        noise = np.array([_NOISE_LOST_TO_FIT * power.noise(peak) for peak in k]) + round_off
        significance = heights / noise
        # A peak that an uneven twist has widened is its own noise, so it is judged by its ring too.
        if periods_across(picture, g) > _PERIODS_FOR_BACKGROUND:
            beneath = np.array([power.background(peak) for peak in k]) + round_off
            significance = np.maximum(significance, heights / beneath)

        # A peak that is lost in the noise may be anywhere, and counts only if others are lacking.
        counted = significance > COUNTED_OVER_NOISE
        if np.linalg.matrix_rank(np.where(counted[:, None], indices, 0)) < 2:
            counted[leading] = True
        weights = np.where(counted, 2 * abs(amplitudes) ** 2 / noise + 1e-100, 0.0)
        inverse = np.linalg.pinv((indices.T * weights) @ indices)
        g = g + inverse @ (indices.T * weights) @ (k - indices @ g)

    # Where the peaks disagree by more than their noise, the errors grow by the reduced χ².
    misses = k - indices @ g
    chi_squared = weights @ ((misses @ np.linalg.pinv(scatter)) * misses).sum(axis=1)
    freedom = max(2 * counted.sum() - 4, 2)
    covariance = max(chi_squared / freedom, 1) * np.kron(inverse, scatter)
    clear = indices[significance > CLEAR_OVER_NOISE] @ g
    return PeakFit(g, covariance, seen, clear, power, float(heights.max()))


def _peak_indices(windowed: Windowed, g: Floats, seen: Floats) -> tuple[Integers, list[int]]:
    """Return the indices of the peaks to fit, and the rows among them of the three that were seen.

    The first shell is always fitted, and the next two as far as the pixels resolve them.
    """
    resolved = (abs(PEAKS @ g) < math.pi / windowed.picture.pixel - windowed.bin).all(axis=1)
    resolved[:3] = True
    indices = PEAKS[resolved].tolist()
    leading = []
    for n1, n2 in np.rint(PEAKS[:3] @ seen @ np.linalg.inv(g)).astype(int).tolist():
        pair = [-n1, -n2] if [-n1, -n2] in indices else [n1, n2]
        if pair not in indices:
            indices.append(pair)
        leading.append(indices.index(pair))
    return np.array(indices), leading
