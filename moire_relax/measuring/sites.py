"""Twist and strain from the positions of AA sites.

``indexing`` gives each site r its integer indices (n1, n2), and L1 and L2 are then the
least-squares solution of r = r0 + n1 L1 + n2 L2.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import attrs
import numpy as np
import scipy.spatial
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, UnsupportedProblemError, collecting_warnings, warn_accuracy
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..models.base import RelaxationModel
from ..numerics.arrays import Floats, Integers, Vector, pack
from .calibration import Calibration
from .image import scanner_of
from .indexing import Indexed, indexed
from .measurement import GRAPHENE, LocalMaps, Measurement, with_scanner
from .picture import LONGEST, SHORTEST
from .point_file import read_sites as read_sites, read_traces as read_traces
from .reading import Reading

#: This limit bounds the time and the memory of the triangulation.
MAX_SITES = 1_000_000
#: Two sites within this fraction of the usual distance between neighbours are one site, given
#: twice.
_SAME_PLACE = 0.02
#: If more than this fraction of the sites is left out, they may be a region of their own.
_MAX_LEFT_OUT = 0.1
#: A message lists at most this many positions.
_PLACES_LISTED = 5
#: Below this twist in degrees, a strain that samples do have can make other sites than the nearest
#: the moiré's own neighbours. That takes a strain about as large as the twist in radians.
_SMALL_TWIST_DEG = 0.5
#: Another reading is named if it needs less strain than this. Few samples have more.
_LIKELY_STRAIN = 0.01
#: The three triangles that share two sides with that of L1 and L2, in units of those.
_OTHER_TRIANGLES = np.array([[[1, 0], [0, -1]], [[1, 0], [-1, 1]], [[1, -1], [0, 1]]])
_NONE = np.empty((0, 2))
_NONE.flags.writeable = False


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class SitesMeasurement(Measurement):
    """The lattice, twist and strain of some AA sites, as ``measure_sites`` returns them.

    It has all the members of ``Measurement``.

    Attributes:
        points: The sites that were given, after any calibration, in Å and of shape (sites, 2).
        triangles: The three rows in ``points`` of each triangle that was kept.
        left_out: The sites that fit no point of the lattice, as rows in Å.
        dislocations: The cores of dislocations, as rows in Å.
    """

    points: Floats
    triangles: Integers
    left_out: Floats = _NONE
    dislocations: Floats = _NONE

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"left_out": _NONE, "dislocations": _NONE} | state)

    @property
    def sites(self) -> Floats:
        """The sites that were fitted, as rows in Å."""
        return self.points[~np.isin(pack(self.points), pack(self.left_out))]

    def local_maps(self) -> LocalMaps:
        """Return the twist and the strain of each triangle, at its centre."""
        corners = self.points[self.triangles]
        vectors = corners[:, 1:] - corners[:, :1]
        mirrored = np.linalg.det(vectors) * np.linalg.det(self.lattice_vectors) < 0
        vectors = np.where(mirrored[:, None, None], vectors[:, ::-1], vectors)
        return self._local(
            corners.mean(axis=1), vectors, np.full(len(corners), True), "each triangle"
        )


def measure_sites(
    points: ArrayLike,
    *,
    model: RelaxationModel = GRAPHENE,
    poisson_ratio: float = GRAPHENE_POISSON_RATIO,
    strain_dominated: bool | None = None,
    compressed: bool | None = None,
    calibration: Any = None,
    calibration_width: float | None = None,
) -> SitesMeasurement:
    """Find the mean lattice of some AA sites, and the twist and strain of each triangle.

    Each site gets its two lattice indices, and those are fitted, so that missing and false sites
    do no harm. A dislocation gets a warning with its position.

    Args:
        points: Of shape (sites, 2), in Å.
        model: Gives the lattice constant and the mismatch.
        poisson_ratio: The Poisson ratio of the uniaxial strain.
        strain_dominated: True if the strain outweighs the twist. It chooses between the readings of
            a very thin triangle.
        compressed: True reads the strain as negative, and False as positive.
        calibration: Undoes the scanner's distortion, in every length of the result. It is the file
            of an atomic scan from the same scanner; the measured over the true length along x and
            y and the skew in degrees, as (1.03, 0.98, 2); or another measurement's ``calibration``.
        calibration_width: The width in Å of that atomic scan, if its file has no scale.

    Returns:
        The geometry with its uncertainty, and the local maps.

    Raises:
        InputError: The sites make no triangular lattice, or the calibration shows no atoms.
    """
    reading = Reading(model, poisson_ratio, strain_dominated, compressed)
    given = _checked(points)
    distortion = _distortion(calibration, calibration_width, model)
    if distortion is not None:
        given = given @ distortion.matrix
    indexing = indexed(given)
    sites = given[indexing.rows]
    estimator = _estimator(indexing, np.full(len(sites), True))
    assert estimator is not None
    mean_sides = estimator @ sites
    # The reading names the sides L1 and L2, and this integer matrix brings a fit to that basis.
    vectors, geometry = reading.labelled(mean_sides)
    change = np.rint(vectors @ np.linalg.inv(mean_sides))

    # The sides show the sites' own errors, with little of what is uneven in the sample.
    misses = np.diff(sites[indexing.pairs], axis=1)[:, 0] - indexing.steps @ mean_sides
    freedom = len(misses) - 3
    site_covariance = misses.T @ misses / (2 * freedom if freedom else np.nan)
    covariance = np.kron(change @ estimator @ estimator.T @ change.T, site_covariance)

    if abs(geometry.twist_deg) < _SMALL_TWIST_DEG:
        _warn_of_other_readings(reading, vectors)
    left_out = np.delete(given, indexing.rows, axis=0)
    measurement = SitesMeasurement(
        geometry=geometry,
        lattice_vectors=vectors,
        origin=sites[np.linalg.norm(sites - sites.mean(axis=0), axis=1).argmin()],
        notes=_notes(indexing, left_out),
        reading=reading,
        covariance=covariance.astype(float),
        halves=_halves(indexing, sites, change),
        points=given,
        triangles=indexing.rows[indexing.triangles],
        left_out=left_out,
        dislocations=indexing.dislocations,
    )
    return with_scanner(measurement, distortion)


def _distortion(
    calibration: Any, width: float | None, model: RelaxationModel
) -> Calibration | None:
    """Return the distortion that a user's ``calibration`` stands for, or None without one."""
    scanner = scanner_of(calibration, width, model)
    if scanner is None:
        return None
    if scanner.calibration is None:
        raise InputError(
            "A list of sites has no atoms to calibrate itself by. Give an atomic scan or the "
            "scanner's factors as calibration (--calibration)."
        )
    return scanner.calibration


def _warn_of_other_readings(reading: Reading, vectors: Floats) -> None:
    """Warn of each twist and likely strain whose moiré has the same sites as L1 and L2."""
    others = []
    for triangle in _OTHER_TRIANGLES:
        with suppress(InputError), collecting_warnings():
            others.append(reading.geometry(triangle @ vectors))
    others.sort(key=lambda other: abs(other.strain.eps1))
    readings = [
        f"{other.twist_deg:.3g}° with a strain of {other.strain.eps1:.2%}"
        for other in others
        if abs(other.strain.eps1) < _LIKELY_STRAIN
    ]
    if readings:
        warn_accuracy(
            "The sites have more than one reading. You get that of the nearest sites; under a "
            f"heavy strain, the same sites are a twist of {', or '.join(dict.fromkeys(readings))}. "
            "If the walls in your image join the nearest sites, the reading that you get is right."
        )


def _halves(indexing: Indexed, sites: Floats, change: Floats) -> list[tuple[Floats, Floats]]:
    """Return L1 and L2 of the left and the right half of the sites, and of the lower and upper.

    A pair is left out if a half has under five sites, or if they lie on a line.
    """
    pairs = []
    for coordinate in sites.T:
        below = coordinate < np.median(coordinate)
        above = coordinate > np.median(coordinate)
        if min(below.sum(), above.sum()) < 5:
            continue
        first = _estimator(indexing, below)
        second = _estimator(indexing, above)
        if first is not None and second is not None:
            pairs.append((change @ first @ sites, change @ second @ sites))
    return pairs


def _estimator(indexing: Indexed, chosen: Vector) -> Floats | None:
    """Return the matrix that takes the site positions to the L1 and L2 that fit the chosen sites.

    It is None if the chosen sites do not span a plane. Round a dislocation no indices fit, and the
    steps between neighbours are fitted instead.
    """
    within = chosen[indexing.pairs].all(axis=1)
    steps = indexing.steps[within]
    if np.linalg.matrix_rank(steps) < 2:
        return None
    weights = np.zeros((len(chosen), 2))
    if len(indexing.dislocations):
        starts, ends = indexing.pairs[within].T
        side_weights = np.linalg.pinv(steps).T
        np.add.at(weights, starts, -side_weights)
        np.add.at(weights, ends, side_weights)
    else:
        indices = indexing.indices[chosen]
        weights[chosen] = np.linalg.pinv(indices - indices.mean(axis=0)).T
    return weights.T


def places_text(places: Floats) -> str:
    """Return the first few of some points in Å as text, in nm."""
    listed = ", ".join(f"({x:z.1f}, {y:z.1f})" for x, y in places[:_PLACES_LISTED] / 10)
    if len(places) > _PLACES_LISTED:
        return f"{listed} nm, and {len(places) - _PLACES_LISTED:,} more"
    return f"{listed} nm"


def _notes(indexing: Indexed, left_out: Floats) -> tuple[str, ...]:
    """Return the notes on which sites were used, and warn of what puts the mean in doubt."""
    used = len(indexing.rows)
    unused = len(left_out)
    summary = f"{used:,} sites make {len(indexing.triangles):,} triangles"
    if indexing.others:
        summary += f", without {indexing.others:,} slivers or gaps"
    notes = [summary]
    if unused:
        notes.append(f"{unused:,} site(s) off the lattice are left out, at {places_text(left_out)}")
    if unused > _MAX_LEFT_OUT * used + 1:
        warn_accuracy(
            f"{unused:,} of {unused + used:,} sites lie off the lattice of the others, or "
            "apart from them, and are left out. If they are another region, measure it by itself."
        )
    cores = indexing.dislocations
    if len(cores):
        where = f"{len(cores):,} dislocation(s), at {places_text(cores)}"
        notes.append(f"the lattice has {where}")
        warn_accuracy(
            f"The sites have {where}. The twist and the strain are means over the sides between "
            "neighbours; near a core the local ones are far from them."
        )
    return tuple(notes)


def _checked(points: ArrayLike) -> Floats:
    """Return a copy of a user's sites as floats, or refuse what cannot be triangulated."""
    sites = checks.real_array(points, "points").copy()
    if sites.ndim != 2 or sites.shape[1] != 2 or len(sites) < 3:
        raise InputError(
            f"points has shape {sites.shape}; give three or more rows of x and y, in Å."
        )
    if len(sites) > MAX_SITES:
        raise UnsupportedProblemError(
            f"{len(sites):,} sites are past the limit of {MAX_SITES:,}; give a part."
        )
    farthest = abs(sites).max()
    if farthest > LONGEST or 0 < farthest < SHORTEST:
        raise InputError(
            f"The sites reach {farthest:g} Å from the origin, which is outside the range of "
            f"{SHORTEST:g} to {LONGEST:g} Å. Check their unit."
        )
    sizes = np.linalg.svd(sites - sites.mean(axis=0), compute_uv=False)
    if sizes[1] <= 1e-6 * sizes[0]:
        raise InputError("The sites lie on one line, and make no triangle; give two rows or more.")
    neighbours: Any = scipy.spatial.KDTree(sites).query(sites, [2])
    distances, nearest = neighbours
    if distances.min() < _SAME_PLACE * np.median(distances) or not distances.min():
        x, y = sites[nearest[distances.argmin(), 0]]
        raise InputError(
            f"Two sites lie at nearly one place, ({x:g}, {y:g}) Å; give each AA site once."
        )
    return sites
