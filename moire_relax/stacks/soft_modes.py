"""A preconditioner for large cells, from their softest modes on a coarse grid.

In a supermoiré a dozen long waves are a hundred times softer than the rest, and cost two thirds of
every linear solve. With their unit vectors z and eigenvalues λ, the inverse Hessian is about
1 + Σ z (1/λ - 1) zᵀ. That is positive for any z, so poor ones cost only time.
"""

from __future__ import annotations

import numpy as np

from ..functional.grid import Grid, Subgrid
from ..numerics.arrays import Operator, Vector
from ..numerics.eigen import sketched_eigenpairs
from ..numerics.objective import Count, Hessian
from ..numerics.transform import EVEN, ODD

_MODES, _STEPS = 16, 200
_LEAST = 1e-6  # eigenvalue that single precision can tell


class SoftModes:
    """Of a stack's Hessian on this grid. They serve any grid that is no coarser."""

    def __init__(self, hessian: Hessian, noise: Vector, grid: Grid, count: Count) -> None:
        def product(vector: Vector) -> Vector:
            count(1)
            return hessian.product(vector)

        values, vectors = sketched_eigenpairs(product, noise.astype(np.float32), _MODES, _STEPS)
        self._grid, self._vectors = grid, vectors.astype(np.float32)
        self._gains = (1 / np.clip(abs(values), _LEAST, 1) - 1).astype(np.float32)

    def preconditioner(self, fine: Grid) -> Operator:
        """For the unknowns of the same stack on that grid."""
        own = Subgrid(fine, self._grid)
        parts, offsets = divmod(self._vectors.shape[1], 2 * own.slots.size)
        places = np.arange(2 * parts)[:, None] * fine.kept.size + own.slots.ravel()
        places = np.append(places, np.arange(-offsets, 0))
        # y is along g and across it. So where a mode is stored as -g, it is the cosine that flips.
        signs = np.ravel([own.factors[EVEN], own.factors[ODD]])
        factors = np.append(np.tile(signs, parts), np.ones(offsets, np.float32))

        def apply(residual: Vector) -> Vector:
            part, result = (
                factors * residual[places].astype(np.float32, copy=False),
                residual.copy(),
            )
            result[places] += factors * (self._gains * (self._vectors @ part) @ self._vectors)
            return result

        return apply
