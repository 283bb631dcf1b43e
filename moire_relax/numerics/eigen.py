"""The lowest eigenpairs of operators that are known only by their products.

This is LOBPCG. SciPy's takes one operator at a time, and on a small grid its overhead at each of
many wave vectors is ten times the work.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from .arrays import Floats, Vector
from .krylov import MAX_ITERATIONS
from .objective import Hessian


class Eigenpairs(NamedTuple):
    """Ascending values of shape (..., rows), and unit vectors of shape (..., rows, size)."""

    values: Floats
    vectors: Vector


def lowest_eigenpairs(
    hessian: Hessian,
    start: Vector,
    count: int,
    tolerance: float,
    narrowed: Callable[[Vector], Hessian] | None = None,
    race: float | None = None,
) -> Eigenpairs:
    """The lowest ``count`` of each Hermitian operator in a batch, to about ``tolerance``.

    ``start`` has shape (..., rows, size), and the operators map such blocks. Rows beyond ``count``
    speed it up, and come back too. The preconditioner must be about the inverse in scale too, since
    it judges errors. ``narrowed`` gives some of a batch, so that those that are done can be left.
    In a ``race``, so are those whose every row is sure to end above that value, or another's.
    """
    product, precondition = hessian.product, hessian.preconditioner or np.asarray
    if start.ndim == 2:
        batched = Hessian(lambda x: product(x[0])[None], lambda x: precondition(x[0])[None])
        return Eigenpairs(
            *(x[0] for x in lowest_eigenpairs(batched, start[None], count, tolerance))
        )
    rows = start.shape[-2]
    basis = start / _lengths(start)
    images = product(basis)
    found, going = (
        Eigenpairs(np.empty(basis.shape[:-1]), np.empty_like(basis)),
        np.arange(len(basis)),
    )
    for step in range(MAX_ITERATIONS):
        if step % 10 == 9:  # the images drift, since they are only ever mixed
            images = product(basis)
        values, mixing = _ritz(basis, images, rows)
        vectors, theirs = mixing @ basis, mixing @ images
        residuals = theirs - values[..., None] * vectors
        steps = precondition(residuals)
        # To second order an error is r·(H - value)⁻¹r, which small gaps make larger than r·K r.
        errors = 30 * np.vecdot(residuals, steps).real[..., None]
        done = errors[..., :count, 0].max(axis=-1) <= tolerance
        if race is not None:
            race = min(race, float(values.min()))
            done |= (values - errors[..., 0]).min(axis=-1) > race + 3 * tolerance
        if done.all() or (narrowed and done.mean() > 0.2):
            found.values[going], found.vectors[going] = values, vectors
            if done.all() or not narrowed:
                return found
            state = going, basis, images, mixing, vectors, theirs, steps, errors
            going, basis, images, mixing, vectors, theirs, steps, errors = (x[~done] for x in state)
            hessian = narrowed(going)
            product, precondition = hessian.product, hessian.preconditioner or np.asarray
        steps = steps - (steps.conj() @ vectors.mT).conj() @ vectors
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
