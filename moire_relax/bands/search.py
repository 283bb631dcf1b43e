"""The bands' edges and closest approaches, anywhere in the zone.

A search refines the triangles of the mesh that may hide what it seeks, and then follows the slopes
downhill from the best of them. Positions are in the units of mesh.py, and each k is in fractions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..geometry import triangles, zone
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats, Integers
from .couplings import Couplings
from .mesh import STEP, Cover, Surface, ZoneMesh, no_progress as no_progress

#: In eV. A descent ends when it expects to gain less than this, which is the levels' own noise.
_SETTLED = 1e-7
#: In eV. Levels from different patches may differ by this much, so no search tells them apart.
SAME_LEVEL = 1e-6
#: In eV. Two bands that are closer than this lie within the levels' own error of their apex.
_OFF_AN_APEX = 3e-6
#: In eV. A smaller gap is reported as zero.
_TOUCHING = 1e-9
#: In eV. A gap within this of the second narrowest is reported too, since it may be its equal.
_AS_CLOSE = 1e-4
#: In units of the mean g. Two searches that end closer than this have found the same point.
_SAME_POINT = 2e-3
#: How often a search quarters triangles. Two cones an eighth of a step apart are then told apart.
_HALVINGS = 3
#: The most descents in one round of an edge's search. What they leave unvisited is its error.
_MAX_DESCENTS = 4
#: In eV. An edge that lies on a line where two bands nearly cross may keep a larger error than
#: this, and is then refined again, in up to so many rounds.
_WORTH_A_ROUND = 1e-4
_MAX_ROUNDS = 3
#: The most points of a descent. A smooth minimum takes about 6, and the apex of a cone about 40.
_MAX_PROBES = 80
#: The most points along one direction, after which the levels' noise is taken to hide the slope.
_MAX_TRIALS = 12
#: The share of a gap's square to which a descent settles. It places a wide gap to 1e-4 of its dip.
_SETTLED_SHARE = 1e-8
#: A step may rise by so many times that share, since the slopes are less noisy than the gap.
_SLACK = 1e4
#: The most of Newton's steps on the whole matrix. Two bands that touch as parabolas need them all.
_MAX_NEWTON_STEPS = 12
#: A direction in which the gap changes by less than this share of its steepest slope runs along a
#: line on which the bands cross, and Newton's steps leave it alone.
_ALONG_A_CROSSING = 1e-3
#: The factors that make a band's minimum, or its maximum, the lowest value.
MINIMUM = 1
MAXIMUM = -1

#: A function of the position, which returns a value and its gradient.
_Height = Callable[[Floats], tuple[float, Floats]]


class Edge(NamedTuple):
    """The ``MINIMUM`` or the ``MAXIMUM`` of the band with an index, over the zone."""

    band: int
    sign: int


class Estimate(NamedTuple):
    """An energy, and the error that the mesh may have left in it, both in eV."""

    energy: float
    error: float


class Survey(NamedTuple):
    """The mesh from which a search starts, and the search's callback."""

    mesh: ZoneMesh
    progress: ProgressCallback


class _Minimum(NamedTuple):
    """The end of a descent, with the value there and what more it expected to gain."""

    position: Floats
    value: float
    remainder: float


class _Approach(NamedTuple):
    """A point where the two middle bands come closest, with their mean energy and gap in eV."""

    k: Floats
    energy: float
    gap: float


class _Extent(NamedTuple):
    """The five fields of ``FlatBands`` into which it unpacks."""

    width: float
    gap_below: float
    gap_above: float
    bottom: float
    top: float


class FlatBands(_Extent):
    """The extent of the bands beside neutrality over the whole zone, in eV.

    Args:
        width: The distance from the bottom of the lowest band to the top of the highest.
        gap_below: The indirect gap to the band below. A negative one is an overlap.
        gap_above: The indirect gap to the band above, or NaN if the model has none.
        bottom: The lowest energy of the bands.
        top: The highest energy of the bands.
    """

    #: The most in eV that the mesh may have left in one of the five numbers. It is NaN in a record
    #: that no band model made.
    mesh_error: float = math.nan


class _Places(NamedTuple):
    """The two fields of ``DiracPoints`` into which it unpacks."""

    k: Floats
    energies: Floats


class DiracPoints(_Places):
    """The points where the two flat bands of the valley +1 touch or come closest.

    They are sorted by rising energy, and the record unpacks as ``k, energies``.

    Args:
        k: The points in the first zone, as fractions of (g1, g2), of shape (points, 2).
        energies: The energies in eV, halfway between the two bands, of shape (points,).
        gaps: The direct gaps in eV, of shape (points,). By default the bands touch.
    """

    #: The direct gap at each point in eV. It is 0 where the bands touch, to within 1e-9 eV.
    gaps: Floats

    def __new__(cls, k: Floats, energies: Floats, gaps: Floats | None = None) -> DiracPoints:
        """Make the record, with ``gaps`` as an attribute beside the tuple's two fields."""
        points = super().__new__(cls, k, energies)
        points.gaps = np.zeros(len(energies)) if gaps is None else gaps
        return points

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, gaps={self.gaps!r})"

    @classmethod
    def _make(cls, iterable: Any) -> DiracPoints:  # type: ignore[override]
        """Make the record from its fields, through ``__new__`` so that it has gaps."""
        return cls(*iterable)

    def _replace(self, **changes: Any) -> DiracPoints:
        """Return a changed copy that keeps the gaps."""
        return DiracPoints(**self._asdict() | {"gaps": self.gaps} | changes)


def part_of(progress: ProgressCallback | None, index: int, parts: int) -> ProgressCallback:
    """Return the callback of the stage ``index`` among equal ``parts`` that count to 100."""

    def report(done: int, total: int) -> None:
        if progress:
            progress(100 * (index * total + done) // (parts * total), 100)

    return report


def extreme(mesh: ZoneMesh, edge: Edge) -> Estimate:
    """Return the energy of a band's edge, with the depth that unvisited triangles may hide."""
    search = _EdgeSearch(mesh, edge)
    cover = mesh.regular(search.bands)
    for _ in range(_MAX_ROUNDS):
        cover = mesh.refined(cover, search.urgency, _HALVINGS)
        hidden = search.descend_in(cover)
        if hidden < max(_WORTH_A_ROUND, search.tolerance):
            break
    lowest = search.exact_lowest(cover) if mesh.sketch_error else search.lowest
    error = max(hidden, search.remainder, mesh.sketch_error)
    return Estimate(float(edge.sign * lowest), error)


def reach(mesh: ZoneMesh, edge: Edge) -> float:
    """Return an energy in eV that a band's edge is unlikely to pass, without any search."""
    search = _EdgeSearch(mesh, edge)
    cover = mesh.regular(search.bands)
    bounds = _lower_bounds(search.heights(cover), cover.misses(edge.band))
    return float(edge.sign * bounds.min())


class _EdgeSearch:
    """The search for the lowest height, which is a band's energy times the sign of its edge."""

    def __init__(self, mesh: ZoneMesh, edge: Edge) -> None:
        self._mesh = mesh
        self._edge = edge
        self.bands = range(edge.band, edge.band + 1)
        heights = self.heights(mesh.regular(self.bands)).energies
        #: In eV. A triangle that may hide less than this is not refined.
        self.tolerance = mesh.edge_tolerance(edge.band, float(np.ptp(heights)))
        #: The lowest height so far, and what more its descent expected to gain, in eV.
        self.lowest = float(heights.min())
        self.remainder = 0.0
        #: The positions at which descents have ended.
        self._ends: list[Floats] = []

    def heights(self, cover: Cover) -> Surface:
        """Return the heights and their slopes at the corners of these triangles."""
        band = cover.band(self._edge.band)
        return Surface(band.corners, self._edge.sign * band.energies, self._edge.sign * band.slopes)

    def urgency(self, cover: Cover) -> Floats:
        """Return how much each triangle may hide below the lowest height, in tolerances."""
        heights = self.heights(cover)
        misses = cover.misses(self._edge.band)
        promise = min(self.lowest, heights.energies.min()) - _lower_bounds(heights, misses)
        return np.minimum(promise, misses) / self.tolerance

    def descend_in(self, cover: Cover) -> float:
        """Descend from the most promising triangles, and return what the others may hide in eV."""
        heights = self.heights(cover)
        bounds = _lower_bounds(heights, cover.misses(self._edge.band))
        lowest_corners = heights.energies.min(axis=1)
        self.lowest = min(self.lowest, float(lowest_corners.min()))
        # A place that is slightly higher on a sketch may be the lowest on the exact levels.
        margin = self._mesh.sketch_error - _SETTLED
        promising = np.flatnonzero(bounds < self.lowest + margin)

        def without_those_near(rows: Integers, position: Floats | Integers) -> Integers:
            visited = _are_near(cover.corners, position, self._mesh)
            return rows[~_have_twins(heights.energies[rows], heights.energies[visited])]

        for position in self._ends:
            promising = without_those_near(promising, position)
        for _ in range(_MAX_DESCENTS):
            if not promising.size:
                break
            row = promising[lowest_corners[promising].argmin()]
            corner = cover.corners[row, heights.energies[row].argmin()]
            end = _descend(self._height, *_start_within(cover.corners[row], corner), _SETTLED)
            self._ends.append(end.position)
            if end.value < self.lowest:
                self.lowest = end.value
                self.remainder = end.remainder
            promising = without_those_near(promising, corner)
            promising = without_those_near(promising, end.position)
            promising = promising[bounds[promising] < self.lowest + margin]
        return float(self.lowest - bounds[promising].min(initial=self.lowest))

    def exact_lowest(self, cover: Cover) -> float:
        """Return the lowest exact height of the places that tie within the sketch's error."""
        heights = self.heights(cover)
        lowest_corner = cover.corners.reshape(-1, 2)[heights.energies.argmin()].astype(float)
        places = [*self._ends, lowest_corner]
        sketched = np.array([self._height(position)[0] for position in places])
        order = sketched.argsort()
        are_close = sketched[order] <= sketched.min() + self._mesh.sketch_error
        # Places of one height are twins by symmetry, and one stands for all.
        are_new = np.diff(sketched[order], prepend=-np.inf) > _SETTLED
        rows = order[are_close & are_new]
        return min(self._exact_near(places[row], cover.bands) for row in rows)

    def _exact_near(self, position: Floats, bands: range) -> float:
        """Return the exact height at a sketch's minimum, or lower down if that is a cone's apex.

        The sketch's error moves an apex, which changes the height at first order.
        """
        energies, slopes = self._mesh.exact_probe(position, bands)
        column = bands.index(self._edge.band)
        gap = abs(np.delete(energies, column) - energies[column]).min(initial=np.inf)
        if not _OFF_AN_APEX < gap < 2 * self._mesh.sketch_error:
            return float(self._edge.sign * energies[column])

        def height(position: Floats) -> tuple[float, Floats]:
            energies, slopes = self._mesh.exact_probe(position, self.bands)
            return self._edge.sign * energies[0], self._edge.sign * slopes[0]

        first_step = min(gap / 2 / np.linalg.norm(slopes[column]), STEP)
        return _descend(height, position, float(first_step), SAME_LEVEL).value

    def _height(self, position: Floats) -> tuple[float, Floats]:
        """Return the height and its slope at one position."""
        energies, slopes = self._mesh.probe(position, self.bands)
        return self._edge.sign * energies[0], self._edge.sign * slopes[0]


def _lower_bounds(surface: Surface, misses: Floats) -> Floats:
    """Return a value for each triangle below which a surface is unlikely to fall within it."""
    sampled = np.minimum(surface.energies, surface.predicted().energies).min(axis=1)
    # A parabola falls below those six points by at most a third of its sag along a whole side.
    sags = (-surface.bulges()).max(axis=1).clip(0)
    bounds: Floats = sampled - sags / 3 - 2 * misses
    return bounds


def _start_within(corners: Integers, corner: Integers) -> tuple[Floats, float]:
    """Return the start of a descent from a triangle's corner, and the length of its first step.

    The start lies off the corner and off the mirror lines, where symmetry may put a saddle.
    """
    inside = np.array([0.2, 0.33, 0.47]) @ corners
    return corner + 0.2 * (inside - corner), 0.3 * float(np.ptp(corners[:, 0]))


def _are_near(corners: Integers, position: Floats | Integers, mesh: ZoneMesh) -> NDArray[np.bool_]:
    """Return whether each triangle has a corner within its own size of a position or its images."""
    separations = (corners - position + mesh.period / 2) % mesh.period - mesh.period / 2
    are_near: NDArray[np.bool_] = abs(separations).max(axis=2).min(axis=1) < np.ptp(
        corners[..., 0], axis=1
    )
    return are_near


def _have_twins(energies: Floats, others: Floats) -> NDArray[np.bool_]:
    """Return whether each triangle has the corner energies of another, as symmetry makes them."""
    differences = np.sort(energies)[:, None] - np.sort(others)
    have_twins: NDArray[np.bool_] = (abs(differences).max(axis=2) < SAME_LEVEL).any(axis=1)
    return have_twins


def _descend(
    height: _Height, position: Floats, first_step: float, settled: float, share: float = 0
) -> _Minimum:
    """Follow a function downhill, until less than ``settled`` plus a ``share`` of it is to gain.

    This is BFGS with a line search that only brackets, which also converges to the apex of a cone
    (Lewis and Overton, Math. Program. 141, 135). SciPy's line search gives up at such a kink.
    """
    value, gradient = height(position)
    if not gradient.any():
        return _Minimum(position, value, 0.0)
    inverse_hessian = first_step / np.linalg.norm(gradient) * np.eye(2)
    probes = 1
    while True:
        direction = -inverse_hessian @ gradient
        gain = float(-gradient @ direction)
        if gain < settled + share * abs(value) or probes >= _MAX_PROBES:
            return _Minimum(position, value, gain)
        direction *= min(1, STEP / np.linalg.norm(direction))
        slope = gradient @ direction
        too_short = 0.0
        too_long = math.inf
        length = 1.0
        best = _Minimum(position, value, 0.0)
        for _ in range(_MAX_TRIALS):
            step = length * direction
            new_value, new_gradient = height(position + step)
            probes += 1
            if new_value < best.value:
                best = _Minimum(position + step, new_value, 0.0)
            if new_value >= value + _SLACK * share * abs(value):
                too_long = length
            elif new_gradient @ direction < 0.9 * slope:  # It falls almost as steeply as before.
                too_short = length
            else:
                break
            if -slope * too_long < settled:
                return best
            length = min(2 * length, (too_short + too_long) / 2)
        else:
            return best._replace(remainder=float(-slope * length))
        change = new_gradient - gradient
        curvature = step @ change
        projector = np.eye(2) - np.outer(step, change) / curvature
        inverse_hessian = projector @ inverse_hessian @ projector.T
        inverse_hessian += np.outer(step, step) / curvature
        position = position + step
        value = new_value
        gradient = new_gradient


def dirac_points(survey: Survey) -> DiracPoints:
    """Return where the two middle bands touch or come closest."""
    mesh, progress = survey
    valley = mesh.couplings.valley
    middle_bands = range(-1, 1)
    g_length = float(np.hypot(*valley.g.T).mean())
    approaches: list[_Approach] = []

    def is_known(k: Floats) -> bool:
        separations = (zone.shortest_vector(k - each.k, valley.reciprocal) for each in approaches)
        return any(np.hypot(*vector) < _SAME_POINT * g_length for vector in separations)

    def squared_gap(position: Floats) -> tuple[float, Floats]:
        # Unlike the gap itself, its square is smooth at a cone.
        energies, slopes = mesh.probe(position, middle_bands)
        gap = energies[1] - energies[0]
        return gap**2, 2 * gap * (slopes[1] - slopes[0])

    tolerance = max(mesh.noise(0), SAME_LEVEL)
    cover = mesh.regular(middle_bands)
    cover = mesh.refined(cover, lambda cover: _threats_to_gap(cover) / tolerance, _HALVINGS)
    gaps = cover.gap_below(0)
    starts = _local_minima(gaps, mesh.period)
    for done, (row, corner) in enumerate(starts):
        progress(done, len(starts))
        narrowest = sorted(point.gap for point in approaches)
        # Between the points, a gap is taken to fall no further than it rises to a neighbour.
        least_possible = gaps.energies[row, corner] - 2 * np.ptp(gaps.energies[row])
        if len(narrowest) > 1 and least_possible > narrowest[1] + _AS_CLOSE:
            continue
        start, first_step = _start_within(gaps.corners[row], gaps.corners[row, corner])
        end = _descend(squared_gap, start, first_step, _SETTLED**2, _SETTLED_SHARE)
        k = mesh.fractions(end.position)
        if gaps.energies[row, corner] < math.sqrt(end.value) + _SETTLED:
            k = mesh.fractions(gaps.corners[row, corner])  # Symmetry may hold it exactly there.
        if not is_known(k):
            point = _polished(mesh.couplings, k, g_length / mesh.side)
            if not is_known(point.k):
                approaches.append(point)
    return _narrowest(approaches, valley.reciprocal)


def _threats_to_gap(cover: Cover) -> Floats:
    """Return how far in eV the middle gap may be overrun in each triangle.

    The two bands may meet, or a steep band from outside may cross one of them between the corners.
    """
    gaps = cover.gap_below(0)
    threats = gaps.undershoots()
    for upper in (-1, 1):
        if upper - 1 in cover.bands and upper in cover.bands:
            intrusions = cover.gap_below(upper).undershoots() - gaps.energies.min(axis=1)
            threats = np.maximum(threats, intrusions)
    return threats


def _local_minima(surface: Surface, period: int) -> list[tuple[int, int]]:
    """Return the vertices that no neighbour undercuts, from the lowest up.

    Each is given as the row of its steepest triangle, and its corner in that triangle.
    """
    vertices = triangles.Vertices(surface.corners, period)
    values = vertices.values(surface.energies)
    joined = vertices.find(vertices.joined(surface.corners)[0])
    lowest_around = values.copy()
    np.minimum.at(lowest_around, joined, values[joined].min(axis=1, keepdims=True))
    minima = np.flatnonzero(values <= lowest_around)
    at_corners = vertices.find(surface.corners)
    spans = np.ptp(surface.energies, axis=1)
    places = []
    for vertex in minima[values[minima].argsort()]:
        rows, corners = np.nonzero(at_corners == vertex)
        steepest = spans[rows].argmax()
        places.append((int(rows[steepest]), int(corners[steepest])))
    return places


def _narrowest(approaches: list[_Approach], reciprocal: Floats) -> DiracPoints:
    """Return the two approaches with the narrowest gaps and any that tie, by rising energy."""
    two_narrowest = sorted(point.gap for point in approaches)[:2]
    widest = two_narrowest[-1] + _AS_CLOSE
    kept = [
        point._replace(k=zone.shortest_image(point.k, reciprocal))
        for point in approaches
        if point.gap <= widest
    ]
    kept.sort(key=lambda point: (round(point.energy, 8), -point.k[0]))
    return DiracPoints(
        np.array([point.k for point in kept]),
        np.array([point.energy for point in kept]),
        np.array([point.gap for point in kept]),
    )


def _polished(couplings: Couplings, k: Floats, max_step: float) -> _Approach:
    """Return the closest approach beside k on the whole matrix, which alone can close a gap fully.

    On the two states at k, H is a constant plus d·σ, and the gap is 2|d|. Each of Newton's steps
    solves the linearised d = 0 by least squares, and is at most ``max_step`` long, in 1/Å.
    """
    valley = couplings.valley
    waves = valley.waves(k)  # A change of basis on the way would make the steps cycle.
    best = _Approach(k, math.nan, math.inf)
    for _ in range(_MAX_NEWTON_STEPS):
        matrix = couplings.matrix(k, waves, turned=True)
        middle = len(matrix) // 2
        energies, pair = scipy.linalg.eigh(matrix, subset_by_index=(middle - 1, middle))
        gap = float(energies[1] - energies[0])
        if gap < _TOUCHING:
            return _Approach(k, float(energies.mean()), 0.0)
        if gap >= best.gap:
            break
        best = _Approach(k, float(energies.mean()), gap)
        if gap > _AS_CLOSE:  # The descent has placed so wide a gap well enough.
            break
        slopes = []  # of 2d, along x and y
        for axis in (0, 1):
            derivative = pair.conj().T @ couplings.matrix(k, waves, turned=True, along=axis) @ pair
            splitting = derivative[1, 1] - derivative[0, 0]
            mixing = derivative[0, 1]
            slopes.append([splitting.real, 2 * mixing.real, 2 * mixing.imag])
        step = np.linalg.lstsq(np.transpose(slopes), [-gap, 0, 0], _ALONG_A_CROSSING)[0]
        no_step_helps = np.linalg.norm(step @ slopes) < 1e-3 * gap
        if no_step_helps or np.hypot(*step) > max_step:
            break
        k = k + step @ np.linalg.inv(valley.reciprocal)
    return best
