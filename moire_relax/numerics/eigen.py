"""The lowest eigenpairs of an operator that is known only by its products."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from .arrays import Floats, Operator, Vector
from .krylov import MAX_ITERATIONS
from .objective import Hessian


class Eigenpairs(NamedTuple):
    """Ascending values, their vectors as rows, and the norm of H x - value × B x for each."""

    values: Floats
    vectors: Vector
    residuals: Floats


def lowest_eigenpairs(
    hessian: Hessian, start: Vector, tolerance: float, metric: Operator | None = None
) -> Eigenpairs:
    """Solve H x = value × B x by LOBPCG, for as many pairs as ``start`` has rows.

    The operators are Hermitian, and map such blocks of rows. B is ``metric``, or the identity.
    The caller judges the residuals.
    """
    from scipy.sparse.linalg import lobpcg

    def on_columns(operator: Operator | None) -> Operator | None:
        return operator and (lambda block: operator(np.ascontiguousarray(block.T)).T)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        values, columns = lobpcg(
            on_columns(hessian.product),  # type: ignore[arg-type]
            start.T,
            B=on_columns(metric),
            M=on_columns(hessian.preconditioner),
            largest=False,
            tol=tolerance,
            maxiter=MAX_ITERATIONS,
        )
    vectors = np.ascontiguousarray(columns.T)
    misfit = hessian.product(vectors) - values[:, None] * (metric(vectors) if metric else vectors)
    return Eigenpairs(np.asarray(values, float), vectors, np.linalg.norm(misfit, axis=1))
