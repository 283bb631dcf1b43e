"""The peaks of a picture's spectrum, and the lattices that they suggest.

The first shell of a triangular lattice is three wave vectors that close a triangle. So each pair of
peaks is a guess at g1 and g2, which is scored by their heights and by the height at their sum.
``peak_fit`` refines a guess, and ``mean_lattice`` decides among the guesses.

Heights are powers. A bin is the wave number of one period across the picture. The thresholds are
empirical: each trades a faint lattice that is missed against noise that is taken for a lattice.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..errors import InputError
from ..geometry import lattice
from ..numerics.arrays import Floats, Vector
from .peak_fit import (
    CLEAR_OVER_NOISE,
    COUNTED_OVER_NOISE,
    PeakFit,
    count_directions,
    period_of,
    reduced,
)
from .picture import Picture
from .windowed import Power, Windowed

#: The window's main lobe reaches two bins, so with fewer periods a peak merges with k = 0.
MIN_PERIODS = 2.5
#: The factor by which a user's period may be off. The harmonic at √3 must stay outside.
PERIOD_TOLERANCE = 1.3
#: The most peaks that are paired, since the work grows with their square.
_MAX_PEAKS = 30
#: The most guesses that are taken from each of the two rankings, since each costs a fit.
_MAX_GUESSES = 4
#: A peak below this fraction of the highest is ignored, even in a picture without noise.
_FAINTEST = 1e-4
#: A pattern below this fraction of the values' size is the round-off of single precision.
_ROUND_OFF = 1e-5
#: Two peaks are too nearly in line for a basis if the sine of their angle is below this.
_MIN_SINE = 0.3
#: The third peak is looked for within this many bins of the sum, or this fraction of its length.
_SEARCH_BINS = 0.5
_SEARCH_SHARE = 0.03
#: A peak is a stray if it has this fraction of the power of a lattice's strongest, and its indices
#: are this far from integers.
_STRAY_POWER = 0.3
_STRAY_INDEX = 0.2
#: A refusal names stripes or too few periods only for a peak that is this far above the noise.
_OBVIOUS_OVER_NOISE = 50


class _ThirdPeak(NamedTuple):
    """What the spectrum has at the sum of two peaks."""

    height_per_length: float
    noise: float


def is_near(period: float, given: float) -> bool:
    """Return whether a period agrees with the approximate one that the user gave."""
    return 1 / PERIOD_TOLERANCE < period / given < PERIOD_TOLERANCE


def same_lattice(first: Floats, second: Floats) -> bool:
    """Return whether two bases span one lattice, to a tenth of a basis vector."""
    indices = first @ np.linalg.inv(second)
    are_whole = abs(indices - np.rint(indices)).max() < 0.1
    return bool(are_whole and round(abs(np.linalg.det(indices))) == 1)


def peaks_of(picture: Picture, shortest: float) -> Peaks:
    """Return a picture's peaks with periods above ``shortest`` Å, or refuse a smooth picture."""
    windowed = Windowed(picture)
    if abs(windowed.data).max() < _ROUND_OFF * np.nanmax(abs(picture.values)):
        raise InputError("The image is a smooth slope, with no pattern on it; check its channel.")
    return Peaks(windowed.power(windowed.data), shortest)


def _local_maxima(power: Power, shortest: float) -> tuple[Floats, Floats]:
    """Return the wave vectors and heights of a spectrum's maxima, with one of each pair ±k."""
    values = power.values
    rows, columns = np.nonzero(values == scipy.ndimage.maximum_filter(values, 3, mode="wrap"))
    sizes = np.array(values.shape[::-1])
    k = ((np.column_stack([columns, rows]) + sizes // 2) % sizes - sizes // 2) * power.step
    in_upper_half = k @ [1e-3, 1] > 0  # the tilt keeps one of each pair on the x axis
    off_centre = np.hypot(*(k / power.bin).T) > 0.9
    long_enough = np.hypot(*k.T) < 4 * math.pi / (lattice.SQRT3 * shortest)
    kept = in_upper_half & off_centre & long_enough
    return k[kept], values[rows, columns][kept].astype(float)


def _shortlist(k: Floats, heights: Floats, bin_size: Floats) -> Vector:
    """Return the rows of the maxima that are highest, or highest for their length.

    This first cut saves finding the noise about each of thousands of maxima.
    """
    rings = (3 * np.log(np.hypot(*k.T) / bin_size.min() + 3)).astype(int)
    typical = np.ones(rings.max(initial=0) + 1)
    for ring in np.unique(rings):
        typical[ring] = np.median(heights[rings == ring]) + 1e-300
    contrast = heights / typical[rings]
    # Offsets of the rows or the columns can fill both of those lists with maxima on the axes.
    off_axes = (abs(k) > 2 * bin_size).all(axis=1)
    rankings = (heights, contrast, np.where(off_axes, contrast, 0.0))
    return np.unique([np.argsort(ranking)[-3 * _MAX_PEAKS :] for ranking in rankings])


class Peaks:
    """The local maxima of a spectrum that are highest, and those that stand out most.

    Attributes:
        k: Their wave vectors as rows in 1/Å, with one of each pair ±k.
        heights: Their powers.
        noises: The power of the noise about each.
        highest: The greatest height among the peaks that offsets of the rows cannot have made.
    """

    def __init__(self, power: Power, shortest: float) -> None:
        self._power = power
        k, heights = _local_maxima(power, shortest)
        rows = _shortlist(k, heights, power.bin)
        self.k = k[rows]
        self.heights = heights[rows]
        self._off_axis = abs(self.k[:, 0]) > power.bin[0]
        self.highest = float(self.heights[self._off_axis].max(initial=1e-300))
        self.noises = np.array([power.noise(peak, robust=True) for peak in self.k])
        self._third_peaks: dict[tuple[int, int, int], _ThirdPeak | None] = {}

    def above_noise(self) -> Floats:
        """Return the wave vectors of the peaks that stand out of the noise."""
        least = np.maximum(COUNTED_OVER_NOISE * self.noises, _FAINTEST * self.highest)
        return self.k[self.heights > least]

    def strong(self, share: float) -> tuple[Floats, Floats]:
        """Return wave vectors and heights of clear peaks above this fraction of the highest.

        The highest comes first, and the wave vectors are interpolated between the spectrum's
        samples.
        """
        is_strong = self.heights > np.maximum(CLEAR_OVER_NOISE * self.noises, share * self.highest)
        order = np.argsort(-self.heights)
        rows = order[is_strong[order]][:_MAX_PEAKS]
        places = [self._power.vertex(peak) for peak in self.k[rows]]
        return np.reshape(places, (-1, 2)), self.heights[rows]

    def explained(self, shells: Floats) -> float:
        """Return the fraction of the power above noise, at a lattice's scale, in its peaks.

        That scale is a ring from 0.6 to 1.5 times the mean length of the first three rows.
        """
        power = self._power
        length = float(np.hypot(*shells[:3].T).mean())
        nyquist = (np.array(power.values.shape[::-1]) - 1) // 2 * power.step
        values, k = power.around(np.zeros(2), np.minimum(1.5 * length, nyquist) / power.bin)
        # A peak is as wide as an uneven twist or the window makes it.
        peak_radius = max(0.15 * length, 2 * power.bin.max())
        on_peaks = np.zeros(values.shape, bool)
        for peak in (*shells, *-shells):
            on_peaks |= np.linalg.norm(k - peak, axis=-1) < peak_radius
        white_noise = np.median(power.values[::3, ::3]) / math.log(2)
        values = values - white_noise
        radii = np.linalg.norm(k, axis=-1)
        in_ring = (radii > 0.6 * length) & (radii < 1.5 * length)
        # Offsets of the rows or the columns lie on the axes, and are no rival.
        off_axes = (abs(k) > 1.5 * power.bin).all(axis=-1)
        other_power = max(float(values[in_ring & ~on_peaks & off_axes].sum()), 0)
        peak_power = max(float(values[on_peaks].sum()), 1e-300)
        return peak_power / (peak_power + other_power)

    def lattices(self, period: float | None) -> Iterator[Floats]:
        """Yield g1 and g2 of the likeliest few lattices, near the period if one is given.

        Two rankings take turns. One favours high peaks, and one those that are far above the noise.
        """
        by_height = self._ranked(period, noise_exponent=0.5, floor_share=3e-3)
        by_contrast = self._ranked(period, noise_exponent=1, floor_share=1e-6)
        yielded: list[Floats] = []
        for pair in itertools.zip_longest(by_height[:_MAX_GUESSES], by_contrast[:_MAX_GUESSES]):
            for g in pair:
                if g is not None and not any(same_lattice(g, other) for other in yielded):
                    yielded.append(g)
                    yield g

    def _ranked(
        self, period: float | None, noise_exponent: float, floor_share: float
    ) -> list[Floats]:
        """Return the lattices that pairs of peaks span, with the best first.

        A peak scores height / (noise + floor) ** noise_exponent / length, where the floor is a
        fraction of the highest peak. Sharp contrast has many harmonics of one height, and the
        length favours the shortest of them.
        """
        floor = floor_share * self.highest
        scores = self.heights / (self.noises + floor) ** noise_exponent / np.hypot(*self.k.T)
        rows = np.argsort(-scores)[:_MAX_PEAKS]
        rows = rows[self.heights[rows] > _FAINTEST * self.highest]
        scored = []
        for (i, j), sign in itertools.product(itertools.combinations(rows, 2), (1, -1)):
            g = np.array([self.k[i], sign * self.k[j]])
            key = (min(i, j), max(i, j), sign)
            if key not in self._third_peaks:
                self._third_peaks[key] = self._third_peak(g[0], g[1])
            third = self._third_peaks[key]
            if third is None:
                continue
            if period is None or is_near(period_of(reduced(g)), period):
                third_score = third.height_per_length / (third.noise + floor) ** noise_exponent
                # The weakest counts half, since levelling the rows can erase one of the three.
                score = np.log(sorted([scores[i], scores[j], third_score])) @ [0.5, 1, 1]
                scored.append((score, g))
        scored.sort(key=lambda pair: -pair[0])
        return [reduced(g) for _, g in scored]

    def _third_peak(self, first: Floats, second: Floats) -> _ThirdPeak | None:
        """Return what lies at the sum of two peaks, or None if they are no likely basis."""
        if abs(math.sin(math.atan2(*first) - math.atan2(*second))) < _MIN_SINE:
            return None
        # A pair that is far from the shortest basis of its lattice is a coincidence.
        if abs(lattice.reduced_basis(np.array([first, second])) @ [1, -1]).max() > 3:
            return None
        third = first + second
        length = math.hypot(*third)
        reach = np.maximum(_SEARCH_BINS, _SEARCH_SHARE * length / self._power.bin)
        height = self._power.near(third, reach).max() + _FAINTEST * self.highest
        return _ThirdPeak(height / length, self._power.noise(third, robust=True))

    def count_strays(self, fit: PeakFit) -> int:
        """Return how many peaks, about as high as a lattice's own, lie off that lattice."""
        least = np.maximum(_STRAY_POWER * fit.peak_power, CLEAR_OVER_NOISE * self.noises)
        indices = self.k[self._off_axis & (self.heights > least)] @ np.linalg.inv(fit.g)
        misses = abs(indices - np.rint(indices)).max(axis=1, initial=0)
        return int((misses > _STRAY_INDEX).sum())

    def why_none(self, picture: Picture, period: float | None) -> str:
        """Return the message that says why these peaks give no lattice."""
        near = "" if period is None else f" with a period near {period / 10:.3g} nm"
        if period is not None and picture.size.min() < MIN_PERIODS * period:
            return (
                f"The image has too few periods{near}: {MIN_PERIODS} are needed. Take a larger one."
            )
        obvious = self.heights > _OBVIOUS_OVER_NOISE * self.noises
        obvious &= self.heights > 0.01 * self.heights.max(initial=0)
        if count_directions(self.k[obvious]) == 1:
            spacing = 2 * math.pi / np.hypot(*self.k[obvious][self.heights[obvious].argmax()])
            return (
                f"The image shows stripes, {spacing / 10:.3g} nm apart, and no lattice{near}. "
                "Stripes do not fix a twist; give an image with peaks in three directions."
            )
        # One of the highest peaks, a few bins from k = 0, is a pattern that hardly repeats.
        near_centre = self._off_axis & (np.hypot(*(self.k / self._power.bin).T) < 6)
        least = max(_OBVIOUS_OVER_NOISE * np.median(self._power.values), 0.3 * self.highest)
        if period is None and self.heights[near_centre].max(initial=0) > least:
            return (
                "The image has too few periods, or only noise: nothing in it repeats "
                f"{MIN_PERIODS} times. Take a larger image, or mark the AA sites for measure_sites "
                "(--sites)."
            )
        return (
            f"No lattice{near} stands out of the image's noise. Check the channel and the scale, "
            "crop to an even region, or give a rough period (--period) that fits it."
        )
