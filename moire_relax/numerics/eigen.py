"""The lowest eigenpairs of operators that are known only by their products.

This is LOBPCG. SciPy's takes one operator at a time, and on a small grid its overhead at each of
many wave vectors is ten times the work.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from .arrays import Floats, Vector
from .krylov import MAX_ITERATIONS
from .objective import Hessian


class Eigenpairs(NamedTuple):
    """Ascending values of shape (..., count), and unit vectors of shape (..., count, size)."""

    values: Floats
    vectors: Vector


def lowest_eigenpairs(hessian: Hessian, start: Vector, count: int, tolerance: float) -> Eigenpairs:
    """The lowest ``count`` of each Hermitian operator in a batch, to about ``tolerance``.

    ``start`` has shape (..., rows, size), and the operators map such blocks. Rows beyond ``count``
    speed it up. The preconditioner must be about the inverse in scale too, since it judges errors.
    """
    product, precondition = hessian.product, hessian.preconditioner or np.asarray
    rows = start.shape[-2]
    basis = start / _lengths(start)
    images = product(basis)
    for step in range(MAX_ITERATIONS):
        if step % 10 == 9:  # the images drift, since they are only ever mixed
            images = product(basis)
        values, mixing = _ritz(basis, images, rows)
        vectors, theirs = mixing @ basis, mixing @ images
        residuals = theirs - values[..., None] * vectors
        steps = precondition(residuals)
        # To second order an error is r·(H - value)⁻¹r, which small gaps make larger than r·K r.
        errors = 30 * np.vecdot(residuals, steps).real[..., None]
        if errors[..., :count, :].max() <= tolerance:
            return Eigenpairs(values[..., :count], vectors[..., :count, :])
        steps = steps - (steps @ vectors.conj().mT) @ vectors
        active = errors > 0.01 * tolerance  # the others' steps would be round-off
        steps *= active / _lengths(steps)
        blocks = [(vectors, theirs), (steps, product(steps))]
        if basis.shape[-2] > rows:  # the way that the vectors have just moved
            moved, its = (mixing[..., rows:] @ block[..., rows:, :] for block in (basis, images))
            # Where the terms of a move cancel, its image would lose digits on every pass.
            lengths = _lengths(moved)
            factors = (active & (30 * lengths > _lengths(mixing[..., rows:]))) / lengths
            blocks.append((moved * factors, its * factors))
        basis, images = (np.concatenate(parts, axis=-2) for parts in zip(*blocks, strict=True))
    raise ConvergenceError(
        f"The lowest eigenvalues did not converge in {MAX_ITERATIONS} steps. "
        "Try a smaller moiré cell, or fewer of them."
    )


def _lengths(block: Vector) -> Floats:
    return np.sqrt(np.maximum(np.vecdot(block, block).real, 1e-290))[..., None]


def _ritz(basis: Vector, images: Vector, rows: int) -> tuple[Floats, Vector]:
    """The lowest values in the span of rows that may depend on one another, and their mixtures."""
    dual = basis.conj()
    sizes, axes = np.linalg.eigh(dual @ basis.mT)
    lost = sizes < 1e-9 * sizes[..., -1:]
    axes = axes * np.where(lost, 0, abs(sizes + lost) ** -0.5)[..., None, :]
    projected = axes.conj().mT @ (dual @ images.mT) @ axes
    ceiling = 2 * np.linalg.norm(projected, axis=(-2, -1))[..., None]
    values, vectors = np.linalg.eigh(
        projected + (ceiling * lost)[..., None] * np.eye(lost.shape[-1])
    )
    return values[..., :rows], (axes @ vectors[..., :rows]).mT
