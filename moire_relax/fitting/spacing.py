"""The interlayer spacing in a scan: the minimum over it, and the heights that follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..models.bilayer import Bilayer
from ..models.plausibility import is_plausible_spacing
from ..numerics.arrays import Floats
from ..result.observables import corrugation_shapes
from .scan_groups import point_labels

_SAME_SPACING = 5e-3  # Å: two relaxations of one stacking agree to about this
_AT_STACKING = 0.998  # a stacking's weight in the height, within about 0.03 Å of it
#: The weight of AA's height must vary by this much over a scan, or the fit extrapolates too far.
_MIN_SPREAD = 0.22


class Scan(NamedTuple):
    """Rows of shifts as given, in a file's own units until the fit makes them eV/Å² and Å."""

    #: The shifts in the scan's own coordinates, of shape (rows, 1 or 2).
    values: Floats
    energies: Floats
    spacings: Floats | None
    errors: Floats | None
    #: Which column was taken for what, in words.
    description: str = ""


def at_best_spacing(scan: Scan) -> Scan:
    """Return one row for each shift, at its energy's minimum, if several spacings are tried."""
    if scan.spacings is None:
        return scan
    groups = point_labels(scan.values)
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    if all(np.ptp(scan.spacings[rows]) < _SAME_SPACING for rows in members):
        return scan
    errors = np.zeros_like(scan.energies) if scan.errors is None else scan.errors
    minima = np.array(
        [
            _minimum(scan.values[rows[0]], scan.spacings[rows], scan.energies[rows], errors[rows])
            for rows in members
        ]
    )
    values = scan.values[[rows[0] for rows in members]]
    energies, spacings, errors = minima.T
    return Scan(values, energies, spacings, None if scan.errors is None else errors)


def _minimum(
    shift: Floats, spacings: Floats, energies: Floats, errors: Floats
) -> tuple[float, float, float]:
    """Return the energy, spacing and error at the vertex of a parabola through the lowest points.

    A curve through all the points would need a form for the binding energy, and would bias the
    minimum wherever that form is wrong.
    """
    tried, which, repeats = np.unique(spacings, return_inverse=True, return_counts=True)
    means = np.bincount(which, energies) / repeats
    variances = np.bincount(which, errors**2) / repeats**2
    best = int(means.argmin())
    if not 0 < best < len(tried) - 1:
        raise InputError(
            f"At the shift {', '.join(f'{x:g}' for x in shift)}, the lowest energy is at the "
            f"spacing {tried[best]:g} Å, which is an end of the {len(tried)} tried, so the "
            "minimum is not bracketed. Add spacings on both sides of it, or leave that shift out."
        )
    near = slice(best - 1, best + 2)
    to_coefficients = np.linalg.inv(np.vander(tried[near] - tried[best], 3))
    curvature, slope, _ = to_coefficients @ (means[near] - means[best])
    offset = -slope / (2 * curvature)
    weights = np.array([offset**2, offset, 1]) @ to_coefficients
    error = np.sqrt(weights**2 @ variances[near])
    return float(weights @ means[near]), float(tried[best] + offset), float(error)


def heights(
    bilayer: Bilayer, shifts: Floats, spacings: Floats
) -> tuple[float, float, float | None] | str:
    """Return the spacings in Å at AA, AB and BA, or the reason why the scan does not give them.

    Each is read off where the scan has that stacking, and else fitted by the corrugation's form.
    The spacing at BA is None, which means equal to that at AB, if neither the sine shells nor the
    scan's spacings tell the two stackings apart.
    """
    if not all(map(is_plausible_spacing, (spacings.min(), spacings.max()))):
        span = f"{spacings.min():.3g} to {spacings.max():.3g} Å"
        return f"spacings of {span} are no distances between layers; check their unit"
    if np.ptp(spacings) < 1e-9:
        return f"every spacing is {spacings[0]:g} Å, so the scan was not relaxed"
    shapes = corrugation_shapes(bilayer, shifts)
    at_ab, at_ba = (spacings[shapes[:, i] > _AT_STACKING] for i in (1, 2))
    differ = at_ab.size and at_ba.size and abs(at_ab.mean() - at_ba.mean()) > _SAME_SPACING
    at_stacking = shapes > _AT_STACKING
    if not (differ or bilayer.sine_shells):
        shapes = np.column_stack([shapes[:, 0], shapes[:, 1:].sum(axis=1)])
        at_stacking = np.column_stack([at_stacking[:, 0], at_stacking[:, 1:].any(axis=1)])
    fitted, _, rank, _ = np.linalg.lstsq(shapes, spacings, rcond=1e-3)
    if np.ptp(shapes[:, 0]) < _MIN_SPREAD or rank < len(fitted):
        return "the shifts are too alike to show how the spacing varies"
    aa, ab, *ba = (
        float(spacings[rows].mean() if rows.any() else value)
        for rows, value in zip(at_stacking.T, fitted, strict=True)
    )
    if not all(map(is_plausible_spacing, (aa, ab, *ba))):
        return "the spacings do not follow the stacking; add shifts at AA, AB and BA"
    return aa, ab, next(iter(ba), None)
