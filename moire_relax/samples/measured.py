"""From a measurement's sites, and from walls that were traced on its picture, to pins."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.spatial
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..geometry import lattice
from ..measuring.displacement import DisplacementMeasurement
from ..measuring.indexing import indexed
from ..measuring.measurement import Measurement
from ..measuring.sites import places_text
from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Floats, Integers
from ..result.stackings import named_shifts
from .outline import Outline, frozen_places, hull

_OFF_A_WALL = 0.25  # periods, RMS
#: In periods from the nearest site. An image gives no site within a period of its border, so a
#: point in its corner can lie this far from one.
_FARTHEST_TRACE = 3.0
#: In those periods. At this distance, an error of 1 % in the mean lattice is a whole wall.
_REFUSED_TRACE = 100.0


def pinned(
    measurement: Any, stacking: str, walls: Sequence[ArrayLike] | Mapping[str, ArrayLike]
) -> tuple[Outline, tuple[float, ...], tuple[Floats, Floats, Integers]]:
    """The outline, the offset, and the pins' points, stackings and families."""
    any_kind: type = Measurement
    checks.instance(measurement, "measurement", any_kind, "what measure_image returns")
    bilayer, geometry = Bilayer.from_model(measurement.model), measurement.geometry
    stacking = checks.choice(stacking, "stacking", lattice.STACKINGS)
    if isinstance(measurement, DisplacementMeasurement):
        _check_stacking_of_map(measurement, stacking)
    (shift,) = named_shifts(bilayer, (stacking,))
    sites, steps = _indexed(measurement)
    points, stackings, families = [sites], [steps + shift], [np.zeros(len(sites), np.int64)]
    # The sites nearby tell how far the pattern has strayed from the mean lattice.
    inverse = np.linalg.inv(geometry.lattice_vectors)
    strayed, tree = stackings[0] - sites @ inverse, scipy.spatial.KDTree(sites)
    for number, wall in walls.items() if isinstance(walls, Mapping) else enumerate(walls):
        if not potential(bilayer).is_even:
            raise UnsupportedProblemError(
                f"The walls of {bilayer.name or 'this model'} do not run from one AA site to the "
                "next, so a trace does not tell its stacking. Leave out the walls, or give Pins."
            )
        trace = measurement.to_crystal(frozen_places(wall, f"walls[{number}]"))
        neighbours: Any = tree.query(trace, [1, 2, 3])
        distances, nearest = neighbours
        _check_distance(distances[:, 0] / max(measurement.lengths), number)
        aa = potential(bilayer).highest_stacking
        family, level = _wall(trace @ inverse + strayed[nearest].mean(axis=1) - aa, number)
        vector = lattice.INNER_SHELLS[0][family]
        points.append(trace)
        stackings.append(np.tile(aa + level * vector / (vector @ vector), (len(trace), 1)))
        families.append(np.full(len(trace), family + 1))
    half = math.sqrt(2 / lattice.SQRT3 * geometry.area) / 2
    places = np.concatenate(points)
    corners = hull(places).vertices[:, None] + Outline.regular(6, half).vertices
    pins = places, np.concatenate(stackings), np.concatenate(families)
    return hull(corners.reshape(-1, 2)), tuple(shift.tolist()), pins


def _check_stacking_of_map(measurement: DisplacementMeasurement, stacking: str) -> None:
    """Refuse a stacking that a map contradicts, and warn if the map cannot confirm it."""
    is_zero_known = math.isfinite(measurement.zeta[0])
    if not is_zero_known:
        warn_accuracy(
            f"The map's zero is not known, so the places where U = 0 are pinned as {stacking}, "
            "which they need not be. Name the stacking at U = 0 with zero (--zero)."
        )
    elif stacking != "AA":
        raise InputError(
            f"The sites of a displacement map are its AA sites, and cannot be pinned as "
            f"{stacking}. Leave out stacking (--stacking). If U = 0 is {stacking} in this map, "
            f'give zero="{stacking}" (--zero {stacking}) in its place.'
        )


def _check_distance(periods: Floats, number: object) -> None:
    """Warn of a wall whose points lie many ``periods`` from the sites, or refuse it."""
    farthest = periods.max(initial=0)
    problem = f"Wall {number} runs {farthest:.3g} periods from the nearest site"
    remedy = "Check that it has the unit and the origin of the picture, or leave it out."
    if farthest > _REFUSED_TRACE:
        raise InputError(f"{problem}. {remedy}")
    if farthest > _FARTHEST_TRACE:
        warn_accuracy(
            f"{problem}, so which wall it is can only be guessed, and the region grows to hold "
            f"it. {remedy}"
        )


def _indexed(measurement: Any) -> tuple[Floats, Floats]:
    """The sites in the crystal's axes, and their whole steps from the origin.

    Only the mean lattice is rounded, since a site may stray from it by periods.
    """
    given = measurement.sites
    if len(given) < 3 or np.linalg.matrix_rank(given - given[0], rtol=0.05) < 2:
        raise InputError(
            f"The measurement has {len(given)} site(s), which make no triangle; an image gives "
            "none within a period of its border. List the sites in a file, and measure that with "
            "measure_sites (--sites)."
        )
    found = indexed(given)
    if len(cores := found.dislocations):
        raise UnsupportedProblemError(
            f"The lattice has {len(cores)} dislocation(s), at {places_text(cores)}. No "
            "smooth field has these sites. Take a region without one (--crop, for an image)."
        )
    if len(left_out := np.delete(given, found.rows, axis=0)):
        warn_accuracy(
            f"{len(left_out)} site(s) off the lattice are not pinned, at {places_text(left_out)}."
        )
    sites = measurement.to_crystal(given[found.rows])
    rigid = sites @ np.linalg.inv(measurement.geometry.lattice_vectors)
    change = np.linalg.lstsq(found.indices - found.indices.mean(axis=0), rigid)[0]
    if lattice.cell_count(whole := np.rint(change).astype(np.int64)) != 1:
        raise InputError(
            "The sites do not have the measurement's lattice. Check them (measure --save-sites), "
            "and measure the corrected list."
        )
    middle = np.linalg.norm(sites, axis=1).argmin()
    return sites, (found.indices - found.indices[middle]) @ whole + np.rint(rigid[middle])


def _wall(stackings: Floats, number: object) -> tuple[int, int]:
    """The a, from 0, and the n of the line G_a·U = 2πn that a trace follows."""
    levels = stackings @ lattice.INNER_SHELLS[0].T
    if len(levels) >= 2:
        nearest = np.rint(levels.mean(axis=0))
        misses = np.sqrt(((levels - nearest) ** 2).mean(axis=0))
        best, second = np.argsort(misses)[:2]
        if misses[best] < min(_OFF_A_WALL, 0.7 * misses[second]):
            return int(best), int(nearest[best])
    raise InputError(
        f"Wall {number} follows no one line of AA sites. Give two or more points "
        "along each wall, in the picture's axes, and start a new wall wherever a trace turns."
    )
