"""The pins on one grid, as springs that hold Gaussian means of δU.

    miss = Π (⟨δU⟩ + rigid stacking at the pin - wanted stacking)        E = ½ k Σ |miss|²

⟨ ⟩ is the mean within the outline under exp(-r² / 2 radius²), centred on the pin. Π is the
identity for a site, and for a point on a wall it projects on that wall's reciprocal vector.
"miss" is the pin's deviation from its target stacking, and k is the springs' stiffness.
"""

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
    """Return how many cells a pin reaches over, along x and along y."""
    return [min(math.ceil(2 * _REACH * radius / grid.step) + 1, cells) for cells in grid.shape]


class Springs:
    """The springs of a sample's pins, each with the energy ½ ``stiffness`` miss², in eV."""

    def __init__(self, sample: Sample, quadrature: Quadrature) -> None:
        pins = sample.pins
        radius = pin_radius(sample)
        assert pins is not None
        self.stiffness = pins.stiffness * shear_modulus(sample)
        self._projectors = projectors(pins)
        wanted = pins.stackings @ lattice.lattice_vectors(sample.model.lattice_constant)
        self._rigid_misses = rigid_stacking(sample, pins.points) - wanted
        sums = _in_whole_cells(quadrature, pins.points, radius)
        sums += _in_cut_cells(quadrature, pins.points, radius)
        self._means = scipy.sparse.diags_array(1 / sums.sum(axis=1)) @ sums

    def misses(self, amplitudes: Floats) -> Floats:
        """Return each pin's deviation from its target stacking, as rows in Å."""
        return self._projected(self._local_means(amplitudes) + self._rigid_misses)

    def mean_shifts(self, amplitudes: Floats) -> Floats:
        """Return the part of ``misses`` that is linear in δU, which is all that the Hessian has."""
        return self._projected(self._local_means(amplitudes))

    def _local_means(self, amplitudes: Floats) -> Floats:
        """Return ⟨δU⟩ under each pin, as rows in Å."""
        return np.array([self._means @ component.ravel() for component in amplitudes]).T

    def _projected(self, shifts: Floats) -> Floats:
        """Return the part of each row that its pin holds."""
        return np.einsum("pij,pj->pi", self._projectors, shifts)

    def forces(self, misses: Floats) -> Floats:
        """Return the energy's gradient at these deviations, of shape (2, splines)."""
        return np.array([self._means.T @ part for part in self.stiffness * misses.T])


def _in_whole_cells(quadrature: Quadrature, points: Floats, radius: float) -> Any:
    """Return the sparse integrals [pin, spline] of Gaussian times spline over the whole cells.

    Both are a function of x times one of y, so each axis is integrated alone.
    """
    grid = quadrature.grid
    fractions, weights = gauss(8)
    weighted_shapes = grid.step * weights[:, None] * grid.shapes(fractions)
    cells = []  # for each axis: [pin, cell of its window]
    integrals = []  # for each axis: [pin, cell of its window, spline of its window]
    for axis, count in enumerate(window(grid, radius)):
        first = grid.placed(axis, points[:, axis] - _REACH * radius)[0]
        reached = np.minimum(first, grid.shape[axis] - count)[:, None] + np.arange(count)
        places = grid.start[axis] + grid.step * (reached[..., None] + fractions)
        gaussians = np.exp(-0.5 * ((places - points[:, axis, None, None]) / radius) ** 2)
        rows = np.arange(count)[:, None]
        banded = np.zeros((len(points), count, count + SPAN - 1))
        banded[:, rows, rows + np.arange(SPAN)] = gaussians @ weighted_shapes
        cells.append(reached)
        integrals.append(banded)
    is_whole = quadrature.whole[cells[0][:, :, None], cells[1][:, None]]
    values = integrals[0].mT @ is_whole @ integrals[1]
    along_x, along_y = (each[:, :1] + np.arange(each.shape[1] + SPAN - 1) for each in cells)
    columns = along_x[:, :, None] * grid.splines[1] + along_y[:, None]
    return sparse_rows(values.reshape(len(points), -1), columns, math.prod(grid.splines))


def _in_cut_cells(quadrature: Quadrature, points: Floats, radius: float) -> Any:
    """Return the sparse integrals [pin, spline] of Gaussian times spline over the cut cells."""
    places = scipy.spatial.KDTree(quadrature.points.reshape(-1, 2))
    near: Any = scipy.spatial.KDTree(points).sparse_distance_matrix(
        places, _REACH * radius, output_type="coo_matrix"
    )
    near.data = np.exp(-0.5 * (near.data / radius) ** 2) * quadrature.weights.ravel()[near.col]
    return scipy.sparse.csr_array(near) @ quadrature.cut_matrix
