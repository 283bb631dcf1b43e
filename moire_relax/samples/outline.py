"""The region of a sample: a disc, or a simple polygon."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..numerics.arrays import Floats, Integers, Vector, pack

#: The limit on a polygon's corners, since every pair of sides is checked for a crossing.
MAX_VERTICES = 2000
#: In widths of the outline. A point this near the edge is on it, and a polygon this thin is a line.
_ROUNDING = 1e-9
#: In radians. A corner that turns inwards by less is too blunt to slow the solver's convergence.
_LEAST_NOTCH = 0.05
#: In Å. A metre is more than any sample or stage, and a position there is still exact to 1e-6 Å.
MAX_LENGTH = 1e10
#: In Å. An outline that is smaller than a proton has its lengths in another unit.
_MIN_WIDTH = 1e-5
EDGES = ("zigzag", "armchair")
#: The edge of each regular polygon that has only one kind, if it has a corner on the x axis.
_EDGE_WITH_CORNER_ON_X = {3: "armchair", 6: "zigzag"}
#: For the fields of a frozen value that are arrays.
AS_ARRAY: dict[str, Any] = {"eq": attrs.cmp_using(np.array_equal), "hash": False}


def frozen_rows(values: ArrayLike, name: str, meaning: str = "x and y in Å") -> Floats:
    """Return a read-only copy of shape (n, 2), or raise InputError."""
    rows = checks.real_array(values, name).copy()
    if rows.ndim != 2 or rows.shape[1] != 2:
        raise InputError(f"{name} has shape {rows.shape}; give a row of {meaning} for each.")
    rows.flags.writeable = False
    return rows


def frozen_places(values: ArrayLike, name: str) -> Floats:
    """Return a read-only copy of rows of x and y in Å, none of which is absurdly far away."""
    rows = frozen_rows(values, name)
    _check_length(float(abs(rows).max(initial=0)), f"A coordinate of {name}")
    return rows


def positive_length(value: Any, name: str) -> float:
    """Return a length in Å as a float, unless it is not positive or is absurdly large."""
    length = checks.positive(value, name)
    _check_length(length, name)
    return length


def _check_length(length: float, name: str) -> None:
    """Raise InputError if a length in Å is more than MAX_LENGTH."""
    if length > MAX_LENGTH:
        raise InputError(f"{name} is {length:g} Å, which is more than a metre; check its unit.")


def _cross(first: Vector, second: Vector) -> Floats:
    """Return the cross product of vectors that are packed as x + iy."""
    return (first.conj() * second).imag


@attrs.frozen(repr=False)
class Outline:
    """The region of a sample, which is a polygon or, from ``disc``, a circle.

    Args:
        vertices: The corners in order, of shape (n, 2), in Å and in the crystal's axes. The
            polygon may run either way round and have notches.

    Raises:
        InputError: The polygon crosses itself, or has no area.
        UnsupportedProblemError: It has more than 2,000 vertices.
    """

    vertices: Floats = attrs.field(**AS_ARRAY, **checks.checked(frozen_places))
    #: The radius in Å of a disc about the origin, which has no vertices. A polygon has None.
    radius: float | None = attrs.field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        if len(self.vertices) > MAX_VERTICES:
            raise UnsupportedProblemError(
                f"An outline of {len(self.vertices):,} vertices is past the limit of "
                f"{MAX_VERTICES:,}; give fewer."
            )
        starts, sides = self._sides
        if len(starts) >= 3:
            if self.width < _MIN_WIDTH:
                raise InputError(
                    f"The outline is under {_MIN_WIDTH:g} Å wide, which is far less than an atom; "
                    "check the unit of its lengths."
                )
            _check_crossing(starts, sides)
        if len(starts) < 3 or self.area <= _ROUNDING * self.width**2:
            raise InputError("The outline has no area; give three or more vertices, off one line.")

    def __repr__(self) -> str:
        if self.radius:
            return f"Outline.disc({self.radius!r})"
        return f"<Outline: {len(self.vertices)} vertices round {self.area / 100:.4g} nm²>"

    @classmethod
    def disc(cls, radius: float) -> Outline:
        """Return an exact circle about the origin.

        Args:
            radius: The radius, in Å.

        Returns:
            An outline that has a ``radius`` and no vertices.
        """
        outline = cls.regular(3, radius)
        object.__setattr__(outline, "vertices", frozen_rows(np.empty((0, 2)), "vertices"))
        object.__setattr__(outline, "radius", float(radius))
        return outline

    @classmethod
    def regular(cls, sides: int, radius: float, edge: str | None = None) -> Outline:
        """Return a regular polygon about the origin.

        Args:
            sides: The number of sides.
            radius: The distance from the origin to each corner, in Å.
            edge: "zigzag" or "armchair" lays every side of a triangle or a hexagon along that
                direction of the lattice.

        Returns:
            An outline with one corner on the positive x axis. A zigzag triangle and an armchair
            hexagon have one on the positive y axis instead.

        Raises:
            InputError: An edge is asked of a polygon that has neither 3 nor 6 sides.
        """
        count = checks.whole(sides, "sides", 3, MAX_VERTICES)
        angles = 2 * math.pi / count * np.arange(count)
        if edge is not None:
            angles += _turn_for_edge(count, edge)
        return cls(positive_length(radius, "radius") * np.array([np.cos(angles), np.sin(angles)]).T)

    @property
    def area(self) -> float:
        """The outline encloses this area, in Å²."""
        if self.radius:
            return math.pi * self.radius**2
        starts, sides = self._sides
        return abs(float(_cross(starts - starts[0], sides).sum())) / 2

    @property
    def centre(self) -> Floats:
        """The centre of the outline's area is this point, of shape (2,) and in Å."""
        if self.radius:
            return np.zeros(2)
        starts, sides = self._sides
        # Each side makes a triangle with the first corner, which weighs as its signed area.
        arms = starts - starts[0]
        areas = _cross(arms, sides)
        centre = starts[0] + areas @ (2 * arms + sides) / (3 * areas.sum())
        return np.array([centre.real, centre.imag])

    @property
    def bounds(self) -> Floats:
        """The box round the outline has these lower left and upper right corners, in Å.

        They are the rows of an array of shape (2, 2).
        """
        if self.radius:
            return self.radius * np.array([[-1.0, -1], [1, 1]])
        return np.array([self.vertices.min(axis=0), self.vertices.max(axis=0)])

    @property
    def width(self) -> float:
        """The width is the longer side of the box round the outline, in Å."""
        return float(np.ptp(self.bounds, axis=0).max())

    def contains(self, points: ArrayLike) -> Vector:
        """Return whether points lie inside the outline or on its edge.

        Args:
            points: Positions in Å, of shape (..., 2).

        Returns:
            Booleans, of shape (...).
        """
        given = checks.vectors(points, "points")
        flat = given.reshape(-1, 2)
        near = _ROUNDING * self.width
        if self.radius:
            return np.linalg.norm(given, axis=-1) <= self.radius + near
        inside = np.isin(pack(flat), pack(self.vertices))
        # A ray from an inner point crosses the edge an odd number of times. Rays along both axes
        # are needed to find the points on sides that run along one of them.
        for axis in (0, 1):
            rows, places = crossings(self, axis, flat[:, axis])
            beyond = places - flat[rows, 1 - axis]
            inside |= np.bincount(rows[beyond > 0], minlength=len(flat)) % 2 == 1
            inside[rows[abs(beyond) <= near]] = True
        return inside.reshape(given.shape[:-1])

    @property
    def _sides(self) -> tuple[Vector, Vector]:
        """Each side has a start and a vector, packed as x + iy. A repeated vertex makes none."""
        starts = pack(self.vertices)
        sides = np.roll(starts, -1) - starts
        return starts[sides != 0], sides[sides != 0]


def _turn_for_edge(sides: int, edge: str) -> float:
    """Return the turn in radians that gives a regular polygon this edge, or raise InputError."""
    edge = checks.choice(edge, "edge", EDGES)
    if sides not in _EDGE_WITH_CORNER_ON_X:
        raise InputError(
            f"A regular polygon of {sides} sides cannot have only {edge} edges, since that "
            "direction comes every 60°. Give 3 or 6 sides (--sides), or leave out the edge."
        )
    return 0.0 if edge == _EDGE_WITH_CORNER_ON_X[sides] else math.pi / 2


def _check_crossing(starts: Vector, sides: Vector) -> None:
    """Raise InputError if two sides of a polygon meet that are not neighbours."""
    # Entry [i, j] tells of side j, as it is seen from the start of side i.
    to_starts = starts - starts[:, None]
    to_ends = to_starts + sides
    straddles = _cross(sides[:, None], to_starts) * _cross(sides[:, None], to_ends) <= 0
    # Sides on one line straddle each other, but meet only if they overlap along it.
    along = (sides.conj()[:, None] * np.array([to_starts, to_ends])).real
    overlaps = (along.max(axis=0) >= 0) & (along.min(axis=0) <= abs(sides[:, None]) ** 2)
    reaches = straddles & overlaps
    meets = np.triu(reaches & reaches.T, 2)
    meets[0, -1] = False  # the first side and the last are neighbours too
    if meets.any():
        first, second = starts[np.argwhere(meets)[0]]
        raise InputError(
            f"The outline crosses itself: the side from ({first.real:g}, {first.imag:g}) "
            f"meets that from ({second.real:g}, {second.imag:g}) Å. Give its vertices in "
            "order, each once."
        )


def has_notch(outline: Outline) -> bool:
    """Return whether a corner points inwards, where the strain is singular."""
    sides = outline._sides[1]
    angles = np.angle(np.roll(sides, -1) / sides)
    return bool((angles * np.sign(angles.sum()) < -_LEAST_NOTCH).any())


def crossings(outline: Outline, axis: int, levels: Floats) -> tuple[Integers, Floats]:
    """Return where the edge crosses the lines x = level (axis 0) or y = level (axis 1).

    For each crossing, this gives the index of its level, and its other coordinate in Å.
    """
    if outline.radius:
        rows = np.flatnonzero(abs(levels) < outline.radius)
        half = np.sqrt(outline.radius**2 - levels[rows] ** 2)
        return np.tile(rows, 2), np.concatenate([-half, half])
    starts = outline.vertices[:, [axis, 1 - axis]]
    ends = np.roll(starts, -1, axis=0)
    # Each side crosses one run of the sorted levels, from first up to last.
    order = np.argsort(levels)
    first, last = np.searchsorted(levels[order], np.sort([starts[:, 0], ends[:, 0]], axis=0))
    counts = last - first
    side = np.repeat(np.arange(len(starts)), counts)
    rows = order[np.arange(len(side)) - (np.cumsum(counts) - last)[side]]
    x, y = starts[side].T
    dx, dy = (ends - starts)[side].T
    return rows, y + (levels[rows] - x) / dx * dy


def box_corners(bounds: Floats) -> Floats:
    """Return the four corners of a box as rows, from its lower left and upper right ones."""
    return np.array([(x, y) for x in bounds[:, 0] for y in bounds[:, 1]])


def nearest_within(outline: Outline, points: Floats) -> Floats:
    """Return rows of points in Å, with each outer one moved to the nearest point of the edge."""
    is_outside = ~outline.contains(points)
    outer = pack(points[is_outside])
    if outline.radius:
        nearest = outline.radius * outer / abs(outer)
    else:
        starts, sides = outline._sides
        nearest = np.full_like(outer, starts[0])
        for start, side in zip(starts, sides, strict=True):
            on_side = start + side * ((outer - start) / side).real.clip(0, 1)
            nearest = np.where(abs(on_side - outer) < abs(nearest - outer), on_side, nearest)
    within = points.copy()
    within[is_outside] = np.column_stack([nearest.real, nearest.imag])
    return within


def hull(points: Floats) -> Outline:
    """Return the convex polygon round some points."""
    from scipy.spatial import ConvexHull

    return Outline(points[ConvexHull(points).vertices])
