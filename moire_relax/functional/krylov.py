"""Conjugate gradients that also report on the curvature they meet.

SciPy's version neither stops at a trust radius nor returns a direction of negative curvature,
and both are the point here.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..checks import Complexes
from .energy import Operator, dot


class ConjugateGradients:
    """Minimises ½ x·H x - b·x within |x| ≤ radius, by Steihaug's method.

    Iterate over it to advance; each step yields the residual's norm. The iteration ends by itself
    at the radius, at a direction of negative curvature, or at an exact solution.
    """

    def __init__(self, product: Operator, b: Complexes, radius: float = math.inf) -> None:
        self._product, self._b, self._radius = product, b, radius
        self.x = np.zeros_like(b)
        #: How far the quadratic has fallen at x.
        self.decrease = 0.0
        self.at_radius = False
        self.negative_direction: Complexes | None = None
        self._alphas: list[float] = []
        self._betas: list[float] = []

    def __iter__(self) -> Iterator[float]:
        residual, direction = self._b.copy(), self._b.copy()
        rr = dot(residual, residual)
        xx, xd, dd = 0.0, 0.0, rr  # x·x, x·direction and direction·direction, by recurrence
        while rr > 0:
            image = self._product(direction)
            curvature = dot(direction, image)
            alpha = rr / curvature if curvature > 0 else math.inf
            if curvature <= 0:
                self.negative_direction = direction
                if math.isinf(self._radius):
                    return
            if curvature <= 0 or xx + alpha * (2 * xd + alpha * dd) >= self._radius**2:
                alpha = (math.sqrt(xd * xd + dd * (self._radius**2 - xx)) - xd) / dd
                self.at_radius = True
            self.x += alpha * direction
            self.decrease += alpha * (rr - 0.5 * alpha * curvature)
            if self.at_radius:
                return
            image *= alpha
            residual -= image
            previous, rr = rr, dot(residual, residual)
            beta = rr / previous
            self._alphas.append(alpha)
            self._betas.append(beta)
            yield math.sqrt(rr)
            xx += alpha * (2 * xd + alpha * dd)
            xd, dd = beta * (xd + alpha * dd), rr + beta * beta * dd
            direction *= beta
            direction += residual

    def lowest_eigenvalue(self) -> float:
        """The lowest Ritz value so far, which falls towards H's lowest eigenvalue."""
        from scipy.linalg import eigvalsh_tridiagonal

        alphas, betas = np.array(self._alphas), np.array(self._betas[:-1])
        diagonal = 1 / alphas
        diagonal[1:] += betas / alphas[:-1]
        beside = np.sqrt(betas) / alphas[:-1]
        return float(eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))[0])
