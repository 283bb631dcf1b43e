"""The Fermi contours at one filling, with their areas and their cyclotron masses.

With D the area in k that a contour sweeps for each unit of energy, its mass is ħ² D / 2π.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.constants import angstrom, e, hbar, m_e

from ..bands.bloch import numbers_of
from ..bands.levels import Levels, checked_filling
from ..errors import warn_accuracy
from ..geometry import zone
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats
from .breakdown import breakdown_field, warn_of_breakdown
from .orbits import Orbit, fermi_orbits
from .sea import WORST_ERROR, FermiSea, bands_at, checked_mesh, finer_mesh_advice, summed_changes

#: The mass in electron masses for a D of 1/(eV Å²).
_MASS_UNIT = hbar**2 / (2 * math.pi * m_e * e * angstrom**2)


class FermiContour(NamedTuple):
    """One Fermi contour of the valley +1, which is followed with the lower energies on its left.

    Attributes:
        band: The band's number, where 1 is the first above neutrality and -1 the first below.
        k: The unwrapped wave vectors in fractions of (g1, g2), of shape (points, 2). The last is
            the first plus ``winding``.
        winding: The two whole numbers of (g1, g2) by which one period advances.
        is_open: Whether the winding is not zero.
        area: The enclosed area in Å⁻², which is positive for electrons, negative for holes, and
            NaN for an open contour.
        mass: The cyclotron mass in electron masses, which is positive for holes too. For an open
            contour, it gives the time of one period.
    """

    band: int
    k: Floats
    winding: tuple[int, int]
    is_open: bool
    area: float
    mass: float


def fermi_contours(
    model: Levels, filling: float, mesh: int, progress: ProgressCallback | None
) -> list[FermiContour]:
    """Return the contours of the valley +1 at a filling, by band, winding and area."""
    filling = checked_filling(filling, model.RULES)
    side = checked_mesh(mesh)
    sea = FermiSea(model, side, bands_at(model, [filling]), progress)
    filled = sea.filled_to(filling)
    by_grade = fermi_orbits(sea, filled)
    orbits = by_grade[0]
    sea.stage()(1, 1)
    breakdown = breakdown_field(orbits, sea.mesh.couplings.valley)
    warn_of_breakdown(np.array([filling]), np.array([breakdown]), 0)
    if filled.indices:
        _check_masses(by_grade, filling, side)
    contours = [_contour(orbit, model.layout.reciprocal_vectors) for orbit in orbits]
    return sorted(contours, key=lambda each: (each.band, each.winding, np.nan_to_num(each.area)))


def _contour(orbit: Orbit, reciprocal: Floats) -> FermiContour:
    """Return an orbit as users see it, moved so that its middle lies in the first zone."""
    k = orbit.k @ np.linalg.inv(reciprocal)
    middle = (k.min(axis=0) + k.max(axis=0)) / 2
    k += np.rint(zone.shortest_image(middle, reciprocal) - middle)
    k[-1] = k[0] + orbit.winding
    (band,) = numbers_of(range(orbit.band_index, orbit.band_index + 1))
    winding = tuple(orbit.winding.tolist())
    return FermiContour(band, k, winding, orbit.is_open, orbit.area, _MASS_UNIT * orbit.period)


def _check_masses(by_grade: list[list[Orbit]], filling: float, side: int) -> None:
    """Warn if the coarser grades give other contours than the fine one, or other masses."""
    kinds = {tuple(sorted(orbit.is_open for orbit in orbits)) for orbits in by_grade}
    if len(kinds) > 1 or not by_grade[0]:
        doubt = "may miss contours, or join them wrongly,"
    else:
        periods = np.sort([[orbit.period for orbit in orbits] for orbits in by_grade])
        error = (summed_changes(periods) / periods[0]).max()
        if error <= WORST_ERROR:
            return
        doubt = f"may leave an error of {100 * error:.0f} % in a contour's mass"
    warn_accuracy(
        f"The mesh of {side} points a side {doubt} at the filling {filling:zg}. "
        f"{finer_mesh_advice(side)}"
    )
