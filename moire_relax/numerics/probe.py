"""Whether a Hessian has a negative mode, for the price of one linear solve."""

from __future__ import annotations

from typing import NamedTuple

from .arrays import Vector, norm
from .krylov import MAX_ITERATIONS, ConjugateGradients
from .objective import Count, Hessian


class Probe(NamedTuple):
    """What a probe has learnt of a Hessian's lowest eigenvalue."""

    #: About the lowest eigenvalue, or less. It is the floor if the probe gave up or went below it.
    lowest: float
    #: A direction whose curvature is below the floor, if one was met.
    direction: Vector | None = None
    #: The lowest eigenvalue of the preconditioner times the Hessian, or less.
    preconditioned: float = 0.0


def probe_curvature(
    hessian: Hessian, noise: Vector, floor: float, risk: float, count: Count
) -> Probe:
    """Look for an eigenvalue below ``floor``, from ``noise`` of independent unit normal entries.

    Conjugate gradients cannot shrink the part of a right-hand side that lies along a negative mode
    without meeting negative curvature, with or without a preconditioner. So if the residual of a
    random right-hand side falls to the norm ``risk`` first, the chance that H - floor has such a
    mode is below ``risk``.
    """

    def shifted(vector: Vector) -> Vector:
        count(1)
        image = hessian.product(vector)
        image -= floor * vector
        return image

    solve = ConjugateGradients(hessian._replace(product=shifted), noise)
    for products, residual in enumerate(solve, start=1):
        if residual < risk:
            break
        if products == MAX_ITERATIONS:
            return Probe(floor, None)
    if solve.negative_direction is not None:
        return Probe(floor, solve.negative_direction.astype(noise.dtype))
    # The Ritz value is that of the preconditioned operator: divide it by the preconditioner's
    # largest eigenvalue, as estimated here.
    stretch = 1.0
    if hessian.preconditioner is not None:
        soft = hessian.preconditioner(
            (solve.x / norm(solve.x)).astype(hessian.dtype or noise.dtype)
        )
        stretch = norm(hessian.preconditioner(soft)) / norm(soft)
    ritz = solve.lowest_eigenvalue()
    return Probe(floor + ritz / stretch, None, ritz + min(floor, 0) * stretch)
