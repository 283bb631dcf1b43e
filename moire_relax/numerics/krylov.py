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

#: Callers give up after so many products. A well-scaled problem needs tens.
MAX_ITERATIONS = 3000


class ConjugateGradients:
    """Minimises ½ x·H x - b·x within |x| ≤ radius, by Steihaug's method.

    Iterate over it to advance; each step yields the residual's norm. The iteration ends by itself
    at the radius, at a direction of negative curvature, or at an exact solution.

    Attributes:
        decrease: How far the quadratic has fallen at x.
        weighted_residual: √(r·K r), for the residual r and the preconditioner K.
        at_radius: Whether the iteration has ended at the trust radius.
        negative_direction: The direction of negative curvature that ended it, or None.
    """

    def __init__(self, hessian: Hessian, b: Vector, radius: float = math.inf) -> None:
        self._hessian = hessian
        self._dtype = b.dtype
        # With b scaled to length 1, single precision neither overflows nor underflows.
        self._scale = norm(b) or 1.0
        self._radius = radius / self._scale
        self._residual = (b * (1 / self._scale)).astype(hessian.dtype or b.dtype, copy=False)
        self._x = np.zeros_like(self._residual)
        self.decrease = 0.0
        self.weighted_residual = math.inf
        self.at_radius = False
        self.negative_direction: Vector | None = None
        # The method's coefficients, from which Lanczos's tridiagonal matrix follows.
        self._alphas: list[float] = []
        self._betas: list[float] = []

    @property
    def x(self) -> Vector:
        """The solution so far, in the precision of b."""
        return np.multiply(self._x, self._scale, dtype=self._dtype)

    def __iter__(self) -> Iterator[float]:
        # In the usual letters, r is the residual, z = K r, and d is the direction.
        precondition = self._hessian.preconditioner or np.asarray
        residual = self._residual
        direction = precondition(residual).copy()
        r_dot_z = dot(residual, direction)
        x_dot_x = 0.0
        while r_dot_z > 0:
            image = self._hessian.product(direction)
            curvature = dot(direction, image)
            alpha = r_dot_z / curvature if curvature > 0 else math.inf
            if curvature <= 0:
                self.negative_direction = direction
            if math.isfinite(self._radius):
                alpha, x_dot_x = self._step_within_radius(direction, alpha, curvature, x_dot_x)
            elif curvature <= 0:
                return
            self._x += alpha * direction
            self.decrease += self._scale**2 * alpha * (r_dot_z - 0.5 * alpha * curvature)
            if self.at_radius:
                return

            image *= alpha
            residual -= image
            preconditioned = precondition(residual)
            previous_r_dot_z = r_dot_z
            r_dot_z = dot(residual, preconditioned)
            beta = r_dot_z / previous_r_dot_z
            self._alphas.append(alpha)
            self._betas.append(beta)
            self.weighted_residual = self._scale * math.sqrt(max(r_dot_z, 0))
            r_dot_r = r_dot_z if preconditioned is residual else dot(residual, residual)
            yield self._scale * math.sqrt(r_dot_r)
            direction *= beta
            direction += preconditioned

    def _step_within_radius(
        self, direction: Vector, alpha: float, curvature: float, x_dot_x: float
    ) -> tuple[float, float]:
        """Return the step's length alpha, cut short at the radius if need be, and |x|² after it."""
        x_dot_d = dot(self._x, direction)
        d_dot_d = dot(direction, direction)
        if curvature <= 0 or x_dot_x + alpha * (2 * x_dot_d + alpha * d_dot_d) >= self._radius**2:
            # This is the positive root of |x + alpha d|² = radius².
            room = max(self._radius**2 - x_dot_x, 0)
            alpha = (math.sqrt(x_dot_d * x_dot_d + d_dot_d * room) - x_dot_d) / d_dot_d
            self.at_radius = True
        return alpha, x_dot_x + alpha * (2 * x_dot_d + alpha * d_dot_d)

    def lowest_eigenvalue(self) -> float:
        """Return the lowest Ritz value so far, which falls towards H's lowest eigenvalue."""
        from scipy.linalg import eigvalsh_tridiagonal

        alphas = np.array(self._alphas)
        betas = np.array(self._betas[:-1])
        diagonal = 1 / alphas
        diagonal[1:] += betas / alphas[:-1]
        off_diagonal = np.sqrt(betas) / alphas[:-1]
        (lowest,) = eigvalsh_tridiagonal(diagonal, off_diagonal, select="i", select_range=(0, 0))
        return float(lowest)
