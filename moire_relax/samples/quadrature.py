"""Integrals over a sample: 3 × 3 Gauss points in whole cells, and slices of those that are cut."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ..numerics.arrays import Floats, Integers, Vector
from ..numerics.threads import each
from .outline import Outline, crossings
from .splines import SPAN, Order, SplineGrid, gauss, sparse_rows

_WHOLE = 3
#: Points across a slice and along it, which integrate a product of two splines exactly.
_ACROSS, _ALONG = 9, 5
_PATCH = 2**14  # points


class Patch(NamedTuple):
    """Some of the points: a column x and a row y, or two lists."""

    number: int
    x: Floats
    y: Floats
    #: Small arrays, whose product is the weights.
    factors: tuple[Vector, ...]

    @property
    def weights(self) -> Floats:
        """In Å²."""
        return reduce(np.multiply, self.factors)


class Quadrature:
    """The points of one grid within one outline."""

    def __init__(self, grid: SplineGrid, outline: Outline) -> None:
        self.grid = grid
        #: The pieces of the cells that are cut: their cells, and each one's points and weights.
        self.cells, self.points, self.weights = _pieces(grid, outline)
        axes = [start + grid.step * np.arange(n) for start, n in zip(*grid[::2], strict=True)]
        centres = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) + grid.step / 2
        self.whole: Vector = outline.contains(centres)
        self.whole[*self.cells.T] = False
        fractions, weights = gauss(_WHOLE)
        x, self._y = (np.add.outer(axis, grid.step * fractions).ravel() for axis in axes)
        wx, wy = (np.tile(grid.step * weights, n) for n in grid.shape)
        self._rows = max(_PATCH // (_WHOLE * len(wy)), 2)
        self.patches: list[Patch] = []
        for first in range(0, grid.shape[0], self._rows):
            inside = self.whole[first : first + self._rows].repeat(_WHOLE, 0).repeat(_WHOLE, 1)
            part = slice(_WHOLE * first, _WHOLE * first + len(inside))
            areas = wx[part, None], wy, inside
            self.patches.append(Patch(len(self.patches), x[part, None], self._y[None], areas))
        x, y = self.points.reshape(-1, 2).T
        self.patches.append(Patch(len(self.patches), x, y, (self.weights.ravel(),)))

    @cached_property
    def _plain(self) -> tuple[Floats, Any, Any]:
        return self._matrices((0, 0))

    @property
    def cut_matrix(self) -> Any:
        """Sparse, from the amplitudes to the values at the points of the cut cells."""
        return self._plain[2]

    def cut_shapes(self, order: Order, part: slice = slice(None)) -> Floats:
        """A derivative of the 25 splines at each piece's points."""
        grid = self.grid
        fractions = (self.points[part] - grid.start) / grid.step - self.cells[part, None]
        x, y = (grid.shapes(fractions[..., axis], order[axis]) for axis in (0, 1))
        return (x[..., :, None] * y[..., None, :]).reshape(*x.shape[:2], SPAN**2)

    def alive(self, cells: Integers) -> Integers:
        """The flat numbers of the 25 splines in each of some cells."""
        stride = [self.grid.splines[1], 1]
        return (cells @ stride)[:, None] + np.mgrid[:SPAN, :SPAN].reshape(2, -1).T @ stride

    def integrated(
        self,
        density: Callable[[Patch, Floats], Floats],
        amplitudes: Floats,
        order: Order = (0, 0),
    ) -> Floats:
        """Each spline's sum with a vector ``density(patch, field)``, which includes the weights.

        The field is that of the amplitudes. With an order, both are differentiated.
        """
        across, along, cut = self._matrices(order) if any(order) else self._plain
        count, width = self.grid.splines
        lines = np.ascontiguousarray((along @ amplitudes.reshape(-1, width).T).T)
        lines = lines.reshape(2, count, -1)

        def summed(patch: Patch) -> Floats:
            rows, first = len(patch.x), patch.number * self._rows
            block = across[:rows, : rows // _WHOLE + SPAN - 1]
            return block.T @ density(patch, block @ lines[:, first : first + block.shape[1]])

        sums = np.zeros_like(lines)
        for number, part in enumerate(each(summed, self.patches[:-1])):
            sums[:, number * self._rows :][:, : part.shape[1]] += part
        total = (along.T @ sums.reshape(2 * count, -1).T).T.reshape(2, -1)
        values = np.array([cut @ part for part in amplitudes.reshape(2, -1)])
        for row, part in zip(total, density(self.patches[-1], values), strict=True):
            row += cut.T @ part
        return total.reshape(amplitudes.shape)

    def _matrices(self, order: Order) -> tuple[Floats, Any, Any]:
        """Along x for one patch, along y, and of the cut cells."""
        grid = self.grid
        across = grid.matrix(0, self.patches[0].x.ravel(), order[0]).toarray()
        shapes = self.cut_shapes(order)
        columns = np.broadcast_to(self.alive(self.cells)[:, None], shapes.shape)
        cut = sparse_rows(shapes, columns, grid.splines[0] * grid.splines[1])
        return across, grid.matrix(1, self._y, order[1]), cut


def _pieces(grid: SplineGrid, outline: Outline) -> tuple[Integers, Floats, Floats]:
    """Each cut cell is sliced wherever the edge enters it or turns, so each piece is smooth."""
    points = [outline.vertices]
    cells = [((outline.vertices - grid.start) // grid.step).astype(np.int64)]
    for axis in (0, 1):
        levels = grid.start[axis] + grid.step * np.arange(grid.shape[axis] + 1)
        lines, places = crossings(outline, axis, levels)
        others, both = grid.placed(1 - axis, places)[0], [axis, 1 - axis]
        for side in (1, 0):
            points.append(np.column_stack([levels[lines], places])[:, both])
            cells.append(np.column_stack([lines - side, others])[:, both])
    at, of = np.concatenate(points), np.concatenate(cells)
    # A slice of a disc must run across its arc, and not along it.
    x, y = abs(grid.start + grid.step * (of + 0.5)).T
    steep = x > y if outline.radius else np.zeros(len(of), bool)
    parts = [
        _sliced(grid, outline, axis, of[chosen], at[chosen, axis])
        for axis, chosen in enumerate((~steep, steep))
        if chosen.any()
    ]
    found: Any = tuple(map(np.concatenate, zip(*parts, strict=True)))
    return found


def _sliced(
    grid: SplineGrid, outline: Outline, axis: int, cells: Integers, breaks: Floats
) -> tuple[Integers, Floats, Floats]:
    own = np.unique(cells, axis=0)
    sides = grid.start[axis] + grid.step * own[:, axis]
    cells, breaks = np.vstack([cells, own, own]), np.hstack([breaks, sides, sides + grid.step])
    order = np.lexsort((breaks, *cells.T))
    cells, breaks, widths = cells[order], breaks[order], np.diff(breaks[order])
    kept = np.flatnonzero((cells[1:] == cells[:-1]).all(axis=1) & (widths > 1e-10 * grid.step))
    (across, across_weights), (along, along_weights) = gauss(_ACROSS), gauss(_ALONG)
    cells, widths = cells[kept], widths[kept, None]
    levels = breaks[kept, None] + widths * across
    lines, places = crossings(outline, axis, levels.ravel())
    order = np.lexsort((places, lines))
    lines, spans = lines[order][::2], places[order].reshape(-1, 2)
    low = grid.start[1 - axis] + grid.step * cells[lines // _ACROSS, 1 - axis, None]
    spans = (spans - low).clip(0, grid.step)
    filled = spans[:, 1] > spans[:, 0]
    lines, spans = lines[filled], spans[filled]
    ranks = np.arange(len(lines)) - np.searchsorted(lines, lines)  # a notch makes several spans
    most = ranks.max(initial=0) + 1
    keys, pieces = np.unique(lines // _ACROSS * most + ranks, return_inverse=True)
    ends, slices = np.zeros((len(keys), _ACROSS, 2)), keys // most
    ends[pieces, lines % _ACROSS] = spans
    lengths = np.diff(ends)
    low = grid.start[1 - axis] + grid.step * cells[slices, 1 - axis, None, None]
    both = np.broadcast_arrays(levels[slices, :, None], low + ends[..., :1] + lengths * along)
    points = np.stack(both[::-1] if axis else both, axis=-1).reshape(-1, _ACROSS * _ALONG, 2)
    weights = (widths[slices] * across_weights)[..., None] * lengths * along_weights
    return cells[slices], points, weights.reshape(points.shape[:2])
