"""The pins of a measurement: from its sites, and from walls that were traced on its picture.

A site is pinned at its stacking plus its integer steps from the origin. A wall is a line on which
G_a·(U - U_AA) = 2πn, for one of the three first reciprocal vectors G_a and an integer n. The points
of a trace are pinned at that one component of U.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.spatial
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..geometry import lattice
from ..measuring.displacement import DisplacementMeasurement
from ..measuring.image import ImageMeasurement
from ..measuring.indexing import indexed
from ..measuring.mean_cell import MeanCell
from ..measuring.measurement import Measurement
from ..measuring.sites import places_text
from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Floats, Integers
from ..result.stackings import named_shifts
from .outline import Outline, frozen_places, hull

#: In periods, RMS. A trace this far from the nearest wall is halfway to being between two.
_OFF_A_WALL = 0.25
#: A trace's distance from its wall must be below this fraction of its distance from the nearest
#: wall of the next best family.
_CLEARLY_NEARER = 0.7
#: Sites whose spread across a line is below this fraction of their spread along it make no
#: triangle.
_ON_A_LINE = 0.05
#: In periods from the nearest site. An image gives no site within a period of its border, so a
#: point in its corner can lie this far from one.
_FARTHEST_TRACE = 3.0
#: In those periods. At this distance, an error of 1 % in the mean lattice shifts a trace by one
#: wall.
_REFUSED_TRACE = 100.0
#: How the warning begins that an image's sites may be the middles of domains.
DOUBTED_SITES = "The image's spots are pinned as AA"


class PinnedPoints(NamedTuple):
    """The first three arguments of Pins."""

    points: Floats
    stackings: Floats
    families: Integers


def pinned(
    measurement: Any, stacking: str, walls: Sequence[ArrayLike] | Mapping[str, ArrayLike]
) -> tuple[Outline, tuple[float, ...], PinnedPoints]:
    """Return the outline, the offset and the pinned points of a measurement and its walls."""
    any_kind: type = Measurement
    checks.instance(measurement, "measurement", any_kind, "what measure_image returns")
    bilayer = Bilayer.from_model(measurement.model)
    stacking = checks.choice(stacking, "stacking", lattice.STACKINGS)
    if isinstance(measurement, DisplacementMeasurement):
        _check_stacking_of_map(measurement, stacking)
    (shift,) = named_shifts(bilayer, (stacking,))
    found, step_to_node = _places_to_pin(measurement, bilayer, stacking)
    places, steps = _indexed(measurement, found, step_to_node)
    sites = PinnedPoints(places, steps + shift, np.zeros(len(places), np.int64))

    groups = [sites]
    labelled = walls.items() if isinstance(walls, Mapping) else enumerate(walls)
    for label, wall in labelled:
        groups.append(_pinned_wall(measurement, bilayer, sites, wall, label))
    pins = PinnedPoints(
        points=np.concatenate([group.points for group in groups]),
        stackings=np.concatenate([group.stackings for group in groups]),
        families=np.concatenate([group.families for group in groups]),
    )

    # The outline is the pins' hull, widened by half a period.
    half_period = math.sqrt(2 / lattice.SQRT3 * measurement.geometry.area) / 2
    corners = hull(pins.points).vertices[:, None] + Outline.regular(6, half_period).vertices
    offset = shift - step_to_node
    return hull(corners.reshape(-1, 2)), tuple(offset.tolist()), pins


def domain_at_sites(cell: MeanCell, bilayer: Bilayer) -> str | None:
    """Return the stacking of the domains that an image's spots may be, or None if they are nodes.

    Where AB and BA differ in energy, the lower one grows into hexagons. Each cell then has one such
    domain and one AA site, and their widths tell them apart. A spot that is neither narrow nor
    broad is taken for the stacking whose energy stands out from the two others.
    """
    adhesion = potential(bilayer)
    if adhesion.is_even or cell.shows_triangles or cell.sites_are_narrow or cell.step_to_node.any():
        return None
    atomic = lattice.lattice_vectors(bilayer.lattice_constant)
    aa, ab, ba = adhesion.value(named_shifts(bilayer, ("AA", "AB", "BA")) @ atomic)
    domain_stands_out = abs(ab - ba) > aa - max(ab, ba)
    if not (cell.sites_are_broad or domain_stands_out):
        return None
    return "AB" if ab < ba else "BA"


def _places_to_pin(measurement: Any, bilayer: Bilayer, stacking: str) -> tuple[Floats, Floats]:
    """Return the places to pin in the picture's axes, and their step from the mean lattice's sites.

    The step is in units of L1 and L2. An image's spots are checked before they are pinned as AA.
    """
    if stacking != "AA" or not isinstance(measurement, ImageMeasurement):
        return measurement.sites, np.zeros(2)
    cell = MeanCell(measurement)
    domain = domain_at_sites(cell, bilayer)
    if domain:
        warn_accuracy(
            f"{DOUBTED_SITES}, but they are not narrow, as AA sites become. In "
            f"{bilayer.name or 'this model'}, the broad spot of each cell is the {domain} domain. "
            f'If these are domains, give stacking="{domain}" (--stacking {domain}).'
        )
    return cell.nodes(), cell.step_to_node


def _pinned_wall(
    measurement: Any, bilayer: Bilayer, sites: PinnedPoints, wall: ArrayLike, label: object
) -> PinnedPoints:
    """Return the pins along one wall, which was traced in the picture's axes."""
    adhesion = potential(bilayer)
    if not adhesion.is_even:
        raise UnsupportedProblemError(
            f"The walls of {bilayer.name or 'this model'} do not run from one AA site to the "
            "next, so a trace does not tell its stacking. Leave out the walls, or give Pins."
        )
    trace = measurement.to_crystal(measurement.from_scan(frozen_places(wall, f"walls[{label}]")))
    neighbours: Any = scipy.spatial.KDTree(sites.points).query(trace, [1, 2, 3])
    distances, nearest = neighbours
    _check_distance(distances[:, 0] / max(measurement.lengths), label)

    # The three nearest sites tell how far the pattern has strayed from the mean lattice.
    to_fractions = np.linalg.inv(measurement.geometry.lattice_vectors)
    strayed = sites.stackings - sites.points @ to_fractions
    aa = adhesion.highest_stacking
    family, level = _wall(trace @ to_fractions + strayed[nearest].mean(axis=1) - aa, label)
    normal = lattice.INNER_SHELLS[0][family]
    on_wall = aa + level * normal / (normal @ normal)
    return PinnedPoints(trace, np.tile(on_wall, (len(trace), 1)), np.full(len(trace), family + 1))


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


def _indexed(measurement: Any, given: Floats, step_to_node: Floats) -> tuple[Floats, Floats]:
    """Return the given sites in the crystal's axes, and their integer steps.

    Those count from the point that lies ``step_to_node`` from the origin, in units of L1 and L2.
    Only the mean lattice is rounded, since a site may stray from it by periods.
    """
    if len(given) < 3 or np.linalg.matrix_rank(given - given[0], rtol=_ON_A_LINE) < 2:
        raise InputError(
            f"The measurement has {len(given)} site(s), which make no triangle; an image may give "
            "none within a period of its border. List the sites in a file, and measure that with "
            "measure_sites (--sites)."
        )
    indexing = indexed(given)
    cores = indexing.dislocations
    if len(cores):
        raise UnsupportedProblemError(
            f"The lattice has {len(cores)} dislocation(s), at {places_text(cores)}. No "
            "smooth field has these sites. Take a region without one (--crop, for an image)."
        )
    left_out = np.delete(given, indexing.rows, axis=0)
    if len(left_out):
        warn_accuracy(
            f"{len(left_out)} site(s) off the lattice are not pinned, at {places_text(left_out)}."
        )
    sites = measurement.to_crystal(given[indexing.rows])
    rigid = sites @ np.linalg.inv(measurement.geometry.lattice_vectors)
    change = np.linalg.lstsq(indexing.indices - indexing.indices.mean(axis=0), rigid)[0]
    to_measured_basis = np.rint(change).astype(np.int64)
    if lattice.cell_count(to_measured_basis) != 1:
        raise InputError(
            "The sites do not have the measurement's lattice. Check them (measure --save-sites), "
            "and measure the corrected list."
        )
    middle = np.linalg.norm(sites, axis=1).argmin()
    from_middle = (indexing.indices - indexing.indices[middle]) @ to_measured_basis
    return sites, from_middle + np.rint(rigid[middle] - step_to_node)


def _wall(stackings: Floats, number: object) -> tuple[int, int]:
    """Return the family a, from 0, and the n of the line G_a·U = 2πn that a trace follows."""
    levels = stackings @ lattice.INNER_SHELLS[0].T
    if len(levels) >= 2:
        nearest = np.rint(levels.mean(axis=0))
        misses = np.sqrt(((levels - nearest) ** 2).mean(axis=0))
        best, second = np.argsort(misses)[:2]
        if misses[best] < min(_OFF_A_WALL, _CLEARLY_NEARER * misses[second]):
            return int(best), int(nearest[best])
    raise InputError(
        f"Wall {number} follows no one line of AA sites. Give two or more points "
        "along each wall, in the picture's axes, and start a new wall wherever a trace turns."
    )
