"""Whether a Hessian has a negative mode, for the price of one linear solve."""

from __future__ import annotations

from typing import NamedTuple

from .arrays import Vector
from .krylov import MAX_ITERATIONS, ConjugateGradients
from .objective import Hessian


class Probe(NamedTuple):
    """The lowest eigenvalue, a direction below -margin if one was met, and the cost."""

    lowest: float
    direction: Vector | None
    products: int


def probe_curvature(hessian: Hessian, noise: Vector, margin: float, risk: float) -> Probe:
    """Look for an eigenvalue below -margin, from ``noise`` of independent unit normal entries.

    Conjugate gradients cannot shrink the part of a right-hand side that lies along a negative mode
    without meeting negative curvature. So if a random one falls to norm ``risk`` first, the chance
    that such a mode exists is below ``risk``.
    """
    shifted = hessian._replace(product=lambda vector: hessian.product(vector) + margin * vector)
    solve = ConjugateGradients(shifted, noise)
    products = 0
    for residual in solve:
        products += 1
        if residual < risk:
            break
        if products == MAX_ITERATIONS:
            return Probe(0.0, None, products)
    if solve.negative_direction is not None:
        return Probe(-margin, solve.negative_direction, products + 1)
    return Probe(solve.lowest_eigenvalue() - margin, None, products)
