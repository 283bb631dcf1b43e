"""Find a picture's moiré lattice among the guesses that its peaks give, or say why it has none.

The chief danger is a harmonic. Its peaks form a lattice too, which would double the twist. So the
longer lattices that hold a guess are tried, by two tests. With many periods, the longer lattice's
own peaks stand out of the noise. With few, the peaks merge, but the picture matches itself better
after the longer step than after the shorter.

The thresholds are empirical. Each trades a sound image that is refused against a harmonic that is
given as the answer. A match is a correlation, which is 1 for a perfect repeat. A longer lattice is
one with a longer period, and a cell is a unit cell of the guessed lattice.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import scipy.fft

from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..numerics.arrays import Floats, Vector
from .peak_fit import (
    COUNTED_OVER_NOISE,
    PeakFit,
    at_scale_of,
    fit_peaks,
    period_of,
    periods_across,
    reduced,
)
from .peaks import MIN_PERIODS, PERIOD_TOLERANCE, Peaks, is_near, same_lattice
from .picture import Picture
from .reading import TRIANGLE
from .windowed import Windowed

#: The longer lattices' sides in units of L1 and L2, by rising area.
_MULTIPLES = np.array(
    [
        [[2, 0], [0, 1]],  # two cells
        [[1, 0], [0, 2]],
        [[1, 1], [0, 2]],
        [[1, 1], [-1, 2]],  # three cells
        [[3, 0], [0, 1]],
        [[1, 0], [0, 3]],
        [[1, -1], [0, 3]],
        [[2, 0], [0, 2]],  # four cells
        [[2, 1], [-1, 3]],  # seven cells
        [[1, 2], [-2, 3]],
        [[3, 0], [0, 3]],  # nine cells
    ]
)
#: The rows of that table that keep the lattice's shape, with √3, 2 and 3 times its period.
_SAME_SHAPE = (3, 7, 10)
#: One of those lattices is taken on the user's word alone only if its period is this near to the
#: given one.
_GIVEN_PERIOD_MISS = 0.07
#: The peaks of a longer lattice that are looked for.
_FOUR_SHELLS = np.concatenate(lattice.shell_indices(4))

#: Few peaks, or weak ones, can be a chance meeting of a longer lattice's harmonics. A lattice is
#: trusted with the first number of periods if it has a third of the highest peak's power, and
#: otherwise with the second.
_TRUSTED_PERIODS = 5
_TRUSTED_PERIODS_IF_WEAK = 25
#: With fewer periods, the picture must match itself this well after the lattice's steps.
_FAIR_MATCH = 0.4
#: A lattice that matches this well is kept, though an unconfirmed longer one matches better.
_GOOD_MATCH = 0.7
#: So many strong peaks off a lattice can be the first shell of another.
_RIVAL_PEAKS = 3
#: A longer lattice's peaks are told from k = 0 if it has this many periods, and they count if they
#: have this fraction of the power of the shorter lattice's strongest.
_MIN_PERIODS_FOR_PEAKS = 3
_FAINTEST_NEW_PEAK = 0.003
#: With more periods than this the peaks are sharp enough to decide, and no match is computed.
_MAX_PERIODS_FOR_MATCH = 20
#: A longer lattice must match this well, and by this much better than the steps that it lacks.
_MIN_MATCH = 0.25
_MIN_GAIN = 0.12
#: Longer lattices whose matches differ by less than this are equally good.
_MATCH_TIE = 0.25
#: A match says nothing if less than this fraction of the picture overlaps.
_MIN_OVERLAP = 0.15


def mean_lattice(picture: Picture, peaks: Peaks, period: float | None) -> PeakFit:
    """Return the picture's lattice, near ``period`` Å if that is given, or raise InputError."""
    guesses = peaks.lattices(period)
    if period:  # under some contrasts only the harmonics of a given period show
        guesses = itertools.chain(guesses, peaks.lattices(None))
    rivalled_period = None
    for g in guesses:
        if periods_across(picture, g) < 0.9 * MIN_PERIODS:  # the fit may still add a tenth
            continue
        fit = _refined(picture, g, period)
        if fit is None or not fit.stands_out:
            continue
        if period is None and not _is_trusted(picture, peaks, fit):
            continue
        _check_periods(picture, fit.g)
        if period is not None or peaks.count_strays(fit) < _RIVAL_PEAKS:
            return fit
        if rivalled_period is None:
            rivalled_period = period_of(fit.g)
    if rivalled_period is not None:
        raise InputError(
            f"The image has a lattice of {rivalled_period / 10:.3g} nm, and strong peaks that are "
            "not on it. Crop it to one domain, or give the rough period (--period) of the moiré."
        )
    raise InputError(peaks.why_none(picture, period))


def _refined(picture: Picture, g: Floats, period: float | None) -> PeakFit | None:
    """Return the lattice that a guess leads to, or None if it is faint or far from the period."""
    fit = fit_peaks(picture, g)
    if not fit.stands_out:
        return None
    fit = _fundamental(picture, fit, period)
    if period is None or is_near(period_of(fit.g), period):
        return fit
    candidates = longer_lattices(fit.g)
    for row in _SAME_SHAPE:
        if abs(period_of(candidates[row]) / period - 1) < _GIVEN_PERIOD_MISS:
            warn_accuracy(
                f"The image's peaks need a period of only {period_of(fit.g) / 10:.3g} nm. They "
                "are taken for harmonics of the period that was given, which nothing else "
                "confirms."
            )
            return fit_peaks(picture, candidates[row], fit.seen)
    return None


def _is_trusted(picture: Picture, peaks: Peaks, fit: PeakFit) -> bool:
    """Return whether a lattice has enough periods, or repeats well enough, to be no accident."""
    is_weak = fit.peak_power < peaks.highest / 3
    enough = _TRUSTED_PERIODS_IF_WEAK if is_weak else _TRUSTED_PERIODS
    return periods_across(picture, fit.g) > enough or _repeats(picture, fit.g, _FAIR_MATCH)


def _check_periods(picture: Picture, g: Floats) -> None:
    """Raise InputError if the picture holds too few of this lattice's periods."""
    count = periods_across(picture, g)
    if count < MIN_PERIODS:
        shown = min(count, MIN_PERIODS - 0.1)  # Rounding must not make it look like enough.
        raise InputError(
            f"The image has too few periods: {shown:.1f} of about {period_of(g) / 10:.3g} nm, "
            f"where {MIN_PERIODS} are needed. Take a larger image, or mark the AA sites for "
            "measure_sites (--sites)."
        )


def _fundamental(picture: Picture, fit: PeakFit, period: float | None) -> PeakFit:
    """Return the longest lattice that this one's peaks are harmonics of, which may be itself."""
    for test in (_longer_by_peaks, _longer_by_match):
        g = test(picture, fit)
        if g is None:
            continue
        if period is None:
            _check_periods(picture, g)
        longer = _confirmed(picture, fit, g) if periods_across(picture, g) >= MIN_PERIODS else None
        if longer is None:
            if test is _longer_by_peaks or _repeats(picture, fit.g, _GOOD_MATCH):
                continue
        elif period is None or period_of(longer.g) < PERIOD_TOLERANCE * period:
            return _fundamental(picture, longer, period)
        _report_doubt(period_of(fit.g), period_of(g), period)
        break
    return fit


def _report_doubt(shorter: float, longer: float, given: float | None) -> None:
    """Raise InputError for a period that may be a harmonic's, or warn if the user has chosen it."""
    doubt = (
        f"The image has peaks for a period of {shorter / 10:.3g} nm, but seems to repeat every "
        f"{longer / 10:.3g} nm. The first may be a harmonic, with too large a twist."
    )
    look = "at plot_measurement (--plot)."
    if given is None:
        raise InputError(f"{doubt} Choose with period (--period), and look {look}")
    if is_near(shorter, given):
        warn_accuracy(f"{doubt} It is used, being near the given period. Look {look}")


def _confirmed(picture: Picture, fit: PeakFit, g: Floats) -> PeakFit | None:
    """Return the fit of the part of the longer lattice g that its clear peaks span, if any."""
    longer = fit_peaks(picture, g, fit.seen)
    shorter_g = np.rint(fit.g @ np.linalg.inv(g)) @ longer.g
    needed_g = _spanned(np.concatenate([shorter_g, longer.clear]), longer.g)
    if same_lattice(needed_g, shorter_g):
        return None
    if same_lattice(needed_g, longer.g):
        return longer
    return fit_peaks(picture, needed_g, fit.seen)


def _spanned(k: Floats, g: Floats) -> Floats:
    """Return the coarsest lattice that holds these peaks of the lattice g.

    Euclid's algorithm brings their indices to the two rows (a, b) and (0, c).
    """
    first_row = np.zeros(2, int)
    c = 0
    for row in np.rint(k @ np.linalg.inv(g)).astype(int):
        while row[0]:
            remainder = first_row - first_row[0] // row[0] * row
            first_row = row
            row = remainder
        c = math.gcd(c, row[1])
    return reduced(np.array([first_row, (0, c)]) @ g)


def longer_lattices(g: Floats) -> list[Floats]:
    """Return the lattices of up to nine cells whose harmonics this lattice's peaks could be."""
    return [reduced(np.linalg.inv(multiple).T @ g) for multiple in _MULTIPLES]


def _off_lattice(vectors: Floats, dual: Floats) -> Floats:
    """Return the vectors whose products with the rows of ``dual`` are not near integers."""
    indices = vectors @ dual.T
    return vectors[abs(indices - np.rint(indices)).max(axis=1) > 0.1]


def _longer_by_peaks(picture: Picture, fit: PeakFit) -> Floats | None:
    """Return g1 and g2 of the smallest longer lattice whose own peaks show well, or None."""
    candidates = longer_lattices(fit.g)
    heights = []
    for g in candidates:
        resolved = periods_across(picture, g) >= _MIN_PERIODS_FOR_PEAKS
        heights.append(_second_new_peak(fit, g) if resolved else 0)
    for g, height in zip(candidates, heights, strict=True):
        if height > max(heights) / 2:
            return g
    return None


def _second_new_peak(fit: PeakFit, g: Floats) -> float:
    """Return the second highest of the peaks that g has and the fit lacks, or 0 if it is noise."""
    heights = [0.0, 0.0]
    for k in _off_lattice(_FOUR_SHELLS @ g, lattice.dual(fit.g) / (2 * np.pi)):
        reach = np.maximum(0.4, 0.02 * np.hypot(*k) / fit.rest.bin)  # in bins, or 2 % of k
        height = float(fit.rest.near(k, reach).max())
        noise = fit.rest.noise(k, robust=True)
        if height > max(COUNTED_OVER_NOISE * noise, _FAINTEST_NEW_PEAK * fit.peak_power):
            heights.append(height)
    return sorted(heights)[-2]


def _longer_by_match(picture: Picture, fit: PeakFit) -> Floats | None:
    """Return g1 and g2 of a lattice that is longer than the fitted one and matches better."""
    return longer_by_match(picture, fit.g, _MIN_MATCH)


def longer_by_match(picture: Picture, shorter: Floats, least: float) -> Floats | None:
    """Return g1 and g2 of a longer lattice after whose steps the picture matches itself better.

    The match must be at least ``least`` after each of those steps.
    """
    if periods_across(picture, shorter) > _MAX_PERIODS_FOR_MATCH:
        return None
    match = _SelfMatch(at_scale_of(picture, shorter), slack=period_of(shorter) / 5)
    better = []
    for g in longer_lattices(shorter):
        longer_steps = match.at(TRIANGLE @ lattice.dual(g))
        lost_steps = match.at(_off_lattice(TRIANGLE @ lattice.dual(shorter), g / (2 * np.pi)))
        if len(longer_steps) < 2 or len(lost_steps) == 0:
            continue
        if longer_steps.min() > least and longer_steps.min() - lost_steps.mean() > _MIN_GAIN:
            better.append((longer_steps.mean(), g))
    # A multiple of the true lattice matches as well, so the smallest good one is taken.
    best = max((mean for mean, _ in better), default=0)
    return next((g for mean, g in better if mean > best - _MATCH_TIE), None)


def _repeats(picture: Picture, g: Floats, least: float) -> bool:
    """Return whether the picture matches itself this well after each of a lattice's steps."""
    match = _SelfMatch(at_scale_of(picture, g), slack=period_of(g) / 5, slowest=period_of(g) / 2)
    return bool(match.at(TRIANGLE @ lattice.dual(g)).min(initial=1) > least)


class _SelfMatch:
    """The correlation of a picture with a shifted copy of itself, over the part that overlaps.

    A step may be off by ``slack`` Å. What is much finer than that, or smoother than ``slowest`` Å,
    is left out.
    """

    def __init__(self, picture: Picture, slack: float, slowest: float = math.inf) -> None:
        self._pixel = picture.pixel
        self._slack = slack
        known = np.isfinite(picture.values)
        rows, columns = known.shape
        values = Windowed(picture, even=True).data.astype(float)
        for axis in (0, 1):  # what is left is as periodic as before, without offsets of lines
            counts = np.maximum(known.sum(axis, keepdims=True), 1)
            values = (values - values.sum(axis, keepdims=True) / counts) * known

        # Padding to twice the size keeps a shifted copy from wrapping round.
        padded = [2 * rows, 2 * columns]
        frequencies_y = scipy.fft.fftfreq(padded[0], picture.pixel[1])
        frequencies_x = scipy.fft.fftfreq(padded[1], picture.pixel[0])
        half_k_squared = 2 * np.pi**2 * np.add.outer(frequencies_y**2, frequencies_x**2) + 1e-300
        band = np.exp(-half_k_squared * (slack / 3) ** 2) - np.exp(-half_k_squared * slowest**2)
        values = scipy.fft.ifft2(scipy.fft.fft2(values, padded) * band).real[:rows, :columns]

        signal = scipy.fft.rfft2(values * known, padded)
        squares = scipy.fft.rfft2(values**2 * known, padded)
        mask = scipy.fft.rfft2(known, padded)

        def overlap(first: Vector, second: Vector) -> Floats:
            return scipy.fft.irfft2(first * second.conj(), padded)

        norms = np.sqrt(abs(overlap(squares, mask) * overlap(mask, squares)))
        self._matches = overlap(signal, signal) / np.maximum(norms, 1e-300)
        self._matches[overlap(mask, mask) < _MIN_OVERLAP * known.sum()] = np.nan

    def at(self, steps: Floats) -> Floats:
        """Return the best match near each of those steps, in Å, that leave enough overlap."""
        size = np.array(self._matches.shape[::-1])
        within = (abs(steps) + self._slack < self._pixel * size / 2).all(axis=1)
        matches = []
        for step in steps[within]:
            low = np.rint((step - self._slack) / self._pixel).astype(int)
            high = np.rint((step + self._slack) / self._pixel).astype(int)
            columns = np.arange(low[0], high[0] + 1) % size[0]
            rows = np.arange(low[1], high[1] + 1) % size[1]
            matches.append(self._matches[np.ix_(rows, columns)].max())
        return np.array(matches)[np.isfinite(matches)]
