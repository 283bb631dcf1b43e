"""The pins on one grid: the Gaussian means of δU that they hold."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial

from ..geometry import lattice
from ..numerics.arrays import Floats
from .pins import projectors
from .quadrature import Quadrature
from .sample import Sample, pin_radius, rigid_stacking, shear_modulus
from .splines import SPAN, SplineGrid, gauss, sparse_rows

_REACH = 5.5  # radii, beyond which 3e-7 of a Gaussian is left


def window(grid: SplineGrid, radius: float) -> list[int]:
    """How many cells a pin reaches over, along x and y."""
    return [min(math.ceil(2 * _REACH * radius / grid.step) + 1, cells) for cells in grid.shape]


class Springs:
    """Each has the energy ½ ``stiffness`` |miss|², in eV."""

    def __init__(self, sample: Sample, quadrature: Quadrature) -> None:
        pins, radius = sample.pins, pin_radius(sample)
        assert pins is not None
        self.stiffness = pins.stiffness * shear_modulus(sample)
        self._projectors = projectors(pins)
        wanted = pins.stackings @ lattice.lattice_vectors(sample.model.lattice_constant)
        self._rigid = rigid_stacking(sample, pins.points) - wanted
        sums = _in_whole_cells(quadrature, pins.points, radius)
        sums += _in_cut_cells(quadrature, pins.points, radius)
        self._means = scipy.sparse.diags_array(1 / sums.sum(axis=1)) @ sums

    def misses(self, amplitudes: Floats, rigid: bool = True) -> Floats:
        """A row for each pin, in Å; or only what δU adds to it."""
        means = np.array([self._means @ part.ravel() for part in amplitudes]).T
        return np.einsum("pij,pj->pi", self._projectors, means + rigid * self._rigid)

    def forces(self, misses: Floats) -> Floats:
        """The energy's gradient at these misses, of shape (2, splines)."""
        return np.array([self._means.T @ part for part in self.stiffness * misses.T])


def _in_whole_cells(quadrature: Quadrature, points: Floats, radius: float) -> Any:
    grid, (fractions, weights) = quadrature.grid, gauss(8)
    shapes, cells, sums = grid.step * weights[:, None] * grid.shapes(fractions), [], []
    for axis, count in enumerate(window(grid, radius)):
        first = grid.placed(axis, points[:, axis] - _REACH * radius)[0]
        cells.append(np.minimum(first, grid.shape[axis] - count)[:, None] + np.arange(count))
        apart = grid.start[axis] + grid.step * (cells[-1][..., None] + fractions)
        own = np.exp(-0.5 * ((apart - points[:, axis, None, None]) / radius) ** 2) @ shapes
        rows = np.arange(count)[:, None]
        sums.append(np.zeros((len(points), count, count + SPAN - 1)))
        sums[-1][:, rows, rows + np.arange(SPAN)] = own
    values = sums[0].mT @ quadrature.whole[cells[0][:, :, None], cells[1][:, None]] @ sums[1]
    x, y = (own[:, :1] + np.arange(own.shape[1] + SPAN - 1) for own in cells)
    columns = x[:, :, None] * grid.splines[1] + y[:, None]
    return sparse_rows(values.reshape(len(points), -1), columns, math.prod(grid.splines))


def _in_cut_cells(quadrature: Quadrature, points: Floats, radius: float) -> Any:
    places = scipy.spatial.KDTree(quadrature.points.reshape(-1, 2))
    near: Any = scipy.spatial.KDTree(points).sparse_distance_matrix(
        places, _REACH * radius, output_type="coo_matrix"
    )
    near.data = np.exp(-0.5 * (near.data / radius) ** 2) * quadrature.weights.ravel()[near.col]
    return scipy.sparse.csr_array(near) @ quadrature.cut_matrix
