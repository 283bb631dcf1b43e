"""Triangles that cover a periodic cell, and their division into smaller ones.

The corners are whole numbers, in an array of shape (triangles, 3, 2), and the cell repeats after
``period`` along both axes. The corners of one triangle are never wrapped, and all triangles turn
the same way. Side i leads from corner i to the next.
"""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Floats, Integers, Vector

#: The two halves of a square, which is cut along the short diagonal of a reduced basis.
_HALVES = np.array([[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]])
#: The four quarters of a triangle, from its corners 0 to 2 and the middles 3 to 5 of its sides.
_QUARTERS = np.array([(0, 3, 5), (3, 1, 4), (5, 4, 2), (3, 4, 5)])


def of_mesh(side: int) -> Integers:
    """Return the corners of the triangles of a mesh with ``side`` unit steps along each axis."""
    origins = np.indices((side, side)).reshape(2, -1).T
    corners: Integers = (origins[:, None, None] + _HALVES).reshape(-1, 3, 2)
    return corners


def at_next_corner(values: Vector) -> Vector:
    """Return the values at the end of each side, from those at the corners on the second axis."""
    return values[:, [1, 2, 0]]


def middles(corners: Integers) -> Integers:
    """Return the middle of each side, whose ends must be an even number of steps apart."""
    return (corners + at_next_corner(corners)) // 2


def quartered(at_corners: Vector, at_middles: Vector) -> Vector:
    """Return the values at the corners of each triangle's four quarters, as (4 T, 3, ...)."""
    six = np.concatenate([at_corners, at_middles], axis=1)
    return six[:, _QUARTERS].reshape(-1, *at_corners.shape[1:])


def doubled_areas(corners: Integers) -> Floats:
    """Return twice the area of each triangle."""
    first = corners[:, 1] - corners[:, 0]
    second = corners[:, 2] - corners[:, 0]
    areas: Floats = (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]).astype(float)
    return areas


def keys(points: Integers, period: int) -> Integers:
    """Return one whole number for each point, which all its periodic images share."""
    wrapped = points % period
    return wrapped[..., 0] * period + wrapped[..., 1]


class Vertices:
    """The distinct corners of some triangles, in which any point can be looked up.

    Args:
        corners: The triangles' corners.
        period: The number of steps after which the cell repeats.
    """

    def __init__(self, corners: Integers, period: int) -> None:
        self._period = period
        self._keys, self._first_use = np.unique(keys(corners, period), return_index=True)

    def values(self, at_corners: Vector) -> Vector:
        """Return the value at each vertex, from the values at the triangles' corners."""
        return at_corners.reshape(-1, *at_corners.shape[2:])[self._first_use]

    def find(self, points: Integers) -> Integers:
        """Return the index of the vertex at each point, or -1 where there is none."""
        wanted = keys(points, self._period)
        slots = np.searchsorted(self._keys, wanted).clip(max=len(self._keys) - 1)
        return np.where(self._keys[slots] == wanted, slots, -1)

    def joined(self, corners: Integers) -> tuple[Integers, Integers]:
        """Cut triangles in two until no vertex lies amid a side, so that neighbours share sides.

        Returns:
            The corners of the pieces, and the row in ``corners`` from which each piece comes.
        """
        pieces = []
        sources = []
        rows = np.arange(len(corners))
        while len(corners):
            has_vertex = self.find(middles(corners)) >= 0
            is_cut = has_vertex.any(axis=1)
            pieces.append(corners[~is_cut])
            sources.append(rows[~is_cut])
            # Each triangle is turned so that the side to be cut is its first.
            order = (has_vertex[is_cut].argmax(axis=1)[:, None] + np.arange(3)) % 3
            turned = np.take_along_axis(corners[is_cut], order[..., None], axis=1)
            start, end, opposite = np.moveaxis(turned, 1, 0)
            middle = (start + end) // 2
            corners = np.hstack([[start, middle, opposite], [middle, end, opposite]]).swapaxes(0, 1)
            rows = np.tile(rows[is_cut], 2)
        return np.concatenate(pieces), np.concatenate(sources)
