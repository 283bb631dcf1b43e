"""Integrals over a sample, as weighted sums over points: ∫ f d²x ≈ Σ w f(x).

A cell of the grid that lies wholly inside the outline is called whole, and has 3 × 3 Gauss points.
These lie on one mesh, so a spline field is evaluated there one axis at a time.

A cell that the edge cuts is divided into slices, wherever the edge enters it or turns. Within a
slice the edge is smooth. Gauss lines run through the slice, and each has Gauss points on its part
inside the outline. A notch can split those lines into several spans, and the spans of one rank
make a piece. Every piece thus has the same number of points.

The points are handled in patches: strips of the mesh, and last of all the list of the pieces.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ..numerics.arrays import Floats, Integers, Vector
from ..numerics.threads import each
from .outline import Outline, crossings
from .splines import SPAN, Order, SplineGrid, gauss, sparse_rows

#: The Gauss points along each side of a whole cell.
_WHOLE = 3
#: Points across a slice and along it, which integrate a product of two splines exactly.
_ACROSS = 9
_ALONG = 5
#: About so many points make a patch, which trades the size of its arrays against calls.
_PATCH_POINTS = 2**14
#: In steps of the grid. A thinner slice lies between two breaks that differ only by rounding.
_THINNEST_SLICE = 1e-10


class Patch(NamedTuple):
    """Some of the points, in Å: a mesh of a column x and a row y, or else two lists."""

    number: int
    x: Floats
    y: Floats
    #: Small arrays, whose product is the weights.
    factors: tuple[Vector, ...]

    @property
    def weights(self) -> Floats:
        """Each point has this weight in Å², which is 0 where it does not count."""
        return reduce(np.multiply, self.factors)


class _Pieces(NamedTuple):
    """The pieces of the cut cells, which have equally many points each."""

    #: The cell of each piece, of shape (pieces, 2).
    cells: Integers
    #: In Å, of shape (pieces, points, 2).
    points: Floats
    #: In Å², of shape (pieces, points).
    weights: Floats


class _Matrices(NamedTuple):
    """The maps from spline amplitudes to one derivative of the field at the points."""

    #: Dense, for one strip of the mesh. All strips have the same.
    along_x: Floats
    #: Sparse, for the whole mesh.
    along_y: Any
    #: Dense, from each piece's own splines to its points, as [piece, point, spline].
    cut: Floats


class Quadrature:
    """The points and weights of one grid within one outline."""

    def __init__(self, grid: SplineGrid, outline: Outline) -> None:
        self.grid = grid
        #: The pieces of the cells that are cut: their cells, and each one's points and weights.
        self.cells, self.points, self.weights = _pieces(grid, outline)
        corners = [grid.start[axis] + grid.step * np.arange(grid.shape[axis]) for axis in (0, 1)]
        centres = np.stack(np.meshgrid(*corners, indexing="ij"), axis=-1) + grid.step / 2
        #: Whether each cell lies wholly inside the outline.
        self.whole: Vector = outline.contains(centres)
        self.whole[*self.cells.T] = False

        fractions, weights = gauss(_WHOLE)
        x = np.add.outer(corners[0], grid.step * fractions).ravel()
        self._y = np.add.outer(corners[1], grid.step * fractions).ravel()
        x_weights = np.tile(grid.step * weights, grid.shape[0])
        y_weights = np.tile(grid.step * weights, grid.shape[1])
        #: So many rows of cells make a strip.
        self._rows = max(_PATCH_POINTS // (_WHOLE * len(y_weights)), 2)
        self.patches: list[Patch] = []
        for first in range(0, grid.shape[0], self._rows):
            inside = self.whole[first : first + self._rows].repeat(_WHOLE, 0).repeat(_WHOLE, 1)
            strip = slice(_WHOLE * first, _WHOLE * first + len(inside))
            factors = (x_weights[strip, None], y_weights, inside)
            self.patches.append(Patch(len(self.patches), x[strip, None], self._y[None], factors))
        cut_x, cut_y = self.points.reshape(-1, 2).T
        self.patches.append(Patch(len(self.patches), cut_x, cut_y, (self.weights.ravel(),)))

    @cached_property
    def _value_matrices(self) -> _Matrices:
        """The matrices of the field itself are kept, since every evaluation needs them."""
        return self._matrices((0, 0))

    @property
    def cut_matrix(self) -> Any:
        """This sparse matrix takes the amplitudes to the values at the pieces' points."""
        shapes = self._value_matrices.cut
        columns = np.broadcast_to(self._alive_in_pieces[:, None], shapes.shape)
        return sparse_rows(shapes, columns, self.grid.splines[0] * self.grid.splines[1])

    @cached_property
    def _alive_in_pieces(self) -> Integers:
        """Each piece has the 25 splines of these flat numbers, of shape (pieces, 25)."""
        return self.alive(self.cells)

    def cut_shapes(self, order: Order, part: slice = slice(None)) -> Floats:
        """Return a derivative of a cell's 25 splines, as [piece, point, spline]."""
        grid = self.grid
        fractions = (self.points[part] - grid.start) / grid.step - self.cells[part, None]
        x, y = (grid.shapes(fractions[..., axis], order[axis]) for axis in (0, 1))
        return (x[..., :, None] * y[..., None, :]).reshape(*x.shape[:2], SPAN**2)

    def alive(self, cells: Integers) -> Integers:
        """Return the flat numbers of the 25 splines that are not zero in each of some cells."""
        stride = [self.grid.splines[1], 1]
        return (cells @ stride)[:, None] + np.mgrid[:SPAN, :SPAN].reshape(2, -1).T @ stride

    def integrated(
        self,
        density: Callable[[Patch, Floats], Floats],
        amplitudes: Floats,
        order: Order = (0, 0),
    ) -> Floats:
        """Return the integral of each spline with a vector density.

        Args:
            density: A function of a patch and of the field's values on it, which returns the
                density's two components times the patch's weights.
            amplitudes: The field's amplitudes, of shape (2, splines along x, splines along y).
            order: How often both the field and the splines are differentiated, by x and by y.

        Returns:
            The integrals, in the shape of the amplitudes.
        """
        along_x, along_y, cut = self._matrices(order) if any(order) else self._value_matrices
        count, width = self.grid.splines
        # The field is evaluated along y for all strips at once, and along x strip by strip.
        lines = np.ascontiguousarray((along_y @ amplitudes.reshape(-1, width).T).T)
        lines = lines.reshape(2, count, -1)

        def integrate_strip(patch: Patch) -> Floats:
            rows = len(patch.x)
            first = patch.number * self._rows
            block = along_x[:rows, : rows // _WHOLE + SPAN - 1]
            return block.T @ density(patch, block @ lines[:, first : first + block.shape[1]])

        sums = np.zeros_like(lines)
        for number, strip in enumerate(each(integrate_strip, self.patches[:-1])):
            first = number * self._rows
            sums[:, first : first + strip.shape[1]] += strip
        total = (along_y.T @ sums.reshape(2 * count, -1).T).T.reshape(2, -1)

        # All points of a piece share their 25 splines, so small dense products serve.
        alive = self._alive_in_pieces
        of_pieces = amplitudes.reshape(2, -1)[:, alive].swapaxes(0, 1)
        cut_values = (of_pieces @ cut.mT).swapaxes(0, 1).reshape(2, -1)
        densities = density(self.patches[-1], cut_values).reshape(2, *self.weights.shape)
        integrals = (densities.swapaxes(0, 1) @ cut).swapaxes(0, 1)
        for row, component in zip(total, integrals, strict=True):
            row += np.bincount(alive.ravel(), component.ravel(), len(row))
        return total.reshape(amplitudes.shape)

    def _matrices(self, order: Order) -> _Matrices:
        """Return the maps from the amplitudes to this derivative of the field."""
        grid = self.grid
        along_x = grid.matrix(0, self.patches[0].x.ravel(), order[0]).toarray()
        return _Matrices(along_x, grid.matrix(1, self._y, order[1]), self.cut_shapes(order))


def _pieces(grid: SplineGrid, outline: Outline) -> _Pieces:
    """Return the pieces of all the cells that the outline's edge cuts."""
    cells, breaks = _breaks(grid, outline)
    # A slice of a disc must run across its arc, and not along it.
    is_steep = np.zeros(len(cells), bool)
    if outline.radius:
        x, y = abs(grid.start + grid.step * (cells + 0.5)).T
        is_steep = x > y
    groups = [
        _sliced(grid, outline, axis, cells[chosen], breaks[chosen, axis])
        for axis, chosen in enumerate((~is_steep, is_steep))
        if chosen.any()
    ]
    return _Pieces(
        cells=np.concatenate([group.cells for group in groups]),
        points=np.concatenate([group.points for group in groups]),
        weights=np.concatenate([group.weights for group in groups]),
    )


def _breaks(grid: SplineGrid, outline: Outline) -> tuple[Integers, Floats]:
    """Return cells, and for each a point in Å where the edge turns in it or crosses its side."""
    points = [outline.vertices]
    cells = [((outline.vertices - grid.start) // grid.step).astype(np.int64)]
    for axis in (0, 1):
        levels = grid.start[axis] + grid.step * np.arange(grid.shape[axis] + 1)
        lines, places = crossings(outline, axis, levels)
        cells_along_line = grid.placed(1 - axis, places)[0]
        to_xy = [axis, 1 - axis]
        for side in (1, 0):  # a crossing belongs to the cells on both sides of its line
            points.append(np.column_stack([levels[lines], places])[:, to_xy])
            cells.append(np.column_stack([lines - side, cells_along_line])[:, to_xy])
    return np.concatenate(cells), np.concatenate(points)


def _slices(
    grid: SplineGrid, axis: int, cells: Integers, breaks: Floats
) -> tuple[Integers, Floats, Floats]:
    """Return the cell, the start and the width of each slice between two breaks along an axis."""
    distinct = np.unique(cells, axis=0)
    sides = grid.start[axis] + grid.step * distinct[:, axis]
    cells = np.vstack([cells, distinct, distinct])
    breaks = np.hstack([breaks, sides, sides + grid.step])
    order = np.lexsort((breaks, *cells.T))
    cells = cells[order]
    breaks = breaks[order]
    widths = np.diff(breaks)
    in_one_cell = (cells[1:] == cells[:-1]).all(axis=1)
    kept = np.flatnonzero(in_one_cell & (widths > _THINNEST_SLICE * grid.step))
    return cells[kept], breaks[kept, None], widths[kept, None]


def _sliced(
    grid: SplineGrid, outline: Outline, axis: int, cells: Integers, breaks: Floats
) -> _Pieces:
    """Return the pieces of some cells, which are sliced at these coordinates along an axis."""
    other_axis = 1 - axis
    cells, starts, widths = _slices(grid, axis, cells, breaks)
    across, across_weights = gauss(_ACROSS)
    along, along_weights = gauss(_ALONG)
    levels = starts + widths * across  # the Gauss lines, as [slice, line]

    # A line enters and leaves the outline by turns. Keep the spans' parts within its own cell.
    lines, places = crossings(outline, axis, levels.ravel())
    order = np.lexsort((places, lines))
    lines = lines[order][::2]
    spans = places[order].reshape(-1, 2)
    cell_starts = grid.start[other_axis] + grid.step * cells[lines // _ACROSS, other_axis, None]
    spans = (spans - cell_starts).clip(0, grid.step)
    is_filled = spans[:, 1] > spans[:, 0]
    lines = lines[is_filled]
    spans = spans[is_filled]

    # A notch makes several spans on one line. Those of one slice and one rank make a piece.
    ranks = np.arange(len(lines)) - np.searchsorted(lines, lines)
    rank_count = ranks.max(initial=0) + 1
    keys, pieces = np.unique(lines // _ACROSS * rank_count + ranks, return_inverse=True)
    slices = keys // rank_count
    ends = np.zeros((len(keys), _ACROSS, 2))
    ends[pieces, lines % _ACROSS] = spans

    lengths = np.diff(ends)
    cell_starts = grid.start[other_axis] + grid.step * cells[slices, other_axis, None, None]
    along_lines = cell_starts + ends[..., :1] + lengths * along
    coordinates = np.broadcast_arrays(levels[slices, :, None], along_lines)
    points = np.stack(coordinates[::-1] if axis else coordinates, axis=-1)
    points = points.reshape(-1, _ACROSS * _ALONG, 2)
    weights = (widths[slices] * across_weights)[..., None] * lengths * along_weights
    return _Pieces(cells[slices], points, weights.reshape(points.shape[:2]))
