"""Test a lattice against its picture and against its rivals, before it is given as the answer."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from ..errors import InputError, collecting_warnings, warn_accuracy
from ..geometry import lattice
from ..numerics.arrays import Floats
from .mean_lattice import mean_lattice, peaks_of, stands_out
from .peak_fit import PeakFit, at_scale_of, fit_peaks, period_of, periods_across
from .peaks import MIN_PERIODS, Peaks, is_near
from .picture import Picture
from .rivals import rival_lattices, without
from .waves import Dislocation, Waves, healed
from .windowed import Windowed

_LITTLE, _PART = 0.3, 0.6  # of the contrast, and of the area


class Verdict(NamedTuple):
    """A lattice that has been tested."""

    fit: PeakFit
    #: What it was fitted to: the picture without its dislocations, or without a second lattice.
    fitted: Picture
    waves: Waves
    dislocations: list[Dislocation]
    #: g1 and g2 of a second lattice.
    second: Floats | None = None


def tested_lattice(picture: Picture, shortest: float, period: float | None) -> Verdict:
    """As ``mean_lattice``, but a second lattice or a dislocation neither misleads nor stops it."""
    peaks = peaks_of(picture, shortest)
    refusal, verdict = None, None
    with collecting_warnings() as doubts:
        try:
            verdict = _one(picture, mean_lattice(picture, peaks, period))
        except InputError as error:
            refusal = error
    if verdict is None:
        with collecting_warnings() as doubts:
            verdict = _dislocated(picture, peaks, shortest, period)
    if verdict is not None and verdict.dislocations:
        peaks = peaks_of(verdict.fitted, shortest)
    elif better := _rival(picture, peaks, verdict, period):
        verdict, doubts = better, []
    if verdict is None:
        assert refusal is not None
        raise refusal
    for doubt in doubts:
        warn_accuracy(doubt)
    if verdict.second is None and not doubts:
        _warn_if_little(verdict, peaks)
    return verdict


def _one(picture: Picture, fit: PeakFit) -> Verdict:
    """A dislocation splits the peaks and adds a row, so a fit without it is tried as well."""
    waves = Waves(picture, fit.g)
    if dislocations := waves.dislocations():
        whole = healed(picture, g := waves.mean_without(dislocations), dislocations)
        better = fit_peaks(whole, g)
        if stands_out(better) and _weakest(whole, better.g) > _weakest(picture, fit.g):
            return Verdict(better, whole, Waves(picture, better.g), dislocations)
    return Verdict(fit, picture, waves, dislocations)


def _weakest(picture: Picture, g: Floats) -> float:
    windowed = Windowed(at_scale_of(picture, g))
    return float(abs(windowed.amplitudes(lattice.INNER_SHELLS[0] @ g)).min())


def _dislocated(
    picture: Picture, peaks: Peaks, shortest: float, period: float | None
) -> Verdict | None:
    """The lattice of a picture whose peaks a dislocation has turned into rings."""
    for g in itertools.islice(peaks.lattices(period), 4):
        if periods_across(picture, g) < 2 * MIN_PERIODS:
            continue
        if dislocations := (waves := Waves(picture, g)).dislocations():
            whole = healed(picture, waves.mean_without(dislocations), dislocations)
            try:
                fit = mean_lattice(whole, peaks_of(whole, shortest), period)
            except InputError:
                continue
            if (verdict := _one(picture, fit)).dislocations:
                return verdict
    return None


def _rival(
    picture: Picture, peaks: Peaks, verdict: Verdict | None, period: float | None
) -> Verdict | None:
    """A better lattice. Of two, the first or the one nearer the period, less the other."""
    pair = rival_lattices(peaks, picture, None if verdict is None else verdict.fit.g)
    if pair and period is not None:
        pair.sort(key=lambda g: abs(math.log(period_of(g) / period)))
    if not pair or (period is not None and not is_near(period_of(pair[0]), period)):
        return None
    g, other, alone = pair[0], None, picture
    if len(pair) == 2:
        other = fit_peaks(without(picture, g, pair[1]), pair[1]).g
        alone = without(picture, other, g)
    fit = fit_peaks(alone, g)
    return Verdict(fit, alone, Waves(alone, fit.g), [], other) if stands_out(fit) else None


def _warn_if_little(verdict: Verdict, peaks: Peaks) -> None:
    g = verdict.fit.g
    found = f"The lattice of {period_of(g) / 10:.3g} nm"
    look = "Look at plot_measurement (--plot), and crop the image to one even moiré."
    if (share := verdict.waves.share) < _PART:
        warn_accuracy(f"{found} shows in only {share:.0%} of the image. {look}")
    elif (share := peaks.explained(lattice.INNER_SHELLS.reshape(-1, 2) @ g)) < _LITTLE:
        warn_accuracy(
            f"{found} explains only {share:.0%} of the image's contrast at that scale, and may "
            f"not be the moiré. {look}"
        )
