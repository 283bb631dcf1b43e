"""The soft modes of a relaxed bilayer: its walls glide.

Moving the pattern by a smooth w(x) changes δU by D w, with D = ∇U⁻, and costs only the elastic
energy of ∇w on the walls. P does not know that, so the inverse Hessian is about P⁻¹ + D k Dᵀ, with

    k(q) = (6 / mass) κ³ exp(-4 q²/κ²) / ((q² + q_cell²) √(q² + q_walls²)),    κ² = 2 mass / G,

and D scaled to a largest size of 1. κ is a wall's inverse width. Summed across a line, 1/q³
becomes the 1/q² of a string under tension. Over distances longer than their spacing, 2π/q_walls,
the walls act as a solid, with 1/q². The constants only set the speed, and that weakly.
"""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Floats, Operator, Vector
from .grid import Cell, Grid, Shape, Subgrid, fast_shape
from .packing import Linear, Parities, jacobian, to_modes, to_points

GLIDE_FROM = 8  # walls' widths across the cell


def glide_kernel(squared: Floats, cell: Cell, mass: float, shear: float) -> Floats:
    """k, at these q²."""
    width2 = shear / (2 * mass)
    q2, cell2 = width2 * squared, width2 * float(cell.lengths.min()) ** 2
    walls2 = width2 * float(((cell.inverse @ cell.vectors) ** 2).sum(axis=1).max())
    return 6 / mass * np.exp(-np.minimum(4 * q2, 20)) / (q2 + cell2) / np.sqrt(q2 + walls2)


def glide_shape(walls: Floats, most: Shape) -> Shape:
    """A grid that holds w, for these inverse widths of the walls."""
    first, second = np.minimum(fast_shape(1.4 * walls + 2), most).tolist()
    return first, second


class Glide:
    """The modes of ``fine`` that a ``coarse`` grid holds suffice, since w is smooth."""

    def __init__(self, fine: Grid, coarse: Grid, root: Linear, mass: float, shear: float) -> None:
        self._part, self._grid, self._root = Subgrid(fine, coarse), coarse, root
        self._g = coarse.wave_vectors().astype(root.mean.dtype)
        kernel = glide_kernel(self._g.real**2 + self._g.imag**2, fine.cell, mass, shear)
        self._kernel = (kernel * coarse.kept).astype(root.mean.dtype)

    def slope(self, amplitudes: Vector, parities: Parities, matrix: Floats) -> Linear:
        """D, times the quadrature's weights, of the field with these amplitudes and this A."""
        coarse = self._part.restrict(amplitudes, parities).astype(self._g.dtype)
        mean, shear = jacobian(coarse, self._g, parities, matrix)
        weights = self._grid.weights / len(parities) / (abs(mean) + abs(shear)).max()
        weights = weights.astype(mean.real.dtype)
        return Linear(mean * weights, shear * weights)

    def preconditioner(self, forth: Linear, sector: Parities) -> Operator:
        """1 + P^½ D k Dᵀ P^½, for the ``slope`` of a field."""
        part, root, back = self._part, self._root, Linear(forth.mean.conj(), forth.shear)

        def apply(residual: Vector) -> Vector:
            moves = to_modes(back(to_points(root(part.restrict(residual, sector)), sector)), sector)
            moves *= self._kernel
            change = root(to_modes(forth(to_points(moves, sector)), sector))
            return part.add(residual.copy(), change, sector)

        return apply
