"""Twist and strain from the positions of AA sites."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
import scipy.spatial
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..models.base import RelaxationModel
from ..numerics.arrays import Floats, Integers, Vector, pack
from .indexing import Indexed, indexed
from .measurement import GRAPHENE, LocalMaps, Measurement
from .picture import LONGEST, SHORTEST
from .point_file import read_sites as read_sites, read_traces as read_traces
from .reading import Reading

MAX_SITES = 1_000_000
_NONE = np.empty((0, 2))
_NONE.flags.writeable = False


@attrs.frozen(eq=False, repr=False, kw_only=True, slots=False)
class SitesMeasurement(Measurement):
    """What ``measure_sites`` returns."""

    #: The sites as they were given, in Å.
    points: Floats
    #: The three rows of each triangle that was kept.
    triangles: Integers
    #: The sites that fit no place of the lattice, and the cores of dislocations, as rows in Å.
    left_out: Floats = _NONE
    dislocations: Floats = _NONE

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"left_out": _NONE, "dislocations": _NONE} | state)

    @property
    def sites(self) -> Floats:
        """The sites that were fitted, as rows in Å."""
        return self.points[~np.isin(pack(self.points), pack(self.left_out))]

    def local_maps(self) -> LocalMaps:
        """One value for each triangle, at its centre."""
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
) -> SitesMeasurement:
    """Find the mean lattice of some AA sites, and the twist and strain of each triangle.

    Each site gets its two lattice indices, and those are fitted, so that missing and false sites
    cost nothing. A dislocation gets a warning with its place.

    Args:
        points: Of shape (sites, 2), in Å.
        model: Gives the lattice constant and the mismatch.
        poisson_ratio: That of the uniaxial strain.
        strain_dominated: Chooses for a very thin triangle: True if the strain outweighs the twist.
        compressed: True reads the strain as negative, and False as positive.

    Returns:
        The geometry with its uncertainty, and the local maps.

    Raises:
        InputError: The sites make no triangular lattice.
    """
    reading, given = Reading(model, poisson_ratio, strain_dominated, compressed), _checked(points)
    found = indexed(given)
    sites = given[found.rows]
    pulls = _pulls(found, np.full(len(sites), True))
    assert pulls is not None
    vectors, geometry = reading.labelled(mean := pulls @ sites)
    change = np.rint(vectors @ np.linalg.inv(mean))
    # The sides show the sites' own errors, with little of what is uneven in the sample.
    misses = np.diff(sites[found.pairs], axis=1)[:, 0] - found.steps @ mean
    jitter = misses.T @ misses / (2 * (len(misses) - 3) or np.nan)
    halves = []
    for place in sites.T:
        parts = [place < np.median(place), place > np.median(place)]
        first, second = (_pulls(found, part) if part.sum() > 4 else None for part in parts)
        if first is not None and second is not None:
            halves.append((change @ first @ sites, change @ second @ sites))
    left_out = np.delete(given, found.rows, axis=0)
    return SitesMeasurement(
        geometry=geometry,
        lattice_vectors=vectors,
        origin=sites[np.linalg.norm(sites - sites.mean(axis=0), axis=1).argmin()],
        notes=_notes(found, left_out),
        reading=reading,
        covariance=np.kron(change @ pulls @ pulls.T @ change.T, jitter).astype(float),
        halves=halves,
        points=given,
        triangles=found.rows[found.triangles],
        left_out=left_out,
        dislocations=found.dislocations,
    )


def _pulls(found: Indexed, chosen: Vector) -> Floats | None:
    """The matrix that gives L1 and L2 from these sites' places, if they span a plane.

    Round a dislocation no indices fit, and the steps between neighbours are fitted instead.
    """
    pulls, within = np.zeros((len(chosen), 2)), chosen[found.pairs].all(axis=1)
    if np.linalg.matrix_rank(steps := found.steps[within]) < 2:
        return None
    if len(found.dislocations):
        for ends, sign in zip(found.pairs[within].T, (-1, 1), strict=True):
            np.add.at(pulls, ends, sign * np.linalg.pinv(steps).T)
    else:
        pulls[chosen] = np.linalg.pinv(found.indices[chosen] - found.indices[chosen].mean(axis=0)).T
    return pulls.T


def places_text(places: Floats) -> str:
    """The first few of some points in Å, in nm."""
    words = [f"({x:z.1f}, {y:z.1f})" for x, y in places[:5] / 10]
    return ", ".join(words) + " nm" + f", and {len(places) - 5:,} more" * (len(places) > 5)


def _notes(found: Indexed, left_out: Floats) -> tuple[str, ...]:
    """What was used and what was not. What puts the mean in doubt is a warning too."""
    notes = [f"{len(found.rows):,} sites make {len(found.triangles):,} triangles"]
    notes[0] += f", without {found.others:,} slivers or gaps" * bool(found.others)
    if count := len(left_out):
        notes.append(f"{count:,} site(s) off the lattice are left out, at {places_text(left_out)}")
    if count > 0.1 * len(found.rows) + 1:
        warn_accuracy(
            f"{count:,} of {count + len(found.rows):,} sites lie off the lattice of the others, or "
            "apart from them, and are left out. If they are another region, measure it by itself."
        )
    if count := len(found.dislocations):
        where = f"{count:,} dislocation(s), at {places_text(found.dislocations)}"
        notes.append(f"the lattice has {where}")
        warn_accuracy(
            f"The sites have {where}. The twist and the strain are means over the sides between "
            "neighbours; near a core the local ones are far from them."
        )
    return tuple(notes)


def _checked(points: ArrayLike) -> Floats:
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
    found: Any = scipy.spatial.KDTree(sites).query(sites, [2])
    distances, nearest = found
    if distances.min() < 0.02 * np.median(distances) or not distances.min():
        x, y = sites[nearest[distances.argmin(), 0]]
        raise InputError(
            f"Two sites lie at nearly one place, ({x:g}, {y:g}) Å; give each AA site once."
        )
    return sites
