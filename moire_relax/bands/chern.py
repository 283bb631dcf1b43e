"""Chern numbers, from the fluxes through a mesh that is refined until each flux is reliable.

With the link U(k, k') = det ⟨u_m(k)|u_n(k')⟩ between the states of a group at two points,

    flux of a cell = -arg Π U around it,        C = Σ fluxes / 2π.

A uniform mesh gives an integer whether or not the bands touch. So a cell is quartered while
the states turn fast along its edge, or its flux is large, or it holds a steep minimum of a gap.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..errors import UnsupportedProblemError, warn_accuracy
from ..geometry import zone
from ..numerics.arrays import Complexes, Floats, Integers
from .bloch import Eigenstates, band_words, check_gaps, numbers_of, touching
from .valley import MAX_SIZE, Valley, mean_g

#: The most wave vectors that are solved before a Chern number is refused.
MAX_POINTS = 5000
_FINEST = 2**30  # steps along a side of the first cells
_PERIOD = 6 * _FINEST  # steps along a side of the zone, which starts as 6 × 6 cells
#: A smaller |U| means that the states have turned by over 45°, too far to trust its phase.
_MIN_LINK = 0.7
#: In radians. A flux must stay well below π, where it could be mistaken by 2π.
_MAX_FLUX = 1.0
#: A gap is in doubt up to so many times the levels' error, since both of its levels may be off.
_ERRORS_IN_A_GAP = 2
#: A cutoff is advised only if it is larger by this factor, since less adds hardly any waves.
_LEAST_RAISE = 1.02
#: A wave vector, in whole steps along the shortest reciprocal basis.
Point = tuple[int, int]


class Cell(NamedTuple):
    """A cell of the mesh: its first corner (i, j) and the length of its sides, in steps."""

    i: int
    j: int
    side: int

    def corners(self) -> list[Point]:
        """Return the four corners, anticlockwise."""
        i, j, side = self
        return [(i, j), (i + side, j), (i + side, j + side), (i, j + side)]

    def quarters(self) -> list[Cell]:
        """Return the four cells into which this one divides."""
        first = Cell(self.i, self.j, self.side // 2)
        return [Cell(i, j, first.side) for i, j in first.corners()]

    def boundary(self, is_solved: Callable[[Point], bool]) -> list[Point]:
        """Return the points around the cell, anticlockwise, with those of finer neighbours."""
        corners = self.corners()
        sides = zip(corners, corners[1:] + corners[:1], strict=True)
        return [point for side in sides for point in _along(*side, is_solved)]


def _along(start: Point, end: Point, is_solved: Callable[[Point], bool]) -> Iterator[Point]:
    """Yield the solved points on a side, from its start up to but without its end."""
    middle = (start[0] + end[0]) // 2, (start[1] + end[1]) // 2
    if middle in (start, end) or not is_solved(middle):
        yield start
        return
    yield from _along(start, middle, is_solved)
    yield from _along(middle, end, is_solved)


def berry_flux(boundary: list[Point], link: Callable[[Point, Point], complex]) -> float | None:
    """Return the Berry flux through a boundary in radians, or None if it is unreliable."""
    product = 1 + 0j
    for start, end in zip(boundary, boundary[1:] + boundary[:1], strict=True):
        overlap = link(start, end)
        if abs(overlap) < _MIN_LINK:
            return None
        product *= overlap
    flux = -math.atan2(product.imag, product.real)
    return flux if abs(flux) <= _MAX_FLUX else None


class _Sample(NamedTuple):
    """The states of a group at one k, with their rows' ascending keys and the two gaps."""

    keys: Integers
    vectors: Complexes
    gaps: list[float]

    @staticmethod
    def at(states: Eigenstates, k: Floats, indices: range) -> _Sample:
        """Return the sample of the bands with these indices at k."""
        group = states.at(k, indices)
        keys = group.keys(states.valley)
        order = keys.argsort()
        return _Sample(keys[order], group.vectors[order], group.gaps.tolist())

    def link(self, other: _Sample) -> complex:
        """Return the determinant of the overlaps with another sample, on the waves of both."""
        theirs = other.keys.searchsorted(self.keys).clip(max=len(other.keys) - 1)
        shared = other.keys[theirs] == self.keys
        overlaps = self.vectors[shared].conj().T @ other.vectors[theirs[shared]]
        return complex(np.linalg.det(overlaps))


def _folded(point: Point) -> Point:
    """Return the image of a point within the first period of the mesh."""
    return point[0] % _PERIOD, point[1] % _PERIOD


def _better_cutoff(valley: Valley) -> float | None:
    """Return a larger Λ in 1/Å at which the states can still be found, or None if there is none."""
    rules = valley.rules
    largest_for_states = math.sqrt(MAX_SIZE / rules.size(valley.layout, 1))
    largest = min(rules.largest_cutoff(valley.layout), largest_for_states)
    # The margin keeps the value within the limit once a message has rounded it.
    cutoff = min(valley.cutoff + 2 * mean_g(valley.layout), 0.99 * largest)
    return cutoff if cutoff > _LEAST_RAISE * valley.cutoff else None


class Fluxes:
    """The Berry fluxes of a group of bands in the valley ``sign``, on an adaptive mesh.

    The states are always those of the valley +1. The sign multiplies the Chern number, and the k
    that a refusal names.
    """

    def __init__(self, states: Eigenstates, indices: range, sign: int) -> None:
        self._states = states
        self._indices = indices
        self._sign = sign
        self._samples: dict[Point, _Sample] = {}
        self._solved_points: set[Point] = set()
        self._links: dict[tuple[Point, Point], complex] = {}

    def chern_number(self, progress: zone.ProgressCallback | None = None) -> int:
        """Return the Chern number.

        Raises:
            UnsupportedProblemError: If another band touches the group, or the mesh cannot resolve
                the number.
        """
        starts = range(0, _PERIOD, _FINEST)
        cells = {Cell(i, j, _FINEST) for i, j in itertools.product(starts, starts)}
        new_cells = cells
        self._states.patches.expect(np.array([self._k((cell.i, cell.j)) for cell in cells]))
        while True:
            for point in sorted({point for cell in new_cells for point in cell.corners()}):
                self._sample(point)
            boundaries = {cell: self._boundary(cell) for cell in cells}
            fluxes = {cell: berry_flux(points, self._link) for cell, points in boundaries.items()}
            unresolved = {cell for cell, flux in fluxes.items() if flux is None}
            doubtful = unresolved | self._steep_cells(boundaries)
            if progress is not None:
                progress(len(self._solved_points), len(self._solved_points) + 4 * len(doubtful))
            if not doubtful:
                turns = sum(filter(None, fluxes.values())) / (2 * math.pi)
                handedness = np.sign(np.linalg.det(self._states.valley.g))
                return self._sign * round(turns * handedness)
            divided = self._cells_to_divide(doubtful, boundaries)
            new_cells = {quarter for cell in divided for quarter in cell.quarters()}
            cells = (cells - divided) | new_cells

    def _cells_to_divide(
        self, doubtful: set[Cell], boundaries: dict[Cell, list[Point]]
    ) -> set[Cell]:
        """Return the unresolved cells with the narrowest gaps, to find a touching early.

        Raises:
            UnsupportedProblemError: If the mesh can be refined no further.
        """
        gaps = {}
        for cell in doubtful:
            gaps[cell] = min(min(self._samples[point].gaps) for point in boundaries[cell])
        narrowest = min(gaps.values())
        chosen = {cell for cell in doubtful if gaps[cell] <= 2 * narrowest}
        if len(self._solved_points) > MAX_POINTS or min(cell.side for cell in chosen) == 1:
            worst = min(chosen, key=gaps.__getitem__)
            k = self._reported_k((worst.i, worst.j))
            raise UnsupportedProblemError(
                f"The Chern number of {band_words(self._indices)} is not resolved by "
                f"{len(self._solved_points):,} points. Their gap is {1e3 * narrowest:.2g} meV near "
                f"k = ({k[0]:z.5f}, {k[1]:z.5f}). "
                "Take a larger group, or widen the gap with a potential or a mass."
            )
        return chosen

    def confirm(self, error: float, other: Callable[[], Eigenstates]) -> None:
        """Refuse the Chern number, or warn of it, if the cutoff's error could close a gap.

        A gap that is wide beside that error costs no further solve.

        Args:
            error: The error that the cutoff leaves in the levels, in eV.
            other: A function that makes the states of another cutoff.

        Raises:
            TouchingError: If the bands at such a gap change places at the other cutoff.
        """
        point = min(self._samples, key=lambda each: min(self._samples[each].gaps))
        sample = self._samples[point]
        if min(sample.gaps) > _ERRORS_IN_A_GAP * error:
            return
        gap_below, gap_above = sample.gaps
        is_above = gap_above < gap_below
        other_sample = _Sample.at(other(), self._k(point), self._indices)
        if abs(sample.link(other_sample)) < _MIN_LINK:
            problem = "change places if the cutoff (--cutoff) is raised"
            raise touching(self._indices, is_above, self._reported_k(point), problem)
        warn_accuracy(self._doubt(point, is_above, error))

    def _doubt(self, point: Point, is_above: bool, error: float) -> str:
        """Return the warning of a narrow gap above or below the group, for an error in eV."""
        indices = self._indices
        boundary = indices.stop if is_above else indices.start
        lower, upper = numbers_of(range(boundary - 1, boundary + 1))
        gap = min(self._samples[point].gaps)
        k = self._reported_k(point)
        cutoff = _better_cutoff(self._states.valley)
        if cutoff is None:
            larger = range(min(indices.start, boundary - 1), max(indices.stop, boundary + 1))
            remedy = f"The cutoff is at its limit, so take the group {tuple(numbers_of(larger))}."
        else:
            remedy = f"Raise the cutoff, as to cutoff={cutoff:.3g} (--cutoff {cutoff:.3g})."
        return (
            f"The Chern number of {band_words(indices)} is in doubt: bands {lower} and {upper} are "
            f"only {1e3 * gap:.2g} meV apart at k = ({k[0]:z.5f}, {k[1]:z.5f}), and the cutoff may "
            f"leave an error of {1e3 * error:.2g} meV in each. {remedy}"
        )

    def _k(self, point: Point) -> Floats:
        """Return a point's wave vector in the valley +1, in fractions of (g1, g2)."""
        return np.divide(point, _PERIOD) @ self._states.valley.basis

    def _reported_k(self, point: Point) -> Floats:
        """Return a point's wave vector for a message: in the first zone of the user's valley."""
        return self._sign * zone.shortest_image(self._k(point), self._states.valley.reciprocal)

    def _sample(self, point: Point) -> None:
        """Take the states at a new point, and check that the group is isolated there."""
        if point in self._samples:
            return
        sample = _Sample.at(self._states, self._k(point), self._indices)
        self._samples[point] = sample
        check_gaps(self._indices, np.array(sample.gaps), self._reported_k(point))
        self._solved_points.add(_folded(point))

    def _boundary(self, cell: Cell) -> list[Point]:
        """Return the points around a cell, each of which then has its sample."""
        boundary = cell.boundary(lambda point: _folded(point) in self._solved_points)
        for point in boundary:
            self._sample(point)
        return boundary

    def _link(self, start: Point, end: Point) -> complex:
        """Return the link from one sampled point to another."""
        if (start, end) not in self._links:
            link = self._samples[start].link(self._samples[end])
            self._links |= {(start, end): link, (end, start): link.conjugate()}
        return self._links[start, end]

    def _steep_cells(self, boundaries: dict[Cell, list[Point]]) -> set[Cell]:
        """Return the cells around a gap's local minimum in which that gap varies twofold."""
        steep = set()
        for which in (0, 1):  # the gap below, and the gap above
            gaps = {}
            cells_at: dict[Point, list[tuple[Cell, float]]] = defaultdict(list)
            for cell, boundary in boundaries.items():
                gaps[cell] = [self._samples[point].gaps[which] for point in boundary]
                for point, gap in zip(boundary, gaps[cell], strict=True):
                    cells_at[_folded(point)].append((cell, gap))
            for cells in cells_at.values():
                is_minimum = all(gap <= min(gaps[cell]) + 1e-9 for cell, gap in cells)
                if is_minimum:
                    steep |= {cell for cell, gap in cells if max(gaps[cell]) > 2 * gap}
        return steep
