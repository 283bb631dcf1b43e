"""Conjugate gradients that also report on the curvature they meet.

SciPy's version neither stops at a trust radius nor returns a direction of negative curvature,
and both are the point here.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .arrays import Vector, dot, norm
from .objective import Hessian

MAX_ITERATIONS = 3000


class ConjugateGradients:
    """Minimises ½ x·H x - b·x within |x| ≤ radius, by Steihaug's method.

    Iterate over it to advance; each step yields the residual's norm. The iteration ends by itself
    at the radius, at a direction of negative curvature, or at an exact solution.
    """

    def __init__(self, hessian: Hessian, b: Vector, radius: float = math.inf) -> None:
        # With b scaled to length 1, single precision neither overflows nor underflows.
        self._scale = norm(b) or 1.0
        self._residual = (b * (1 / self._scale)).astype(hessian.dtype or b.dtype, copy=False)
        self._hessian, self._radius = hessian, radius / self._scale
        self._x, self._dtype = np.zeros_like(self._residual), b.dtype
        #: How far the quadratic has fallen at x.
        self.decrease = 0.0
        #: √(r·K r), for the residual r and the preconditioner K.
        self.weighted_residual = math.inf
        self.at_radius = False
        self.negative_direction: Vector | None = None
        self._alphas: list[float] = []
        self._betas: list[float] = []

    @property
    def x(self) -> Vector:
        """The solution so far."""
        return np.multiply(self._x, self._scale, dtype=self._dtype)

    def __iter__(self) -> Iterator[float]:
        product, precondition = self._hessian.product, self._hessian.preconditioner or np.asarray
        residual = self._residual
        direction = precondition(residual).copy()
        rz, xx = dot(residual, direction), 0.0
        while rz > 0:
            image = product(direction)
            curvature = dot(direction, image)
            alpha = rz / curvature if curvature > 0 else math.inf
            if curvature <= 0:
                self.negative_direction = direction
            if math.isfinite(self._radius):
                xd, dd = dot(self._x, direction), dot(direction, direction)
                if curvature <= 0 or xx + alpha * (2 * xd + alpha * dd) >= self._radius**2:
                    alpha = (math.sqrt(xd * xd + dd * max(self._radius**2 - xx, 0)) - xd) / dd
                    self.at_radius = True
                xx += alpha * (2 * xd + alpha * dd)
            elif curvature <= 0:
                return
            self._x += alpha * direction
            self.decrease += self._scale**2 * alpha * (rz - 0.5 * alpha * curvature)
            if self.at_radius:
                return
            image *= alpha
            residual -= image
            smoothed = precondition(residual)
            previous, rz = rz, dot(residual, smoothed)
            self._alphas.append(alpha)
            self._betas.append(rz / previous)
            self.weighted_residual = self._scale * math.sqrt(max(rz, 0))
            yield self._scale * math.sqrt(rz if smoothed is residual else dot(residual, residual))
            direction *= rz / previous
            direction += smoothed

    def lowest_eigenvalue(self) -> float:
        """The lowest Ritz value so far, which falls towards H's lowest eigenvalue."""
        from scipy.linalg import eigvalsh_tridiagonal

        alphas, betas = np.array(self._alphas), np.array(self._betas[:-1])
        diagonal = 1 / alphas
        diagonal[1:] += betas / alphas[:-1]
        beside = np.sqrt(betas) / alphas[:-1]
        return float(eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])
