"""The lowest eigenpairs of operators that are known only by their products.

This is LOBPCG. SciPy's takes one operator at a time, and on a small grid its overhead at each of
many wave vectors is ten times the work.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from .arrays import Floats, Operator, Vector, dot, norm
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
    In a ``race``, so is a row that is sure to end above that value, or above another's.
    """
    if start.ndim == 2:
        product, precondition = hessian.product, hessian.preconditioner or np.asarray
        batched = Hessian(lambda x: product(x[0])[None], lambda x: precondition(x[0])[None])
        return Eigenpairs(
            *(x[0] for x in lowest_eigenpairs(batched, start[None], count, tolerance))
        )
    rows, single = start.shape[-2], np.finfo(start.dtype).bits == 32
    basis = start / _lengths(start)
    images = hessian.product(basis)
    found, going = (
        Eigenpairs(np.empty(basis.shape[:-1]), np.empty_like(basis)),
        np.arange(len(basis)),
    )
    for step in range(MAX_ITERATIONS):
        if step % 10 == 9:  # the images drift, since they are only ever mixed
            images = hessian.product(basis)
        values, mixing = _ritz(basis, images, rows, 1e-4 if single else 1e-9)
        vectors, theirs = mixing @ basis, mixing @ images
        steps, errors = steps_of(hessian, values, vectors, theirs)
        done, wanted = errors[..., :count].max(axis=-1) <= tolerance, rows
        if race is not None:
            race = min(race, float(values.min()))
            racing = values - errors <= race + 3 * tolerance
            done |= ~racing.any(axis=-1)
            wanted = 1 + np.flatnonzero(racing[~done].any(axis=0)).max(initial=count - 1)
        if done.all() or (narrowed and done.mean() > 0.2) or wanted < rows:
            found.values[going, :rows], found.vectors[going, :rows] = values, vectors
            if done.all():
                return found
            left = ~done if narrowed else slice(None)
            going, basis, images = going[left], basis[left], images[left]
            state = mixing, vectors, theirs, steps, errors
            mixing, vectors, theirs, steps, errors = (x[left, :wanted] for x in state)
            hessian = narrowed(going) if narrowed else hessian
        steps = steps - (steps.conj() @ vectors.mT).conj() @ vectors
        active = errors[..., None] > 0.01 * tolerance  # the others' steps would be round-off
        steps *= active / _lengths(steps)
        steps = steps[:, active.any(axis=(0, 2))]
        blocks = [(vectors, theirs), (steps, hessian.product(steps))]
        if basis.shape[-2] > rows:  # the way that the vectors have just moved
            moved, its = (mixing[..., rows:] @ block[..., rows:, :] for block in (basis, images))
            # Where the terms of a move cancel, its image would lose digits on every pass.
            lengths = _lengths(moved)
            factors = (active & (30 * lengths > _lengths(mixing[..., rows:]))) / lengths
            blocks.append((moved * factors, its * factors))
        basis, images = (np.concatenate(parts, axis=-2) for parts in zip(*blocks, strict=True))
        rows = vectors.shape[-2]
    raise ConvergenceError(
        f"The lowest eigenvalues did not converge in {MAX_ITERATIONS} steps. "
        "Try a smaller moiré cell, or fewer of them."
    )


def sketched_eigenpairs(product: Operator, noise: Vector, count: int, steps: int) -> Eigenpairs:
    """Rough ones of a real operator, from so many of Lanczos's steps. Some may be missing."""
    from scipy.linalg import eigh_tridiagonal

    rows, (diagonal, beside) = np.zeros((steps + 1, len(noise)), noise.dtype), np.zeros((2, steps))
    rows[0] = noise / norm(noise)
    for step in range(steps):
        image = product(rows[step])
        diagonal[step] = mean = dot(rows[step], image)
        image -= mean * rows[step] + float(beside[step - 1]) * rows[step - 1]
        beside[step] = length = norm(image)
        rows[step + 1] = image / length
    basis = eigh_tridiagonal(diagonal, beside[:-1])[1][:, :count].T.astype(rows.dtype) @ rows[:-1]
    # Round-off repeats the pairs that have converged, and _ritz sets such copies last.
    values, mixing = _ritz(basis, np.array([product(row) for row in basis]), count, 1e-3)
    vectors = mixing @ basis
    kept = _lengths(vectors)[:, 0] > 0.5
    return Eigenpairs(values[kept], vectors[kept])


def steps_of(
    hessian: Hessian, values: Floats, vectors: Vector, images: Vector
) -> tuple[Vector, Floats]:
    """Of unit vectors: their preconditioned residuals, and the errors that these imply."""
    residuals = images - values[..., None] * vectors
    steps = (hessian.preconditioner or np.asarray)(residuals)
    # To second order an error is r·(H - value)⁻¹r, which small gaps make larger than r·K r.
    return steps, 30 * np.vecdot(residuals, steps).real


def _lengths(block: Vector) -> Floats:
    return np.sqrt(np.maximum(np.vecdot(block, block).real, np.finfo(block.dtype).tiny ** 0.9))[
        ..., None
    ]


def _ritz(basis: Vector, images: Vector, rows: int, least: float) -> tuple[Floats, Vector]:
    """The lowest values in the span of rows that may depend on one another, and their mixtures."""
    dual = basis.conj()
    sizes, axes = np.linalg.eigh(dual @ basis.mT)
    lost = sizes < least * sizes[..., -1:]
    axes = axes * np.where(lost, 0, abs(sizes + lost) ** -0.5)[..., None, :]
    projected = axes.conj().mT @ (dual @ images.mT) @ axes
    ceiling = 2 * np.linalg.norm(projected, axis=(-2, -1))[..., None]
    values, vectors = np.linalg.eigh(
        projected + (ceiling * lost)[..., None] * np.eye(lost.shape[-1], dtype=sizes.dtype)
    )
    return values[..., :rows], (axes @ vectors[..., :rows]).mT
