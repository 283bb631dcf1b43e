"""Reasons to distrust a fit."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np

from ..errors import InputError
from ..numerics.arrays import Floats
from .coordinates import Coordinates
from .least_squares import Solution, Terms, fit_shells
from .scan_groups import point_labels
from .spacing import Scan

_POOR_RESIDUAL = 0.1  # of the energies' standard deviation
_POOR_UNCERTAINTY = 0.15  # of the largest coefficient


def rms(values: Floats) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(values**2)))


def doubts(
    solution: Solution, terms: Terms, scan: Scan, reading: Coordinates, lattice_constant: float
) -> Iterator[str]:
    """A sentence for each reason, with its remedy."""
    residual, variation = rms(solution.residuals), float(scan.energies.std())
    within_errors = scan.errors is not None and rms(solution.residuals / scan.errors) < 2
    if residual > _POOR_RESIDUAL * variation and not within_errors:
        remedy = _better_reading(terms, scan, reading, lattice_constant, residual) or (
            "Check the columns, the coordinates, the origin and the lattice constant, "
            "or fit more shells or sine shells."
        )
        yield f"The residual is {residual / variation:.0%} of the energies' variation. {remedy}"
    largest, worst = abs(solution.coefficients).max(), int(solution.uncertainties.argmax())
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
    """Repeats are averaged before the minimum over spacing, so no residual shows their scatter."""
    if rows.spacings is None or minima is rows:
        return
    points = point_labels(np.column_stack([rows.values, rows.spacings]))
    counts = np.bincount(points)
    repeated = counts[points] > 1
    if not repeated.any():
        return
    scatter = (rows.energies - (np.bincount(points, rows.energies) / counts)[points])[repeated]
    within_errors = rows.errors is not None and rms(scatter / rows.errors[repeated]) < 2
    if rms(scatter) > _POOR_RESIDUAL * minima.energies.std() and not within_errors:
        yield (
            f"Rows that repeat a shift and a spacing scatter by {rms(scatter):.2g} eV/Å², and "
            "were averaged. If they come from different methods, fit each on its own."
        )


def _better_reading(
    terms: Terms, scan: Scan, reading: Coordinates, lattice_constant: float, residual: float
) -> str:
    """A hint at other axes or another origin, if the scan fits far better with them."""
    best, bar = None, residual / 4
    for other in reading.others():
        shifts = other.shifts(scan.values, lattice_constant)
        try:
            solution = fit_shells(terms, lattice_constant, shifts, scan.energies, scan.errors)
        except InputError:
            continue
        if solution.spare_points > 0 and rms(solution.residuals) < bar:
            best, bar = other, rms(solution.residuals) * (1 - 1e-6)
    if best is None:
        return ""
    ours = attrs.asdict(reading)
    changes = [f"{k} = {v!r}" for k, v in attrs.asdict(best).items() if v != ours[k]]
    return f"It fits far better with {' and '.join(changes)}: was that meant?"
