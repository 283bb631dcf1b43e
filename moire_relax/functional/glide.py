"""The soft modes of a relaxed bilayer: its walls glide.

Moving the pattern by a smooth w(x) changes δU by D w, with D = ∇U⁻, and costs only the elastic
energy of ∇w on the walls. The preconditioner P of ``energy.py``, whose constant shift is the
"mass", ignores these soft modes, so the inverse Hessian is about P⁻¹ + D k Dᵀ, with

    k(q) = (6 / mass) κ³ exp(-4 q²/κ²) / ((q² + q_cell²) √(q² + q_walls²)),    κ² = 2 mass / G,

and D scaled to a largest size of 1. G is the shear modulus, κ is a wall's inverse width, q is the
wave number of w, and q_cell is the cell's smallest wave number. Summed across a line, 1/q³ becomes
the 1/q² of a string under tension. Over distances longer than their spacing, 2π/q_walls, the walls
act as a solid, with 1/q². The constants affect only the speed of convergence, and only weakly.
"""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Floats, Operator, Vector
from .grid import Cell, Grid, Shape, Subgrid, fast_shape
from .packing import Linear, Parities, jacobian, to_modes, to_points

#: The number of walls' widths across the cell from which this preconditioner repays its cost.
GLIDE_FROM = 8


def glide_kernel(squared: Floats, cell: Cell, mass: float, shear: float) -> Floats:
    """Return the kernel k at these values of q², for the energy's ``mass`` and shear modulus G."""
    # Every wave number below is squared, and in units of κ.
    squared_width = shear / (2 * mass)
    q_squared = squared_width * squared
    cell_squared = squared_width * float(cell.lengths.min()) ** 2
    moire_vectors = cell.inverse @ cell.vectors
    walls_squared = squared_width * float((moire_vectors**2).sum(axis=1).max())
    # The exponent is bounded, since numbers that underflow in single precision are slow.
    cutoff = np.exp(-np.minimum(4 * q_squared, 20))
    return 6 / mass * cutoff / (q_squared + cell_squared) / np.sqrt(q_squared + walls_squared)


def glide_shape(walls: Floats, most: Shape) -> Shape:
    """Return a grid that holds w, for these inverse widths of the walls, and at most ``most``."""
    first, second = np.minimum(fast_shape(1.4 * walls + 2), most).tolist()
    return first, second


class Glide:
    """The preconditioner of one grid. It works on a ``coarse`` one, since w is smooth.

    ``root`` is P^½ on the coarse grid, and ``shear`` is the shear modulus G.
    """

    def __init__(self, fine: Grid, coarse: Grid, root: Linear, mass: float, shear: float) -> None:
        self._subgrid = Subgrid(fine, coarse)
        self._coarse = coarse
        self._root = root
        self._g = coarse.wave_vectors().astype(root.mean.dtype)
        kernel = glide_kernel(self._g.real**2 + self._g.imag**2, fine.cell, mass, shear)
        self._kernel = (kernel * coarse.kept).astype(root.mean.dtype)

    def slope(self, amplitudes: Vector, parities: Parities, matrix: Floats) -> Linear:
        """Return D times the quadrature's weights, for a field's amplitudes and its matrix A."""
        coarse = self._subgrid.restrict(amplitudes, parities).astype(self._g.dtype)
        mean, shear = jacobian(coarse, self._g, parities, matrix)
        largest_size = (abs(mean) + abs(shear)).max()
        weights = (self._coarse.weights / len(parities) / largest_size).astype(mean.real.dtype)
        return Linear(mean * weights, shear * weights)

    def preconditioner(self, slope: Linear, sector: Parities) -> Operator:
        """Return the operator 1 + P^½ D k Dᵀ P^½, for the ``slope`` D of a field."""
        transposed_slope = Linear(slope.mean.conj(), slope.shear)

        def apply(residual: Vector) -> Vector:
            forces = to_points(self._root(self._subgrid.restrict(residual, sector)), sector)
            moves = to_modes(transposed_slope(forces), sector)
            moves *= self._kernel
            change = self._root(to_modes(slope(to_points(moves, sector)), sector))
            return self._subgrid.add(residual.copy(), change, sector)

        return apply
