"""Whether a lattice of peaks is only a harmonic of the picture's own, which would double the twist.

Two tests serve. With many periods, the longer lattice's own peaks stand out of the noise. With few,
the peaks merge, but the picture matches itself better after the longer step than after the shorter.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.fft

from ..geometry import lattice
from ..numerics.arrays import Floats, Vector
from .peak_fit import PeakFit, at_scale_of, period_of, periods_across
from .picture import Picture
from .reading import TRIANGLE
from .windowed import Windowed

#: The longer lattices' sides in units of L1 and L2, by rising area: 2, 3, 4, 7 and 9 cells.
_MULTIPLES = np.array(
    [
        *([[2, 0], [0, 1]], [[1, 0], [0, 2]], [[1, 1], [0, 2]]),
        *([[1, 1], [-1, 2]], [[3, 0], [0, 1]], [[1, 0], [0, 3]], [[1, -1], [0, 3]]),
        *([[2, 0], [0, 2]], [[2, 1], [-1, 3]], [[1, 2], [-2, 3]], [[3, 0], [0, 3]]),
    ]
)
_SHELLS = np.concatenate(lattice.shell_indices(4))
_GAIN = 0.12  # of the correlation


def reduced(g: Floats) -> Floats:
    """The same lattice's shortest basis."""
    return lattice.reduced_basis(g) @ g


def longer_lattices(g: Floats) -> list[Floats]:
    """Those of up to nine cells, whose harmonics this lattice's peaks could be."""
    return [reduced(np.linalg.inv(multiple).T @ g) for multiple in _MULTIPLES]


def longer_by_peaks(picture: Picture, fit: PeakFit) -> Floats | None:
    """g1 and g2 of a longer lattice whose own peaks show, if there is one."""
    trials = longer_lattices(fit.g)
    heights = [_new_peaks(fit, g) if periods_across(picture, g) >= 3 else 0 for g in trials]
    return next((g for g, x in zip(trials, heights, strict=True) if x > max(heights) / 2), None)


def longer_by_match(picture: Picture, fit: PeakFit) -> Floats | None:
    """The same, of one after whose steps the picture matches itself better."""
    if periods_across(picture, fit.g) > 20:
        return None
    match = _SelfMatch(at_scale_of(picture, fit.g), period_of(fit.g) / 5)
    better = []
    for g in longer_lattices(fit.g):
        longer = match.at(TRIANGLE @ lattice.dual(g))
        lost = match.at(_outside(TRIANGLE @ lattice.dual(fit.g), g / (2 * np.pi)))
        if len(longer) >= 2 and len(lost) and longer.min() > 0.25:
            better += [(longer.mean(), g)] * bool(longer.min() - lost.mean() > _GAIN)
    # A multiple of the true lattice matches as well, so the smallest good one is taken.
    best = max((mean for mean, _ in better), default=0)
    return next((g for mean, g in better if mean > best - 0.25), None)


def stretched_to(g: Floats, period: float) -> Floats | None:
    """The lattice of √3, 2 or 3 times the period, if one is within 7 % of that given."""
    trials = (longer_lattices(g)[index] for index in (3, 7, 10))
    return next((each for each in trials if abs(period_of(each) / period - 1) < 0.07), None)


def repeats(picture: Picture, g: Floats, least: float) -> bool:
    """Whether the picture matches itself this well after each of this lattice's steps."""
    match = _SelfMatch(at_scale_of(picture, g), period_of(g) / 5, period_of(g) / 2).at(
        TRIANGLE @ lattice.dual(g)
    )
    return bool(match.min(initial=1) > least)


def spanned(k: Floats, g: Floats) -> Floats:
    """The coarsest lattice that holds these peaks of the lattice g, by Euclid's algorithm."""
    first, height = np.zeros(2, int), 0
    for row in np.rint(k @ np.linalg.inv(g)).astype(int):
        while row[0]:
            first, row = row, first - first[0] // row[0] * row
        height = math.gcd(height, row[1])
    return reduced(np.array([first, (0, height)]) @ g)


def _outside(vectors: Floats, dual: Floats) -> Floats:
    """Those vectors that are not on the lattice with this dual basis."""
    indices = vectors @ dual.T
    return vectors[abs(indices - np.rint(indices)).max(axis=1) > 0.1]


def _new_peaks(fit: PeakFit, g: Floats) -> float:
    """The second highest of a lattice's peaks that the fit lacks, if it stands out."""
    heights = [0.0, 0.0]
    for k in _outside(_SHELLS @ g, lattice.dual(fit.g) / (2 * np.pi)):
        height = float(
            fit.rest.around(k, np.maximum(0.4, 0.02 * np.hypot(*k) / fit.rest.bin))[0].max()
        )
        if height > max(12 * fit.rest.noise(k, robust=True), 0.003 * fit.peak_power):
            heights.append(height)
    return sorted(heights)[-2]


class _SelfMatch:
    """The correlation of a picture with itself, over the part that overlaps.

    What is much finer than ``slack``, or smoother than ``slowest``, is left out.
    """

    def __init__(self, picture: Picture, slack: float, slowest: float = math.inf) -> None:
        self._pixel, self._slack = picture.pixel, slack
        known, values = np.isfinite(picture.values), Windowed(picture, even=True).data.astype(float)
        for axis in (0, 1):  # what is left is as periodic as before, without offsets of lines
            counts = np.maximum(known.sum(axis, keepdims=True), 1)
            values = (values - values.sum(axis, keepdims=True) / counts) * known
        shape = [2 * n for n in values.shape]
        wide = [scipy.fft.fftfreq(n, d) for n, d in zip(shape, picture.pixel[::-1], strict=True)]
        squares = 2 * np.pi**2 * np.add.outer(wide[0] ** 2, wide[1] ** 2) + 1e-300
        blur = np.exp(-squares * (slack / 3) ** 2) - np.exp(-squares * slowest**2)
        values = scipy.fft.ifft2(scipy.fft.fft2(values, shape) * blur).real[
            : len(known), : known.shape[1]
        ]
        signal, squares, mask = (
            scipy.fft.rfft2(x, shape) for x in (values * known, values**2 * known, known)
        )

        def overlap(first: Vector, second: Vector) -> Floats:
            return scipy.fft.irfft2(first * second.conj(), shape)

        norms = np.sqrt(abs(overlap(squares, mask) * overlap(mask, squares)))
        self._values = overlap(signal, signal) / np.maximum(norms, 1e-300)
        self._values[overlap(mask, mask) < 0.15 * known.sum()] = np.nan

    def at(self, steps: Floats) -> Floats:
        """The best near each step that leaves enough overlap."""
        found, size = [], np.array(self._values.shape[::-1])
        for step in steps[(abs(steps) + self._slack < self._pixel * size / 2).all(axis=1)]:
            low, high = (
                np.rint((step + s * self._slack) / self._pixel).astype(int) for s in (-1, 1)
            )
            x, y = (np.arange(low[i], high[i] + 1) % size[i] for i in (0, 1))
            found.append(self._values[np.ix_(y, x)].max())
        return np.array(found)[np.isfinite(found)]
