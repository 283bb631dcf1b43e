"""Quartic B-splines on a square grid that ignores a sample's edge, and the fields they make."""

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
_PIECES = np.array(
    [
        [1, 11, 11, 1, 0],
        [-4, -12, 12, 4, 0],
        [6, -6, -6, 6, 0],
        [-4, 12, -12, 4, 0],
        [1, -4, 6, -4, 1],
    ]
)
_DERIVED = [polynomial.polyder(_PIECES / 24, order) for order in range(3)]
#: How often a field is differentiated by x and by y.
Order = tuple[int, int]
_ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
_BLOCK = 2**14  # points


def gauss(count: int) -> tuple[Floats, Floats]:
    """Points and weights from 0 to 1."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


class SplineGrid(NamedTuple):
    """``shape`` cells of side ``step``, from the corner ``start``, in Å."""

    start: Floats
    step: float
    shape: tuple[int, int]

    @staticmethod
    def round(outline: Outline, step: float) -> SplineGrid:
        """A little off its middle, so that no knot falls on a vertex or along a side."""
        cells = np.ceil(np.ptp(outline.bounds, axis=0) / step + 0.1)
        start = outline.bounds.mean(axis=0) + step * ((0.0137035, 0.0271828) - cells / 2)
        return SplineGrid(start, step, (int(cells[0]), int(cells[1])))

    @property
    def splines(self) -> tuple[int, int]:
        """How many there are along x and y."""
        return self.shape[0] + SPAN - 1, self.shape[1] + SPAN - 1

    def shapes(self, fractions: Floats, order: int = 0) -> Floats:
        """A derivative of the splines that are alive, at fractions of a cell, on a last axis."""
        pieces = _DERIVED[order] / self.step**order
        return (polynomial.polyvander(fractions, SPAN - 1 - order) @ pieces).reshape(
            *np.shape(fractions), SPAN
        )

    def placed(self, axis: int, coordinates: Floats) -> tuple[Integers, Floats]:
        """The cell of each, and the fraction of it. Beyond the grid, a field stays as it ends."""
        places = ((coordinates - self.start[axis]) / self.step).clip(0, self.shape[axis])
        cells = np.minimum(places.astype(np.int64), self.shape[axis] - 1)
        return cells, places - cells

    def matrix(self, axis: int, coordinates: Floats, order: int = 0) -> Any:
        """Sparse, from the amplitudes along one axis to a derivative at these coordinates."""
        cells, fractions = self.placed(axis, coordinates)
        columns = cells[:, None] + np.arange(SPAN)
        return sparse_rows(self.shapes(fractions, order), columns, self.splines[axis])


def sparse_rows(values: Floats, columns: Integers, width: int) -> Any:
    """A matrix with equally many entries in each row."""
    index = np.int32 if max(width, values.size) < 2**31 else np.int64
    starts = np.arange(0, values.size + 1, values.shape[-1], dtype=index)
    return scipy.sparse.csr_array(
        (values.ravel(), columns.astype(index, order="C").ravel(), starts),
        shape=(len(starts) - 1, width),
    )


class SplineField:
    """A vector field within an outline. ``amplitudes`` has the shape (2, *grid.splines), in Å."""

    def __init__(self, grid: SplineGrid, amplitudes: Floats, outline: Outline) -> None:
        self.grid, self.amplitudes, self.outline = grid, amplitudes, outline

    def at(self, x: Floats, y: Floats, order: Order = (0, 0)) -> Floats:
        """A derivative at a list of points, or on the mesh of a column x and a row y: (2, ...)."""
        if x.ndim == 1:
            return self._derivatives(x, y, [order])[:, 0].T
        across = self.grid.matrix(0, x.ravel(), order[0])
        along = self.grid.matrix(1, y.ravel(), order[1])
        return np.array([(along @ (across @ part).T).T for part in self.amplitudes])

    def evaluate(self, points: ArrayLike, multiplier: Multiplier, key: object = None) -> Floats:
        """As a periodic field does it, but NaN outside the outline.

        A multiplier is a polynomial in i g, so its values at six g tell which derivatives it sums.
        """
        given = checks.vectors(points, "points")
        g = np.array(_ORDERS, float)
        powers = np.prod((1j * g[:, None]) ** np.array(_ORDERS), axis=-1)
        images = [multiplier(g, np.tile(unit + 0j, (len(g), 1))) for unit in np.eye(2)]
        weights = np.linalg.solve(powers, np.array(images)).real.swapaxes(0, 1)
        used = np.flatnonzero(abs(weights).max(axis=(1, 2)) > 1e-12 * abs(weights).max())
        inside = self.outline.contains(given)
        values = np.full((*inside.shape, weights.shape[-1]), np.nan)
        x, y = given[inside].reshape(-1, 2).T
        derivatives = self._derivatives(x, y, [_ORDERS[index] for index in used])
        values[inside] = np.tensordot(derivatives, weights[used], 2)
        return values

    def _derivatives(self, x: Floats, y: Floats, orders: Sequence[Order]) -> Floats:
        grid, values = self.grid, np.empty((len(x), len(orders), 2))
        windows = sliding_window_view(self.amplitudes, (SPAN, SPAN), (1, 2))
        for start in range(0, len(x), _BLOCK):
            part = slice(start, start + _BLOCK)
            (i, s), (j, t) = grid.placed(0, x[part]), grid.placed(1, y[part])
            near = windows[:, i, j]
            for index, (m, n) in enumerate(orders):
                lines = np.einsum("cpab,pb->cpa", near, grid.shapes(t, n))
                values[part, index] = np.einsum("cpa,pa->pc", lines, grid.shapes(s, m))
        return values
