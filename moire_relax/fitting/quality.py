"""Reasons to distrust a fit."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..models.bilayer import Bilayer, without_stiffness
from ..models.plausibility import implausibility
from ..models.potential import potential_of
from ..numerics.arrays import Floats
from .coordinates import Coordinates
from .least_squares import Solution, Terms, fit_shells
from .scan_groups import point_labels
from .spacing import Scan

# These two are empirical. Lower ones would warn of ordinary scans, and higher ones pass bad fits.
_POOR_RESIDUAL = 0.1  # as a fraction of the energies' standard deviation
_POOR_UNCERTAINTY = 0.15  # as a fraction of the largest coefficient
#: Deviations whose RMS is under so many stated errors are explained by those errors.
_WITHIN_ERRORS = 2
#: Advice goes to the simplest change whose residual is within this factor of the best change's,
#: since more terms always fit noise a little better.
_NEARLY_BEST = 2
#: A residual below this fraction of the energies' standard deviation is as good as none.
_EXACT = 1e-3
#: Advice tries up to so many cosine shells. Smooth surfaces need no more.
_MOST_ADVISED_SHELLS = 6


class _Trial(NamedTuple):
    """Another way to read and fit a scan that leaves no doubt, with its residual in eV/Å²."""

    reading: Coordinates
    terms: Terms
    residual: float


def rms(values: Floats) -> float:
    """Return the root mean square of the values."""
    return float(np.sqrt(np.mean(values**2)))


def doubts(
    solution: Solution, terms: Terms, scan: Scan, reading: Coordinates, lattice_constant: float
) -> Iterator[str]:
    """Yield a sentence, with its remedy, for a large residual or uncertainty, or a low AA."""
    if _has_large_residual(solution, scan):
        share = rms(solution.residuals) / scan.energies.std()
        finding = f"The residual is {share:.0%} of the energies' variation."
        advice = _advice(terms, _more_terms(terms), scan, reading, lattice_constant)
        if advice:  # It mends the uncertainties too, so no other remedy is given for them.
            yield f"{finding} {advice}"
            return
        if reading.from_atoms:
            advice = "Check that all frames were computed with the same settings, and converged."
        else:
            advice = (
                "Neither another origin nor more shells mend that. Check the columns, the "
                "coordinates and the lattice constant, and that the energies are converged."
            )
        yield f"{finding} {advice}"
    elif _has_low_aa(solution, terms, lattice_constant):
        advice = _advice(terms, [], scan, reading, lattice_constant)
        yield f"It puts AA below AB in energy. {advice or 'Check the sign of the energies.'}"
    yield from _doubts_of_uncertainty(solution, terms)


def _has_large_residual(solution: Solution, scan: Scan) -> bool:
    """Return whether the residual is large beside the energies' variation and their errors."""
    if scan.errors is not None and rms(solution.residuals / scan.errors) < _WITHIN_ERRORS:
        return False
    return rms(solution.residuals) > _POOR_RESIDUAL * float(scan.energies.std())


def _has_low_aa(solution: Solution, terms: Terms, lattice_constant: float) -> bool:
    """Return whether a fit without sines puts AA below AB, which suggests a wrong origin."""
    adhesion = potential_of(*terms.shells(solution.coefficients), lattice_constant)
    return not terms.sines and bool(adhesion.highest_stacking.any())


def _doubts_of_uncertainty(solution: Solution, terms: Terms) -> Iterator[str]:
    """Yield a sentence if a coefficient's uncertainty is large, or if nothing measures it."""
    largest = abs(solution.coefficients).max()
    worst = int(solution.uncertainties.argmax())
    if np.isnan(solution.uncertainties).any():
        yield (
            "There are only as many different stackings as unknowns, so nothing tests the fit. "
            "Add shifts, give errors, or fit fewer shells."
        )
    elif solution.uncertainties[worst] > _POOR_UNCERTAINTY * largest:
        yield (
            f"{terms.names[worst]} is uncertain by {solution.uncertainties[worst]:.2g} eV/Å², and "
            f"the largest coefficient is only {largest:.2g} eV/Å². Add shifts, converge the "
            "energies better, or fit fewer shells."
        )


def doubts_of_repeats(rows: Scan, minima: Scan) -> Iterator[str]:
    """Yield a sentence if rows that repeat a shift and a spacing scatter widely.

    Repeats are averaged before the minimum over spacing, so no residual shows their scatter.
    """
    if rows.spacings is None or minima is rows:
        return
    points = point_labels(np.column_stack([rows.values, rows.spacings]))
    counts = np.bincount(points)
    repeated = counts[points] > 1
    if not repeated.any():
        return
    means = np.bincount(points, rows.energies) / counts
    scatter = (rows.energies - means[points])[repeated]
    within_errors = (
        rows.errors is not None and rms(scatter / rows.errors[repeated]) < _WITHIN_ERRORS
    )
    if rms(scatter) > _POOR_RESIDUAL * minima.energies.std() and not within_errors:
        yield (
            f"Rows that repeat a shift and a spacing scatter by {rms(scatter):.2g} eV/Å², and "
            "were averaged. If they come from different methods, fit each on its own."
        )


def doubts_of_model(bilayer: Bilayer, scan: Scan) -> Iterator[str]:
    """Yield a sentence for each way in which the fitted model is unlike a real bilayer."""
    if not scan.energies.any():
        yield "All the energies are equal. Check the column."
    # The elastic moduli are not fitted, so they tell nothing of the fit.
    if problem := implausibility(without_stiffness(bilayer)):
        yield f"In the result, {problem}"


def _more_terms(terms: Terms) -> list[Terms]:
    """Return the sets of terms with more sine or cosine shells that are worth a try."""
    counts = range(max(terms.cosines) + 1, _MOST_ADVISED_SHELLS + 1)
    cosines = [terms.cosines, *(tuple(range(1, count + 1)) for count in counts)]
    sines = [tuple(sorted({*terms.sines, *more})) for more in ((), (1,), (1, 3), (1, 2, 3))]
    wider = itertools.starmap(Terms, itertools.product(cosines, dict.fromkeys(sines)))
    return [other for other in wider if other != terms]


def _advice(
    terms: Terms, more_terms: list[Terms], scan: Scan, reading: Coordinates, constant: float
) -> str:
    """Return the simplest change of reading or terms that was tried and fits well, or no text."""
    others = list(reading.others())
    one_change = [(other, terms) for other in others] + [(reading, more) for more in more_terms]
    # Sine terms stand in for another origin, so only other axes are tried along with more terms.
    other_axes = [other for other in others if other.origin == reading.origin]
    trials = list(_good_trials(one_change, scan, constant))
    if not trials:
        trials = list(_good_trials(list(itertools.product(other_axes, more_terms)), scan, constant))
    if not trials:
        return ""
    least = min(trial.residual for trial in trials)
    good_enough = max(_NEARLY_BEST * least, _EXACT * float(scan.energies.std()))
    good = [trial for trial in trials if trial.residual <= good_enough]
    best = min(good, key=lambda trial: len(trial.terms.names))
    keywords, flags = zip(*_changes(reading, terms, best), strict=True)
    return f"It fits far better with {' and '.join(keywords)} ({' '.join(flags)}): was that meant?"


def _good_trials(
    choices: list[tuple[Coordinates, Terms]], scan: Scan, constant: float
) -> Iterator[_Trial]:
    """Yield those readings and terms whose fit would get no warning."""
    for reading, terms in choices:
        shifts = reading.shifts(scan.values, constant)
        try:
            solution = fit_shells(terms, constant, shifts, scan.energies, scan.errors)
        except InputError:
            continue
        is_poor = (
            solution.spare_points <= 0
            or _has_large_residual(solution, scan)
            or _has_low_aa(solution, terms, constant)
            or any(_doubts_of_uncertainty(solution, terms))
        )
        if not is_poor:
            yield _Trial(reading, terms, rms(solution.residuals))


def _changes(reading: Coordinates, terms: Terms, trial: _Trial) -> Iterator[tuple[str, str]]:
    """Yield each setting in which a trial differs, as a keyword and as a flag."""
    other = trial.reading
    if other.coordinates != reading.coordinates:
        yield f"coordinates = {other.coordinates!r}", f"--coordinates {other.coordinates}"
    if other.origin != reading.origin:
        yield f"origin = {other.origin!r}", f"--origin {other.origin}"
    if other.axis_deg != reading.axis_deg:
        yield f"axis_deg = {other.axis_deg:g}", f"--axis {other.axis_deg:g}"
    if trial.terms.cosines != terms.cosines:
        count = len(trial.terms.cosines)
        yield f"shells = {count}", f"--shells {count}"
    sines = trial.terms.sines
    if sines != terms.sines and sines[-1] == len(sines):
        yield f"sine_shells = {len(sines)}", f"--sine-shells {len(sines)}"
    elif sines != terms.sines:
        yield f"sine_shells = {list(sines)}", f"--sine-shells {','.join(map(str, sines))}"
