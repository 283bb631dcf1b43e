"""The mesh that covers the zone, refined wherever a band needs it.

Levels and slopes are solved on a regular mesh of triangles. Along a side, a band has the energies
E0 and E1 at the ends, and its tangents there rise by r0 and r1 over the side. The cubic through
them gives the middle

    E = (E0 + E1)/2 + (r0 - r1)/8,        r = 3 (E1 - E0)/2 - (r0 + r1)/4.

Two things tell how far that may miss. A smooth band departs from a parabola by
E1 - E0 - (r0 + r1)/2. And a band has a cone or a kink only where it meets another, which shows as
tangents of the two bands that cross within a side. Triangles that may miss are quartered at solved
points. After that, all are quartered at predicted points until the band is linear in each.

At small twist the points are solved on the couplings' ``Sketch``. Its error is added to that of
the linear bands, and a search takes the energy that it reports from the exact levels.

Every band has its own triangles, so no answer depends on the questions before it. The solved
points are shared by all bands and all searches. Positions are counted in ``STEP`` units for each
step of the regular mesh, along the shortest reciprocal basis, and slopes are in eV for each unit.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..geometry import triangles
from ..geometry.triangles import Vertices, at_next_corner
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats, Integers
from .couplings import Sketch
from .patches import Patches
from .truncation import Truncation

#: The default number of wave vectors along a side of the zone. It puts Γ, M and K on the mesh.
MESH = 18
#: The most times that a triangle is quartered. That resolves the cone of a band 4 eV wide.
_MAX_HALVINGS = 12
#: The units in a step of the regular mesh. The smallest triangle's sides still have middles.
STEP = 2 ** (_MAX_HALVINGS + 1)
#: The cubics' miss, as a share of a smooth band's departure from a parabola. Most of it comes from
#: the slope across a side, which is only interpolated linearly.
_SMOOTH_MISS = 0.1
#: The cubics' miss, as a share of the depth to which two bands' tangents cross. A kink in the
#: middle of a side gives exactly this.
_KINK_MISS = 0.25
#: The tolerance at a band's top and bottom, as a share of its width. A miss there is a false gap.
_EDGE_TOLERANCE = 4e-4
#: In eV. That tolerance stays above the levels' own noise, and well below a printed 0.3 meV.
_EDGE_TOLERANCE_RANGE = (2e-5, 1e-4)
#: What is tolerated beyond that, as a share of the distance in energy from the nearer of the
#: band's edges. It gives 0.2 % of the width in the middle of a band.
_INNER_TOLERANCE = 4e-3
#: A small triangle holds few states, so that share grows as its area falls, up to this limit. A
#: cone's density of states is then right to twice as much.
_MAX_INNER_TOLERANCE = 0.05
#: Predicted points cost no solve, so the linear pieces get only this share of the tolerance.
_LINEAR_SHARE = 0.3
#: One refinement may quarter as many triangles at solved points as the regular mesh has, and so
#: many more. That bounds the time where bands cross everywhere, as at small twist.
_SPARE_TRIANGLES = 200


def no_progress(done: int, total: int) -> None:
    """Ignore a report of progress, for a caller who gave no callback."""


class Cover(NamedTuple):
    """Triangles that cover the zone, with some consecutive bands at their corners."""

    #: The corners in the mesh's units, of shape (T, 3, 2).
    corners: Integers
    #: The energies in eV, of shape (T, 3, bands).
    energies: Floats
    #: The slopes in eV for each unit, of shape (T, 3, bands, 2).
    slopes: Floats
    #: The indices of the bands.
    bands: range

    def band(self, index: int) -> Surface:
        """Return the band with this index."""
        column = self.bands.index(index)
        return Surface(self.corners, self.energies[:, :, column], self.slopes[:, :, column])

    def gap_below(self, index: int) -> Surface:
        """Return the direct gap between the band with this index and the one below it."""
        upper = self.band(index)
        lower = self.band(index - 1)
        return Surface(self.corners, upper.energies - lower.energies, upper.slopes - lower.slopes)

    def misses(self, index: int) -> Floats:
        """Return how far in eV the cubics may miss a band in each triangle."""
        misses = _SMOOTH_MISS * self.band(index).departures()
        for upper in (index, index + 1):
            if upper - 1 in self.bands and upper in self.bands:
                misses = np.maximum(misses, _KINK_MISS * self.gap_below(upper).undershoots())
        return misses


class Surface(NamedTuple):
    """One band or one gap, with its energies (T, 3) and slopes (T, 3, 2) at triangles' corners."""

    corners: Integers
    energies: Floats
    slopes: Floats

    def rises(self) -> tuple[Floats, Floats]:
        """Return r0 and r1, by which the tangents at the start and the end rise over each side."""
        sides = (at_next_corner(self.corners) - self.corners).astype(float)
        first = np.einsum("tsa,tsa->ts", self.slopes, sides)
        second = np.einsum("tsa,tsa->ts", at_next_corner(self.slopes), sides)
        return first, second

    def bulges(self) -> Floats:
        """Return how far the cubic lies above the straight line, in the middle of each side."""
        first, second = self.rises()
        return (first - second) / 8

    def departures(self) -> Floats:
        """Return each triangle's largest departure from a parabola along a side, in eV."""
        first, second = self.rises()
        excess = at_next_corner(self.energies) - self.energies - (first + second) / 2
        departures: Floats = abs(excess).max(axis=1)
        return departures

    def undershoots(self) -> Floats:
        """Return how far below zero a tangent falls along each triangle's sides, in eV."""
        first, second = self.rises()
        reached = np.minimum(self.energies + first, at_next_corner(self.energies) - second)
        undershoots: Floats = np.maximum(-reached.min(axis=1), 0)
        return undershoots

    def predicted(self) -> Surface:
        """Return the middles of the sides, with the energies and slopes that the cubics give."""
        first, second = self.rises()
        ends = at_next_corner(self.energies)
        energies = (self.energies + ends) / 2 + (first - second) / 8
        # The mean slope is corrected along the side, so that it rises as the cubic does.
        correction = 1.5 * (ends - self.energies - (first + second) / 2)
        sides = (at_next_corner(self.corners) - self.corners).astype(float)
        # With axes 120° apart, this is the gradient of a function that is constant across the side.
        gradient = sides - sides[..., ::-1] / 2
        gradient *= (correction / np.einsum("tsa,tsa->ts", gradient, sides))[..., None]
        slopes = (self.slopes + at_next_corner(self.slopes)) / 2 + gradient
        return Surface(triangles.middles(self.corners), energies, slopes)

    def predicted_among(self, neighbours: Surface, period: int) -> Surface:
        """Return what ``predicted`` does, with a better slope across each side that has a rhombus.

        The middle of a side is also that of the long diagonal, from this triangle's third corner to
        the far corner of the ``neighbours``. The cubic along that diagonal gives the slope across.
        """
        middles = self.predicted()
        near = Surface._make(np.roll(values, 1, axis=1) for values in self)
        diagonals = 2 * (middles.corners - near.corners)
        known = Vertices(neighbours.corners, period)
        rows = known.find(near.corners + diagonals)
        far_energies = known.values(neighbours.energies)[rows]
        far_slopes = known.values(neighbours.slopes)[rows]
        end_rises = np.einsum("tsa,tsa->ts", near.slopes + far_slopes, diagonals)
        rises = 1.5 * (far_energies - near.energies) - end_rises / 4
        corrections = rises - np.einsum("tsa,tsa->ts", middles.slopes, diagonals)
        corrections[rows < 0] = 0
        # This is the gradient of a function that is constant along the side.
        gradient = (at_next_corner(self.corners) - self.corners)[..., ::-1] * (1.0, -1.0)
        gradient *= (corrections / np.einsum("tsa,tsa->ts", gradient, diagonals))[..., None]
        return middles._replace(slopes=middles.slopes + gradient)

    def part(self, chosen: Integers) -> Surface:
        """Return the chosen triangles alone."""
        return Surface(self.corners[chosen], self.energies[chosen], self.slopes[chosen])


#: A function that returns the bulge in eV that each triangle of a surface may keep.
_Bulges = Callable[[Surface], Floats]


class LinearBand(NamedTuple):
    """One band over the whole zone, linear in each of many triangles that share whole sides."""

    #: The wave vectors, as fractions of (g1, g2), of shape (V, 2). They lie in one cell of the
    #: shortest reciprocal basis, so a triangle at its rim has vertices on the opposite side.
    k: Floats
    #: The energies in eV, of shape (V,).
    energies: Floats
    #: dE/dk in eV Å along the valley's x and y, of shape (V, 2).
    slopes: Floats
    #: Each triangle's vertices, of shape (T, 3). All turn the same way.
    triangles: Integers
    #: Each triangle's share of the zone, of shape (T,).
    shares: Floats
    #: How far in eV the band may be from linear in each triangle, of shape (T,).
    errors: Floats

    def depth_of(self, energy: float) -> float:
        """Return how far in eV an energy lies from the nearer edge, which is negative outside."""
        return float(min(energy - self.energies.min(), self.energies.max() - energy))


class ZoneMesh:
    """A model's levels and slopes on a regular mesh and its refinements, kept for later calls.

    Args:
        patches: The source of the levels.
        truncation: The measure of the cutoff's error, below which refining is pointless.
        side: The number of wave vectors along each side of the regular mesh.
        may_sketch: Whether the points are solved on the couplings' sketch, if they have one.
    """

    def __init__(
        self, patches: Patches, truncation: Truncation, side: int, may_sketch: bool = True
    ) -> None:
        self.couplings = patches.couplings
        self.side = side
        #: The units along a side of the zone.
        self.period = side * STEP
        self._patches = patches
        self._truncation = truncation
        self._valley = patches.couplings.valley
        self._rules = self._valley.rules
        self._regular = STEP * triangles.of_mesh(side)
        #: The indices of the bands that are solved at every point.
        self._bands = range(0)
        #: For each solved point's key, a row for each band with its energy and its two slopes.
        self._solved: dict[int, Floats] = {}
        self._linear_bands: dict[int, LinearBand] = {}
        self._may_sketch = may_sketch
        self._sketch: Sketch | None = None
        self._exact_twin: ZoneMesh | None = None

    @property
    def sketch_error(self) -> float:
        """How far in eV the solved points may be from the exact levels, or 0 without a sketch."""
        return 0.0 if self._sketch is None else self._sketch.error

    def without_sketch(self) -> ZoneMesh:
        """Return this mesh, or a twin on the exact levels if this one is solved on a sketch."""
        if self._exact_twin is None and self._sketch is not None:
            self._exact_twin = ZoneMesh(
                self._patches, self._truncation, self.side, may_sketch=False
            )
        return self._exact_twin or self

    def fractions(self, points: Floats | Integers) -> Floats:
        """Return positions in the mesh's units as fractions of (g1, g2)."""
        return points / self.period @ self._valley.basis

    def solve(self, count: int, progress: ProgressCallback | None = None) -> None:
        """Solve the regular mesh for ``count`` bands, and for those beside them that exist."""
        per_side = round(1 / self._rules.filled)
        count = min(count + per_side, self._truncation.count // per_side * per_side)
        if count > len(self._bands):
            self._bands = self._rules.band_indices(count)
            self._solved.clear()
            self._sketch = self.couplings.sketch(count) if self._may_sketch else None
        self._at(self._regular[::2, 0], progress)

    def expect_thousands(self) -> None:
        """Note that the mesh is about to be refined at thousands of points."""
        self._patches.expect_thousands()

    def probe(self, point: Floats, bands: range) -> tuple[Floats, Floats]:
        """Return some of the solved bands' energies and slopes at one position off the mesh."""
        table = self._table(point[None], None)[0, self._columns(bands)]
        return table[:, 0], table[:, 1:]

    def exact_probe(self, point: Floats, bands: range) -> tuple[Floats, Floats]:
        """Return what ``probe`` does, from the exact levels even where there is a sketch."""
        fractions = self.fractions(point[None])
        levels, slopes = self._patches.levels_and_slopes(fractions, len(self._bands), no_progress)
        columns = self._columns(bands)
        return levels[0, columns], slopes[0, columns] @ self._valley.g.T / self.period

    def regular(self, bands: range) -> Cover:
        """Return the regular mesh's triangles, with these bands and those beside them."""
        count = self._rules.count_for(bands)
        self.solve(count)
        start = max(bands.start - 1, self._bands.start)
        stop = min(bands.stop + 1, self._bands.stop)
        return self._cover(self._regular, range(start, stop))

    def every_other(self, bands: range) -> Cover:
        """Return what ``regular`` does, on every other point of a mesh with an even side."""
        corners = 2 * STEP * triangles.of_mesh(self.side // 2)
        return self._cover(corners, self.regular(bands).bands)

    def quartered(self, cover: Cover, progress: ProgressCallback) -> Cover:
        """Return the quarters of all these triangles, at solved points."""
        corners = triangles.quartered(cover.corners, triangles.middles(cover.corners))
        return self._cover(corners, cover.bands, progress)

    def refined(
        self,
        cover: Cover,
        urgency: Callable[[Cover], Floats],
        halvings: int,
        progress: ProgressCallback = no_progress,
    ) -> Cover:
        """Quarter at solved points the triangles whose ``urgency`` exceeds 1, so many times over.

        If they are too many, the most urgent come first.
        """
        allowance = len(self._regular) + _SPARE_TRIANGLES
        for done in range(halvings):
            progress(done, halvings)
            urgencies = urgency(cover)
            # Half of the allowance is left for the later halvings.
            number = min(int((urgencies > 1).sum()), allowance // 2)
            if not number:
                break
            allowance -= number
            chosen, kept = np.split(np.argsort(-urgencies, kind="stable"), [number])
            parents = cover.corners[chosen]
            corners = triangles.quartered(parents, triangles.middles(parents))
            quarters = self._cover(corners, cover.bands)
            cover = Cover(
                np.concatenate([cover.corners[kept], corners]),
                np.concatenate([cover.energies[kept], quarters.energies]),
                np.concatenate([cover.slopes[kept], quarters.slopes]),
                cover.bands,
            )
        return cover

    def noise(self, index: int) -> float:
        """Return the jumps in eV that a band may show, where waves enter or leave the basis."""
        return 2 * self._truncation.error(self._rules.count_for(range(index, index + 1)))

    def edge_tolerance(self, index: int, width: float) -> float:
        """Return the miss in eV that is tolerated at the top and the bottom of a band."""
        tolerance = float(np.clip(_EDGE_TOLERANCE * width, *_EDGE_TOLERANCE_RANGE))
        return max(self._strictness * tolerance, self.noise(index))

    def linear_band(self, index: int) -> LinearBand:
        """Return the band with this index, on triangles that are refined until it is linear."""
        if index not in self._linear_bands:
            self._linear_bands[index] = self._linearised(index)
        return self._linear_bands[index]

    def linear_on(
        self, cover: Cover, index: int, tolerated: _Bulges, for_slopes: bool = False
    ) -> LinearBand:
        """Return a band on a cover, quartered at predicted points until it bulges as tolerated.

        With ``for_slopes``, each prediction also uses the triangle beside it, which is slower.
        """
        misses = cover.misses(index)
        surface, errors = self._flattened(cover.band(index), misses, tolerated, for_slopes)
        vertices = Vertices(surface.corners, self.period)
        corners, sources = vertices.joined(surface.corners)
        to_cartesian = self.period * np.linalg.inv(self._valley.g).T
        return LinearBand(
            k=self.fractions(vertices.values(surface.corners) % self.period),
            energies=vertices.values(surface.energies),
            slopes=vertices.values(surface.slopes) @ to_cartesian,
            triangles=vertices.find(corners),
            shares=self._shares(corners),
            errors=errors[sources] + self.sketch_error,
        )

    @property
    def _strictness(self) -> float:
        """The factor by which a finer mesh than the default tightens every tolerance."""
        return min(MESH / self.side, 1) ** 2

    def _linearised(self, index: int) -> LinearBand:
        """Refine a band at solved points and then at predicted ones, and join the triangles."""
        cover = self.regular(range(index, index + 1))
        at_edges = self.edge_tolerance(index, float(np.ptp(cover.band(index).energies)))

        def urgency(cover: Cover) -> Floats:
            energies = cover.band(index).energies
            shares = self._shares(cover.corners)
            smallness = np.maximum(1 / (2 * MESH**2 * shares), 1)
            relative = np.minimum(_INNER_TOLERANCE * smallness, _MAX_INNER_TOLERANCE)
            depths = _depths(energies, energies.min(), energies.max())
            return cover.misses(index) / (at_edges + self._strictness * relative * depths)

        cover = self.refined(cover, urgency, _MAX_HALVINGS)
        bottom = cover.band(index).energies.min()
        top = cover.band(index).energies.max()

        def tolerated(surface: Surface) -> Floats:
            depths = _depths(surface.energies, bottom, top)
            return _LINEAR_SHARE * (at_edges + self._strictness * _INNER_TOLERANCE * depths)

        return self.linear_on(cover, index, tolerated)

    def _flattened(
        self, surface: Surface, misses: Floats, tolerated: _Bulges, for_slopes: bool
    ) -> tuple[Surface, Floats]:
        """Quarter triangles at predicted points until they are flat, and give each one's error."""
        solved = Vertices(surface.corners, self.period)
        solved_energies = solved.values(surface.energies)
        solved_slopes = solved.values(surface.slopes)
        flat_parts = []
        errors = []
        while len(misses):
            bulges = abs(surface.bulges()).max(axis=1)
            can_shrink = triangles.doubled_areas(surface.corners) > (STEP >> _MAX_HALVINGS) ** 2
            is_curved = (bulges > tolerated(surface)) & can_shrink
            flat_parts.append(surface.part(~is_curved))
            errors.append((misses + bulges)[~is_curved])
            curved = surface.part(is_curved)
            if for_slopes:
                middles = curved.predicted_among(surface, self.period)
            else:
                middles = curved.predicted()
            # A finer neighbour may have had the middle of a side solved.
            rows = solved.find(middles.corners)
            is_solved = rows >= 0
            middles.energies[is_solved] = solved_energies[rows[is_solved]]
            middles.slopes[is_solved] = solved_slopes[rows[is_solved]]
            surface = Surface(*map(triangles.quartered, curved, middles))
            misses = np.repeat(misses[is_curved], 4)
        return Surface(*map(np.concatenate, zip(*flat_parts, strict=True))), np.concatenate(errors)

    def _shares(self, corners: Integers) -> Floats:
        """Return each triangle's share of the zone."""
        return triangles.doubled_areas(corners) / (2 * self.period**2)

    def _columns(self, bands: range) -> slice:
        """Return where these bands lie among the solved ones."""
        return slice(bands.start - self._bands.start, bands.stop - self._bands.start)

    def _cover(
        self, corners: Integers, bands: range, progress: ProgressCallback | None = None
    ) -> Cover:
        """Return these triangles with these bands, and solve the corners that are new."""
        table, rows = self._at(corners.reshape(-1, 2), progress)
        at_corners = table[:, self._columns(bands)][rows.reshape(-1, 3)]
        return Cover(corners, at_corners[..., 0], at_corners[..., 1:], bands)

    def _at(self, points: Integers, progress: ProgressCallback | None) -> tuple[Floats, Integers]:
        """Return a table of the distinct points' energies and slopes, and each point's row."""
        distinct, rows = np.unique(triangles.keys(points, self.period), return_inverse=True)
        keys = distinct.tolist()
        new_keys = [key for key in keys if key not in self._solved]
        if new_keys:
            new_points = np.column_stack(np.divmod(new_keys, self.period))
            self._solved.update(zip(new_keys, self._table(new_points, progress), strict=True))
        return np.array([self._solved[key] for key in keys]), rows

    def _table(self, points: Floats | Integers, progress: ProgressCallback | None) -> Floats:
        """Solve these positions, and return each band's energy and two slopes, as (P, bands, 3)."""
        fractions = self.fractions(points)
        progress = progress or no_progress
        count = len(self._bands)
        if self._sketch is None:
            levels, slopes = self._patches.levels_and_slopes(fractions, count, progress)
        else:
            levels = np.empty((len(points), count))
            slopes = np.empty((len(points), count, 2))
            for row, k in enumerate(fractions):
                levels[row], slopes[row] = self._sketch.at(k)
                progress(row + 1, len(points))
        return np.dstack([levels, slopes @ self._valley.g.T / self.period])


def _depths(energies: Floats, bottom: float, top: float) -> Floats:
    """Return how far each triangle's energies lie from the nearer edge of their band, in eV."""
    depths: Floats = np.minimum(energies - bottom, top - energies).min(axis=1).clip(0)
    return depths
