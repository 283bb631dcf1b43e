"""Find a picture's moiré lattice, or say why it has none."""

from __future__ import annotations

import itertools

import numpy as np

from ..errors import InputError, warn_accuracy
from ..numerics.arrays import Floats
from .harmonics import longer_by_match, longer_by_peaks, repeats, spanned, stretched_to
from .peak_fit import PeakFit, fit_peaks, period_of, periods_across
from .peaks import MIN_PERIODS, ROUGH, Peaks, directions, is_near, same
from .picture import Picture
from .windowed import Windowed


def peaks_of(picture: Picture, shortest: float) -> Peaks:
    """Those of periods above ``shortest``."""
    windowed = Windowed(picture)
    if abs(windowed.data).max() < 1e-5 * np.nanmax(abs(picture.values)):
        raise InputError("The image is a smooth slope, with no pattern on it; check its channel.")
    return Peaks(windowed.power(windowed.data), shortest)


def mean_lattice(picture: Picture, peaks: Peaks, period: float | None) -> PeakFit:
    """Near ``period``, if that is given."""
    rivalled = None
    # Under some contrasts only the harmonics of a given period show.
    for g in itertools.chain(peaks.lattices(period), peaks.lattices(None) if period else ()):
        if periods_across(picture, g) < 0.9 * MIN_PERIODS:
            continue
        if stands_out(fit := fit_peaks(picture, g)):
            fit = _fundamental(picture, fit, period)
            if period is not None and not is_near(period_of(fit.g), period):
                if (longer := stretched_to(fit.g, period)) is None:
                    continue
                warn_accuracy(
                    f"The image's peaks need a period of only {period_of(fit.g) / 10:.3g} nm. They "
                    "are taken for harmonics of the period that was given, which nothing else "
                    "confirms."
                )
                fit = fit_peaks(picture, longer, fit.seen)
            # Few peaks, or weak ones, can be a chance meeting of a longer lattice's harmonics.
            enough = 25 if fit.peak_power < peaks.highest / 3 else 5
            trusted = period is not None or periods_across(picture, fit.g) > enough
            if stands_out(fit) and (trusted or repeats(picture, fit.g, 0.4)):
                _check_periods(picture, fit.g)
                if period is not None or peaks.strays(fit) < 3:
                    return fit
                rivalled = rivalled or period_of(fit.g)
    if rivalled:
        raise InputError(
            f"The image has a lattice of {rivalled / 10:.3g} nm, and strong peaks that are not on "
            "it. Crop it to one domain, or give the rough period (--period) of the moiré."
        )
    raise InputError(peaks.why_none(picture, period))


def _fundamental(picture: Picture, fit: PeakFit, period: float | None) -> PeakFit:
    """The longest lattice that these peaks are harmonics of."""
    for test in (longer_by_peaks, longer_by_match):
        if (g := test(picture, fit)) is None:
            continue
        if period is None:
            _check_periods(picture, g)
        longer = _confirmed(picture, fit, g) if periods_across(picture, g) >= MIN_PERIODS else None
        if longer is not None and (period is None or period_of(longer.g) < ROUGH * period):
            return _fundamental(picture, longer, period)
        if longer is None and (test is longer_by_peaks or repeats(picture, fit.g, 0.7)):
            continue
        doubt = (
            f"The image has peaks for a period of {period_of(fit.g) / 10:.3g} nm, but seems to "
            f"repeat every {period_of(g) / 10:.3g} nm. The first may be a harmonic, with too large "
            "a twist."
        )
        look = "at plot_measurement (--plot)."
        if period is None:
            raise InputError(f"{doubt} Choose with period (--period), and look {look}")
        if is_near(period_of(fit.g), period):
            warn_accuracy(f"{doubt} It is used, being near the given period. Look {look}")
        break
    return fit


def _confirmed(picture: Picture, fit: PeakFit, g: Floats) -> PeakFit | None:
    """The fit of as much of a longer lattice as its clear peaks call for, if they call for any."""
    longer = fit_peaks(picture, g, fit.seen)
    known = np.rint(fit.g @ np.linalg.inv(g)) @ longer.g
    needed = spanned(np.concatenate([known, longer.clear]), longer.g)
    if same(needed, known):
        return None
    return longer if same(needed, longer.g) else fit_peaks(picture, needed, fit.seen)


def stands_out(fit: PeakFit) -> bool:
    """Whether it has clear peaks in two directions."""
    return directions(fit.clear) == 2


def _check_periods(picture: Picture, g: Floats) -> None:
    if (count := periods_across(picture, g)) < MIN_PERIODS:
        raise InputError(
            f"The image has too few periods: {count:.1f} of about {period_of(g) / 10:.3g} nm, "
            f"where {MIN_PERIODS} are needed. Take a larger image, or mark the AA sites for "
            "measure_sites (--sites)."
        )
