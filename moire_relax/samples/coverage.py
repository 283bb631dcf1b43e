"""Where a sample's pins hold its field: within their hull, and outside the gaps between them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.spatial

from ..geometry import lattice
from ..numerics.arrays import Floats, Vector
from .outline import Outline, hull
from .sample import Sample

#: The radius, in periods, from which a disc without pins is a gap. One missing site leaves a disc
#: of 1 period and three leave one of 1.15, which their neighbours still hold.
_LEAST_GAP = 1.5
#: Pins whose spread across a line is below this fraction of their spread along it have no useful
#: hull.
_ON_A_LINE = 1e-3
#: Below this determinant of A, a moiré cell would be far larger than any outline.
_LEAST_DETERMINANT = 1e-24


class Gaps(NamedTuple):
    """Discs without a pin, by their centres of shape (n, 2) and their radii, in Å."""

    centres: Floats
    radii: Floats


def longest_period(sample: Sample) -> float:
    """Return the longest side of the rigid moiré's triangle in Å, or infinity if it has none."""
    if abs(np.linalg.det(sample.matrix)) < _LEAST_DETERMINANT:
        return math.inf
    atomic = lattice.lattice_vectors(sample.model.lattice_constant)
    sides = atomic @ np.linalg.inv(sample.matrix).T
    first, second = lattice.reduced_basis(sides) @ sides
    third = min(math.hypot(*first - second), math.hypot(*first + second))
    return max(math.hypot(*first), math.hypot(*second), third)


def _pins_span_a_plane(sample: Sample) -> bool:
    """Return whether a sample has pins that do not all lie on one line."""
    if sample.pins is None:
        return False
    points = sample.pins.points
    return bool(np.linalg.matrix_rank(points - points[0], rtol=_ON_A_LINE) == 2)


def pinned_region(sample: Sample) -> Outline:
    """Return the hull of the pins, or the sample's outline if no pins span a plane.

    Beyond the outermost pins the field is that of a free edge, which the real sample lacks.
    """
    if sample.pins is None or not _pins_span_a_plane(sample):
        return sample.outline
    return hull(sample.pins.points)


def gaps(sample: Sample) -> Gaps:
    """Return the wide discs without a pin whose centres lie in the hull of the pins."""
    if sample.pins is None or not _pins_span_a_plane(sample):
        return Gaps(np.empty((0, 2)), np.empty(0))
    points = sample.pins.points
    # The widest empty discs lie about the corners of the Voronoi cells. The centre of a bay in the
    # border may lie outside the hull, so the midpoints between neighbours are tried too.
    cells = scipy.spatial.Voronoi(points)
    centres = np.concatenate([cells.vertices, points[cells.ridge_points].mean(axis=1)])
    radii: Any = scipy.spatial.KDTree(points).query(centres)[0]
    is_gap = radii > _LEAST_GAP * longest_period(sample)
    is_gap[is_gap] = hull(points).contains(centres[is_gap])
    return Gaps(centres[is_gap], radii[is_gap])


def within_pins(sample: Sample, points: Floats) -> Vector:
    """Return whether each of the points (..., 2) lies in the pinned region, and in no gap."""
    inside = pinned_region(sample).contains(points)
    centres, radii = gaps(sample)
    if not len(radii):
        return inside
    tree = scipy.spatial.KDTree(points.reshape(-1, 2))
    in_gap = np.zeros(inside.size, bool)
    for centre, radius in zip(centres, radii, strict=True):
        in_gap[tree.query_ball_point(centre, radius)] = True
    return inside & ~in_gap.reshape(inside.shape)
