"""Test a picture's lattice against dislocations and rivals, before it is given as the answer.

``tested_lattice`` starts from ``mean_lattice``, and asks three questions:

1. Does a dislocation split the peaks? The lattice is then fitted to a picture that is healed of it.
2. Do strong peaks that close a triangle lie off the lattice? They are then a second lattice, which
   is subtracted, or a better one.
3. Does the lattice fill the picture, and explain its contrast? If not, there is a warning.

The thresholds are empirical. Each trades a false alarm against a wrong lattice that is given in
silence. A bin is the wave number of one period across the picture.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..errors import InputError, collecting_warnings, warn_accuracy
from ..geometry import lattice
from ..numerics.arrays import Floats, Vector
from .mean_lattice import longer_lattices, mean_lattice
from .peak_fit import PEAKS, PeakFit, at_scale_of, fit_peaks, period_of, periods_across, reduced
from .peaks import MIN_PERIODS, Peaks, is_near, peaks_of
from .picture import Picture
from .waves import Dislocation, LocalWaves, healed
from .windowed import Windowed

_FIRST_SHELL = lattice.INNER_SHELLS[0]
#: The waves of a second lattice that are subtracted.
_SEVEN_SHELLS = np.concatenate(lattice.shell_indices(7))
#: A lattice gets a warning if it explains less of the contrast, or shows in less of the area.
_MIN_CONTRAST = 0.3
_MIN_AREA = 0.6
#: So many guesses are searched for dislocations, since each costs a map of the phases.
_DISLOCATED_GUESSES = 4
#: A peak below this fraction of the highest peak's power is too faint for a rival.
_FAINTEST_RIVAL = 0.02
#: A peak lies on a lattice within this many bins, plus this fraction of its length for uneven
#: twist.
_ON_LATTICE_BINS = 0.3
_ON_LATTICE_SHARE = 0.02
#: Harmonics beyond this order are so dense, once folded back, that they would explain any peak.
_MAX_FOLDED_ORDER = 8
#: Within this many bins of a peak, or this fraction of its length, another is only its shoulder.
_SHOULDER_BINS = 1.5
_SHOULDER_SHARE = 0.1
#: Three peaks close a triangle if their sum is within this many bins of zero.
_CLOSING_BINS = 0.35
#: A first shell's longest wave vector is at most these multiples of its shortest, and of the sum of
#: the other two. Thinner triangles are chance meetings of harmonics.
_MAX_OVER_SHORTEST = 1.8
_MAX_OVER_OTHER_TWO = 0.85
#: A first shell's strongest peak has at most this multiple of the power of its weakest.
_MAX_POWER_RATIO = 10


class Verdict(NamedTuple):
    """A lattice that has been tested."""

    fit: PeakFit
    #: What it was fitted to: the picture without its dislocations, or without a second lattice.
    fitted: Picture
    waves: LocalWaves
    dislocations: list[Dislocation]
    #: g1 and g2 of a second lattice.
    second: Floats | None = None


class _Triple(NamedTuple):
    """Three peaks that close a triangle, as the first shell of a lattice does."""

    #: The geometric mean of their powers.
    height: float
    g: Floats


def tested_lattice(picture: Picture, shortest: float, period: float | None) -> Verdict:
    """Return a picture's lattice, which neither a second one nor a dislocation misleads.

    Periods below ``shortest`` Å are ignored, and ``period`` is the user's approximate period in Å.
    InputError is raised if the picture has no lattice.
    """
    peaks = peaks_of(picture, shortest)
    refusal = None
    verdict = None
    # Warnings are held back, since only those about the lattice that wins are issued.
    with collecting_warnings() as doubts:
        try:
            verdict = _with_dislocations(picture, mean_lattice(picture, peaks, period))
        except InputError as error:
            refusal = error
    if verdict is None:
        with collecting_warnings() as doubts:
            verdict = _from_split_peaks(picture, peaks, shortest, period)
    if verdict is not None and verdict.dislocations:
        peaks = peaks_of(verdict.fitted, shortest)
    else:
        better = _better_lattice(picture, peaks, verdict, period)
        if better is not None:
            verdict = better
            doubts = []
    if verdict is None:
        assert refusal is not None
        raise refusal
    for doubt in doubts:
        warn_accuracy(doubt)
    if verdict.second is None and not doubts:
        _warn_if_little(verdict, peaks)
    return verdict


def _warn_if_little(verdict: Verdict, peaks: Peaks) -> None:
    """Warn if a lattice shows in little of the picture, or explains little of its contrast."""
    g = verdict.fit.g
    subject = f"The lattice of {period_of(g) / 10:.3g} nm"
    look = "Look at plot_measurement (--plot), and crop the image to one even moiré."
    area = verdict.waves.share
    if area < _MIN_AREA:
        warn_accuracy(f"{subject} shows in only {area:.0%} of the image. {look}")
        return
    contrast = peaks.explained(PEAKS @ g)
    if contrast < _MIN_CONTRAST:
        warn_accuracy(
            f"{subject} explains only {contrast:.0%} of the image's contrast at that scale, and "
            f"may not be the moiré. {look}"
        )


def _with_dislocations(picture: Picture, fit: PeakFit) -> Verdict:
    """Return a fit with the picture's dislocations, and fit again without them if that is better.

    A dislocation splits the peaks, and adds a row of sites to the count.
    """
    waves = LocalWaves(picture, fit.g)
    dislocations = waves.dislocations()
    if dislocations:
        g = waves.mean_without(dislocations)
        whole = healed(picture, g, dislocations)
        refit = fit_peaks(whole, g)
        if refit.stands_out and _weakest_wave(whole, refit.g) > _weakest_wave(picture, fit.g):
            return Verdict(refit, whole, LocalWaves(picture, refit.g), dislocations)
    return Verdict(fit, picture, waves, dislocations)


def _weakest_wave(picture: Picture, g: Floats) -> float:
    """Return the least amplitude among the three waves of a lattice's first shell."""
    windowed = Windowed(at_scale_of(picture, g))
    return float(abs(windowed.amplitudes(_FIRST_SHELL @ g)).min())


def _from_split_peaks(
    picture: Picture, peaks: Peaks, shortest: float, period: float | None
) -> Verdict | None:
    """Return the lattice of a picture whose peaks a dislocation has turned into rings, or None."""
    for g in itertools.islice(peaks.lattices(period), _DISLOCATED_GUESSES):
        if periods_across(picture, g) < 2 * MIN_PERIODS:  # each side of the core needs its periods
            continue
        waves = LocalWaves(picture, g)
        dislocations = waves.dislocations()
        if not dislocations:
            continue
        whole = healed(picture, waves.mean_without(dislocations), dislocations)
        try:
            fit = mean_lattice(whole, peaks_of(whole, shortest), period)
        except InputError:
            continue
        verdict = _with_dislocations(picture, fit)
        if verdict.dislocations:
            return verdict
    return None


def _better_lattice(
    picture: Picture, peaks: Peaks, verdict: Verdict | None, period: float | None
) -> Verdict | None:
    """Return a lattice that explains the peaks better than the verdict so far, or None.

    If there are two such lattices, the first or the one nearer the period is fitted, with the other
    subtracted.
    """
    rivals = _rival_lattices(peaks, picture, None if verdict is None else verdict.fit.g)
    if not rivals:
        return None
    if period is not None:
        rivals.sort(key=lambda g: abs(math.log(period_of(g) / period)))
        if not is_near(period_of(rivals[0]), period):
            return None
    g = rivals[0]
    second = None
    alone = picture
    if len(rivals) == 2:
        second = fit_peaks(without_lattice(picture, g, keep=rivals[1]), rivals[1]).g
        alone = without_lattice(picture, second, keep=g)
    fit = fit_peaks(alone, g)
    if not fit.stands_out:
        return None
    return Verdict(fit, alone, LocalWaves(alone, fit.g), [], second)


def _rival_lattices(peaks: Peaks, picture: Picture, current: Floats | None) -> list[Floats]:
    """Return g1 and g2 of up to two lattices that explain the peaks better than ``current``.

    Two are returned only if no single lattice contains both. The stronger comes first, or the one
    with the longer period if they are about equally strong.
    """
    k, heights = peaks.strong(_FAINTEST_RIVAL)
    if current is not None and _lie_on(k, current, picture).all():
        return []
    triples = _closing_triples(k, heights, picture)
    if not triples:
        return []

    def holds(g: Floats, other: Floats) -> bool:
        return bool(_lie_on(_FIRST_SHELL @ other, g, picture).all())

    def fundamental(triple: _Triple) -> _Triple:
        holders = [other for other in triples if holds(other.g, triple.g)]
        return max(holders, key=lambda other: period_of(other.g))

    first = fundamental(triples[0])
    for second in map(fundamental, triples[1:]):
        distinct = _count_distinct(first.g, second.g, picture)
        if min(distinct, _count_distinct(second.g, first.g, picture)) < 2:
            continue
        parents = [triple.g for triple in triples]
        parents += longer_lattices(first.g) + longer_lattices(second.g)
        if current is not None:
            parents.append(current)
        if any(holds(g, first.g) and holds(g, second.g) for g in parents):
            continue
        longer, shorter = sorted((first, second), key=lambda triple: -period_of(triple.g))
        if 2 * longer.height > shorter.height:
            return [longer.g, shorter.g]
        return [shorter.g, longer.g]
    # Strong stripes can pass for one of a lattice's three waves.
    if current is None or any(holds(current, triple.g) for triple in triples):
        return []
    return [first.g] if _count_distinct(current, first.g, picture) else []


def _lie_on(k: Floats, g: Floats, picture: Picture) -> Vector:
    """Return which peaks are this lattice's, as far as the picture's size and uneven twist tell."""
    bin_size = 2 * math.pi / picture.size
    on_lattice = np.zeros(len(k), bool)
    for fold in itertools.product((0, 1, -1), repeat=2):  # coarse pixels fold the harmonics back
        unfolded = k + 2 * math.pi * np.array(fold) / picture.pixel
        indices = np.rint(unfolded @ np.linalg.inv(g))
        misses = np.hypot(*((unfolded - indices @ g) / bin_size).T)
        if any(fold):
            low_order = abs(indices).max(axis=1) <= _MAX_FOLDED_ORDER
            on_lattice |= (misses < _ON_LATTICE_BINS) & low_order
        else:
            lengths = np.hypot(*(k / bin_size).T)
            on_lattice |= misses < _ON_LATTICE_BINS + _ON_LATTICE_SHARE * lengths
    return on_lattice


def _gaps_to_first_shell(k: Floats, g: Floats) -> Floats:
    """Return each row k minus each of a lattice's six first peaks, of shape (rows, 6, 2)."""
    return k[:, None] - np.concatenate([_FIRST_SHELL, -_FIRST_SHELL]) @ g


def _count_distinct(g: Floats, other: Floats, picture: Picture) -> int:
    """Return how many of the other lattice's first peaks are more than shoulders of those of g."""
    gaps = _gaps_to_first_shell(_FIRST_SHELL @ other, g)
    bins_apart = np.linalg.norm(gaps * picture.size / (2 * math.pi), axis=-1).min(axis=1)
    far = np.linalg.norm(gaps, axis=-1).min(axis=1) > _SHOULDER_SHARE * np.hypot(*g.T).mean()
    return int(((bins_apart > _SHOULDER_BINS) & far).sum())


def _closing_triples(k: Floats, heights: Floats, picture: Picture) -> list[_Triple]:
    """Return each three peaks that could be a first shell, with the high and long ones first."""
    both_signs = np.concatenate([k, -k])
    triples = []
    for (i, j), sign in itertools.product(itertools.combinations(range(len(k)), 2), (1, -1)):
        g = np.array([k[i], sign * k[j]])
        gaps = both_signs + g.sum(axis=0)
        misses = np.hypot(*(gaps * picture.size / (2 * math.pi)).T)
        closing = int(misses.argmin())
        third = closing % len(k)
        if (
            misses[closing] > _CLOSING_BINS or third <= j
        ):  # each triple counts once, as i < j < third
            continue
        g = g - gaps[closing] / 3
        lengths = np.hypot(*(_FIRST_SHELL @ g).T)
        other_two = lengths.sum() - lengths.max()
        limit = min(_MAX_OVER_SHORTEST * lengths.min(), _MAX_OVER_OTHER_TWO * other_two)
        powers = heights[[i, j, third]]
        alike = powers.min() > powers.max() / _MAX_POWER_RATIO
        if lengths.max() < limit and alike and periods_across(picture, g) > MIN_PERIODS:
            triples.append(_Triple(float(powers.prod() ** (1 / 3)), reduced(g)))
    return sorted(triples, key=lambda triple: -triple.height * period_of(triple.g))


def without_lattice(picture: Picture, g: Floats, keep: Floats) -> Picture:
    """Return the picture minus a lattice's waves, except those on the first peaks of ``keep``."""
    windowed = Windowed(picture)
    k = _SEVEN_SHELLS @ g
    bins_apart = np.linalg.norm(_gaps_to_first_shell(k, keep) / windowed.bin, axis=-1).min(axis=1)
    resolved = (abs(k) < math.pi / picture.pixel).all(axis=1)
    k = k[resolved & (bins_apart > _SHOULDER_BINS)]
    return picture._replace(values=picture.values - windowed.waves(k, windowed.amplitudes(k)))
