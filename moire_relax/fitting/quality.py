"""Reasons to distrust a fit."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np

from ..errors import InputError
from ..models.bilayer import Bilayer, potential, without_stiffness
from ..models.plausibility import implausibility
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


def rms(values: Floats) -> float:
    """Return the root mean square of the values."""
    return float(np.sqrt(np.mean(values**2)))


def doubts(
    solution: Solution, terms: Terms, scan: Scan, reading: Coordinates, lattice_constant: float
) -> Iterator[str]:
    """Yield a sentence, with its remedy, for a large residual and for a large uncertainty."""
    residual = rms(solution.residuals)
    variation = float(scan.energies.std())
    within_errors = (
        scan.errors is not None and rms(solution.residuals / scan.errors) < _WITHIN_ERRORS
    )
    if residual > _POOR_RESIDUAL * variation and not within_errors:
        remedy = _better_reading(terms, scan, reading, lattice_constant, residual) or (
            "Check the columns, the coordinates, the origin and the lattice constant, "
            "or fit more shells or sine shells."
        )
        yield f"The residual is {residual / variation:.0%} of the energies' variation. {remedy}"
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


def doubts_of_model(bilayer: Bilayer, scan: Scan, reading: Coordinates) -> Iterator[str]:
    """Yield a sentence for each way in which the fitted model is unlike a real bilayer."""
    if not scan.energies.any():
        yield "All the energies are equal. Check the column."
    if not bilayer.sine_shells and potential(bilayer).highest_stacking.any():
        yield (
            "It puts AA below AB in energy. If the shifts are measured from another stacking than "
            f"{reading.origin}, say which with origin (--origin)."
        )
    # The elastic moduli are not fitted, so they tell nothing of the fit.
    if problem := implausibility(without_stiffness(bilayer)):
        yield f"In the result, {problem}"


def _better_reading(
    terms: Terms, scan: Scan, reading: Coordinates, lattice_constant: float, residual: float
) -> str:
    """Return a hint at other axes or another origin that fit far better, or no text."""
    best = None
    to_beat = residual / 4
    for other in reading.others():
        shifts = other.shifts(scan.values, lattice_constant)
        try:
            solution = fit_shells(terms, lattice_constant, shifts, scan.energies, scan.errors)
        except InputError:
            continue
        if solution.spare_points > 0 and rms(solution.residuals) < to_beat:
            best = other
            to_beat = rms(solution.residuals) * (1 - 1e-6)
    if best is None:
        return ""
    current = attrs.asdict(reading)
    changes = [
        f"{key} = {value!r}" for key, value in attrs.asdict(best).items() if value != current[key]
    ]
    return f"It fits far better with {' and '.join(changes)}: was that meant?"
