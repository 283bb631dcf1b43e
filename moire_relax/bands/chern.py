"""Chern numbers, from the fluxes through a mesh that is refined until each is beyond doubt.

A uniform mesh gives a whole number whether or not the bands touch. So a cell is quartered while
the states turn fast along its edge, or its flux is large, or it holds a steep minimum of a gap.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..errors import UnsupportedProblemError
from ..geometry import zone
from ..numerics.arrays import Complexes, Floats, Integers
from .bloch import Eigenstates, band_words, check_gaps, touching

MAX_POINTS = 5000
_FINEST = 2**30  # steps along a side of the first cells
_PERIOD = 6 * _FINEST
_LEAST_LINK, _MOST_FLUX = 0.7, 1.0
Point = tuple[int, int]
#: A corner, and the length of the sides.
Cell = tuple[int, int, int]


class _Frame(NamedTuple):
    keys: Integers
    vectors: Complexes
    gaps: list[float]

    @staticmethod
    def at(states: Eigenstates, k: Floats, places: range) -> _Frame:
        found = states.at(k, places)
        return _Frame(found.keys(states.valley), found.vectors, found.gaps.tolist())

    def link(self, other: _Frame) -> complex:
        _, ours, theirs = np.intersect1d(self.keys, other.keys, True, return_indices=True)
        return complex(np.linalg.det(self.vectors[ours].conj().T @ other.vectors[theirs]))


def _home(point: Point) -> Point:
    return point[0] % _PERIOD, point[1] % _PERIOD


def _corners(cell: Cell) -> list[Point]:
    i, j, side = cell
    return [(i, j), (i + side, j), (i + side, j + side), (i, j + side)]


def _quarters(cell: Cell) -> list[Cell]:
    return [(i, j, cell[2] // 2) for i, j in _corners((*cell[:2], cell[2] // 2))]


class Fluxes:
    """A group of bands in the valley +1. Refusals name the k of the valley ``sign``."""

    def __init__(self, states: Eigenstates, places: range, sign: int) -> None:
        self._states, self._places, self._sign = states, places, sign
        self._frames: dict[Point, _Frame] = {}
        self._homes: set[Point] = set()
        self._links: dict[tuple[Point, Point], complex] = {}

    def chern_number(self, progress: zone.Progress | None = None) -> int:
        """Or a refusal. The narrowest gap is followed first, so that a touching is found soon."""
        starts = range(0, _PERIOD, _FINEST)
        cells = new = {(i, j, _FINEST) for i, j in itertools.product(starts, starts)}
        while True:
            for point in sorted({point for cell in new for point in _corners(cell)}):
                self._add(point)
            rings = {cell: self._ring(cell) for cell in cells}
            fluxes = {cell: self._flux(ring) for cell, ring in rings.items()}
            doubtful = {cell for cell, flux in fluxes.items() if flux is None} | self._steep(rings)
            if progress is not None:
                progress(len(self._homes), len(self._homes) + 4 * len(doubtful))
            if not doubtful:
                total = sum(filter(None, fluxes.values())) / (2 * math.pi)
                return self._sign * round(total * np.sign(np.linalg.det(self._states.valley.g)))
            gaps = {cell: min(min(self._frames[x].gaps) for x in rings[cell]) for cell in doubtful}
            narrowest = min(gaps.values())
            chosen = {cell for cell in doubtful if gaps[cell] <= 2 * narrowest}
            if len(self._homes) > MAX_POINTS or min(side for *_, side in chosen) == 1:
                where = self._named(min(chosen, key=gaps.__getitem__))
                raise UnsupportedProblemError(
                    f"The Chern number of {band_words(self._places)} is not resolved by "
                    f"{len(self._homes):,} points. Their gap is {1e3 * narrowest:.2g} meV near "
                    "k = ({:z.5f}, {:z.5f}). ".format(*where)
                    + "Take a larger group, or widen the gap with a potential or a mass."
                )
            new = {quarter for cell in chosen for quarter in _quarters(cell)}
            cells = cells - chosen | new

    def confirm(self, error: float, other: Callable[[], Eigenstates]) -> None:
        """Where a gap is within the cutoff's error, another basis must give the same states."""
        point = min(self._frames, key=lambda each: min(self._frames[each].gaps))
        if min((frame := self._frames[point]).gaps) > 2 * error:
            return
        if abs(frame.link(_Frame.at(other(), self._k(point), self._places))) < _LEAST_LINK:
            problem = "change places if the cutoff (--cutoff) is raised"
            raise touching(self._places, frame.gaps[1] < frame.gaps[0], self._named(point), problem)

    def _k(self, point: Point) -> Floats:
        return np.divide(point, _PERIOD) @ self._states.valley.basis

    def _named(self, point: Point | Cell) -> Floats:
        return self._sign * zone.shortest_image(self._k(point[:2]), self._states.valley.reciprocal)

    def _add(self, point: Point) -> None:
        if point not in self._frames:
            frame = self._frames[point] = _Frame.at(self._states, self._k(point), self._places)
            check_gaps(self._places, np.array(frame.gaps), self._named(point))
            self._homes.add(_home(point))

    def _ring(self, cell: Cell) -> list[Point]:
        """Anticlockwise, through the points of finer neighbours too."""
        corners = _corners(cell)
        sides = zip(corners, corners[1:] + corners[:1], strict=True)
        return [point for side in sides for point in self._along(*side)]

    def _along(self, start: Point, end: Point) -> Iterator[Point]:
        middle = (start[0] + end[0]) // 2, (start[1] + end[1]) // 2
        if middle in (start, end) or _home(middle) not in self._homes:
            yield start
            return
        self._add(middle)
        yield from self._along(start, middle)
        yield from self._along(middle, end)

    def _flux(self, ring: list[Point]) -> float | None:
        """None, if it is in doubt."""
        product = 1 + 0j
        for pair in zip(ring, ring[1:] + ring[:1], strict=True):
            if pair not in self._links:
                link = self._frames[pair[0]].link(self._frames[pair[1]])
                self._links |= {pair: link, pair[::-1]: link.conjugate()}
            if abs(self._links[pair]) < _LEAST_LINK:
                return None
            product *= self._links[pair]
        flux = -math.atan2(product.imag, product.real)
        return flux if abs(flux) <= _MOST_FLUX else None

    def _steep(self, rings: dict[Cell, list[Point]]) -> set[Cell]:
        """The cells around a gap's local minimum in which that gap varies by a factor of two."""
        steep = set()
        for side in (0, 1):
            gaps = {c: [self._frames[x].gaps[side] for x in ring] for c, ring in rings.items()}
            around: dict[Point, list[tuple[Cell, float]]] = defaultdict(list)
            for cell, ring in rings.items():
                for point, gap in zip(ring, gaps[cell], strict=True):
                    around[_home(point)].append((cell, gap))
            for cells in around.values():
                if all(gap <= min(gaps[cell]) + 1e-9 for cell, gap in cells):
                    steep |= {cell for cell, gap in cells if max(gaps[cell]) > 2 * gap}
        return steep
