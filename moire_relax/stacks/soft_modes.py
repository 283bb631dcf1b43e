"""A preconditioner for large cells, from their softest modes on a coarse grid.

In a supermoiré a dozen long waves are a hundred times softer than the rest, and cost two thirds of
every linear solve. With their unit vectors z and eigenvalues λ, the inverse Hessian is about
1 + Σ z (1/λ - 1) zᵀ. That is positive for any z, so inaccurate modes cost only time.
"""

from __future__ import annotations

import numpy as np

from ..functional.grid import Grid, Subgrid
from ..numerics.arrays import Operator, Vector
from ..numerics.eigen import sketched_eigenpairs
from ..numerics.objective import Count, Hessian
from ..numerics.transform import EVEN, ODD

#: So many modes cover the dozen soft waves. More would cost time in every product.
_MODES = 16
#: The number of steps of the search for them, which trades its own time against their quality.
_STEPS = 200
#: Single precision cannot tell a smaller eigenvalue from zero.
_LEAST_EIGENVALUE = 1e-6


class SoftModes:
    """The softest modes of a stack's Hessian on one grid, for any grid that is no coarser."""

    def __init__(self, hessian: Hessian, noise: Vector, grid: Grid, count: Count) -> None:
        def product(vector: Vector) -> Vector:
            count(1)
            return hessian.product(vector)

        values, vectors = sketched_eigenpairs(product, noise.astype(np.float32), _MODES, _STEPS)
        self._grid = grid
        self._vectors = vectors.astype(np.float32)
        self._gains = (1 / np.clip(abs(values), _LEAST_EIGENVALUE, 1) - 1).astype(np.float32)

    def preconditioner(self, fine: Grid) -> Operator:
        """Return the approximate inverse Hessian, for the same stack on a finer grid."""
        subgrid = Subgrid(fine, self._grid)
        # Find where each coarse unknown lies in the fine y. The slides are last in both.
        parts, slides = divmod(self._vectors.shape[1], 2 * subgrid.slots.size)
        places = np.arange(2 * parts)[:, None] * fine.kept.size + subgrid.slots.ravel()
        places = np.append(places, np.arange(-slides, 0))
        # y is along g and across it. So where a mode is stored as -g, it is the cosine that flips.
        signs = np.ravel([subgrid.factors[EVEN], subgrid.factors[ODD]])
        factors = np.append(np.tile(signs, parts), np.ones(slides, np.float32))

        def apply(residual: Vector) -> Vector:
            coarse = factors * residual[places].astype(np.float32, copy=False)
            correction = self._gains * (self._vectors @ coarse) @ self._vectors
            result = residual.copy()
            result[places] += factors * correction
            return result

        return apply
