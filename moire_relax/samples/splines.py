"""Quartic B-splines on a square grid that ignores a sample's edge, and the fields that they make.

    u(x, y) = Σ_ij c_ij B((x - x0)/step - i) B((y - y0)/step - j)

B is a polynomial of degree 4 in each of 5 cells, and is zero beyond them. A field thus has three
continuous derivatives, and 5 × 5 splines are alive, or not zero, in any one cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from .. import checks
from ..numerics.arrays import Floats, Integers
from ..result.field import Multiplier
from .outline import Outline

#: So many splines are alive in a cell, along each axis. The first has the cell's own number.
SPAN = 5
#: 24 times the coefficients of the splines in one cell, as [power of the fraction, spline].
_PIECES = np.array(
    [
        [1, 11, 11, 1, 0],
        [-4, -12, 12, 4, 0],
        [6, -6, -6, 6, 0],
        [-4, 12, -12, 4, 0],
        [1, -4, 6, -4, 1],
    ]
)
#: The coefficients of their derivatives, of the orders 0, 1 and 2.
_DERIVED = [polynomial.polyder(_PIECES / 24, order) for order in range(3)]
#: How often a field is differentiated by x and by y.
Order = tuple[int, int]
#: All the derivatives that an observable may need.
_ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
#: So many points are evaluated at a time, which bounds the memory.
_BLOCK = 2**14
#: A grid lies so many steps off the outline's middle. Any small, unrelated numbers would do.
_OFF_MIDDLE = (0.0137035, 0.0271828)
#: A derivative whose weight is below this fraction of the largest is absent, apart from rounding.
_WEIGHT_ROUNDING = 1e-12


def gauss(count: int) -> tuple[Floats, Floats]:
    """Return so many Gauss points on the interval from 0 to 1, and their weights."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


class SplineGrid(NamedTuple):
    """A grid of ``shape`` square cells of side ``step``, from the corner ``start``, in Å."""

    start: Floats
    step: float
    shape: tuple[int, int]

    @staticmethod
    def round(outline: Outline, step: float) -> SplineGrid:
        """Return a grid round an outline, on which no knot meets a vertex or a side."""
        cells = np.ceil(np.ptp(outline.bounds, axis=0) / step + 0.1)
        start = outline.bounds.mean(axis=0) + step * (_OFF_MIDDLE - cells / 2)
        return SplineGrid(start, step, (int(cells[0]), int(cells[1])))

    @property
    def splines(self) -> tuple[int, int]:
        """The grid has so many splines along x and along y."""
        return self.shape[0] + SPAN - 1, self.shape[1] + SPAN - 1

    def shapes(self, fractions: Floats, order: int = 0) -> Floats:
        """Return a derivative of a cell's 5 splines at fractions of it, on a new last axis."""
        pieces = _DERIVED[order] / self.step**order
        return (polynomial.polyvander(fractions, SPAN - 1 - order) @ pieces).reshape(
            *np.shape(fractions), SPAN
        )

    def placed(self, axis: int, coordinates: Floats) -> tuple[Integers, Floats]:
        """Return the cell of each coordinate along an axis, and its fraction of that cell.

        A coordinate beyond the grid is placed at the grid's end.
        """
        places = ((coordinates - self.start[axis]) / self.step).clip(0, self.shape[axis])
        cells = np.minimum(places.astype(np.int64), self.shape[axis] - 1)
        return cells, places - cells

    def matrix(self, axis: int, coordinates: Floats, order: int = 0) -> Any:
        """Return the sparse map from the amplitudes along an axis to a derivative there."""
        cells, fractions = self.placed(axis, coordinates)
        columns = cells[:, None] + np.arange(SPAN)
        return sparse_rows(self.shapes(fractions, order), columns, self.splines[axis])


def sparse_rows(values: Floats, columns: Integers, width: int) -> Any:
    """Return a sparse matrix of this width, which has equally many entries in each row."""
    index = np.int32 if max(width, values.size) < 2**31 else np.int64
    starts = np.arange(0, values.size + 1, values.shape[-1], dtype=index)
    return scipy.sparse.csr_array(
        (values.ravel(), columns.astype(index, order="C").ravel(), starts),
        shape=(len(starts) - 1, width),
    )


class SplineField:
    """A vector field within an outline. ``amplitudes`` has the shape (2, *grid.splines), in Å."""

    def __init__(self, grid: SplineGrid, amplitudes: Floats, outline: Outline) -> None:
        self.grid = grid
        self.amplitudes = amplitudes
        self.outline = outline

    def at(self, x: Floats, y: Floats, order: Order = (0, 0)) -> Floats:
        """Return a derivative of the field, of shape (2, ...), even outside the outline.

        The points are either two lists, or the mesh of a column x and a row y.
        """
        if x.ndim == 1:
            return self._derivatives(x, y, [order])[:, 0].T
        across = self.grid.matrix(0, x.ravel(), order[0])
        along = self.grid.matrix(1, y.ravel(), order[1])
        return np.array([(along @ (across @ part).T).T for part in self.amplitudes])

    def evaluate(self, points: ArrayLike, multiplier: Multiplier, key: object = None) -> Floats:
        """Return an observable at points (..., 2) in Å, or NaN outside the outline.

        An observable is given as for a periodic field, by its multiplier. That is a polynomial in
        i g, so its values at six g tell which derivatives it sums. ``key`` is not used.
        """
        given = checks.vectors(points, "points")
        g = np.array(_ORDERS, float)
        powers = np.prod((1j * g[:, None]) ** np.array(_ORDERS), axis=-1)
        images = [multiplier(g, np.tile(unit + 0j, (len(g), 1))) for unit in np.eye(2)]
        weights = np.linalg.solve(powers, np.array(images)).real.swapaxes(0, 1)
        used = np.flatnonzero(abs(weights).max(axis=(1, 2)) > _WEIGHT_ROUNDING * abs(weights).max())
        inside = self.outline.contains(given)
        values = np.full((*inside.shape, weights.shape[-1]), np.nan)
        x, y = given[inside].reshape(-1, 2).T
        derivatives = self._derivatives(x, y, [_ORDERS[index] for index in used])
        values[inside] = np.tensordot(derivatives, weights[used], 2)
        return values

    def _derivatives(self, x: Floats, y: Floats, orders: Sequence[Order]) -> Floats:
        """Return some derivatives at a list of points, as [point, derivative, component]."""
        grid = self.grid
        values = np.empty((len(x), len(orders), 2))
        windows = sliding_window_view(self.amplitudes, (SPAN, SPAN), (1, 2))
        for start in range(0, len(x), _BLOCK):
            part = slice(start, start + _BLOCK)
            x_cells, x_fractions = grid.placed(0, x[part])
            y_cells, y_fractions = grid.placed(1, y[part])
            near = windows[:, x_cells, y_cells]  # [component, point, 5 along x, 5 along y]
            for index, (by_x, by_y) in enumerate(orders):
                lines = np.einsum("cpab,pb->cpa", near, grid.shapes(y_fractions, by_y))
                values[part, index] = np.einsum("cpa,pa->pc", lines, grid.shapes(x_fractions, by_x))
        return values
