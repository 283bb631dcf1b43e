"""The lowest eigenpairs of operators that are known only by their products.

This is LOBPCG. Each step finds the lowest Ritz pairs in the span of three blocks of rows: the
present vectors v, their preconditioned residuals K (H v - λ v), and the directions in which the
vectors have just moved. H is the operator, λ an estimated eigenvalue, and K the preconditioner.
SciPy's version takes one operator at a time, and on a small grid its overhead at each of many wave
vectors is ten times the work.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import ConvergenceError
from .arrays import Floats, Operator, Vector, dot, norm
from .krylov import MAX_ITERATIONS
from .objective import Hessian

#: The images H v are only ever mixed, and so they drift. They are computed afresh this often.
_STEPS_BETWEEN_REFRESHES = 10
#: Directions of a basis whose squared length is below this fraction of the largest are round-off.
_DEPENDENT_IN_SINGLE = 1e-4
_DEPENDENT_IN_DOUBLE = 1e-9
_DEPENDENT_IN_A_SKETCH = 1e-3
#: Narrowing a batch costs a copy, so it waits until this fraction of the batch is done.
_SHARE_WORTH_DROPPING = 0.2
#: A row whose error is below this fraction of the tolerance takes no step, which would be
#: round-off.
_SETTLED = 0.01
#: A move that is so many times shorter than its terms has lost digits, and is left out.
_MAX_CANCELLATION = 30
#: To second order an error is r·(H - λ)⁻¹r, which small gaps make larger than r·K r. This factor
#: allows for that.
_GAP_ALLOWANCE = 30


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
    """Return the lowest eigenpairs of each Hermitian operator in a batch.

    Args:
        hessian: The operators, which map blocks of the shape of ``start``. The preconditioner must
            be about the inverse in scale too, since it judges the errors.
        start: The first guesses, of shape (rows, size) or (operators, rows, size). Rows beyond
            ``count`` speed the iteration up, and come back too.
        count: The number of rows that must converge.
        tolerance: The error that is allowed in an eigenvalue.
        narrowed: Takes the indices of some of the batch, and returns those operators. With it, the
            operators that are done cost no more.
        race: A ceiling, for when only the lowest value of the whole batch matters. A row is then
            left unfinished once it is sure to end above the ceiling, or above another's value.

    Raises:
        ConvergenceError: The steps ran out.
    """
    if start.ndim == 2:
        return _of_one_operator(hessian, start, count, tolerance)
    ceiling = race
    rows = start.shape[-2]
    is_single = np.finfo(start.dtype).bits == 32
    dependent = _DEPENDENT_IN_SINGLE if is_single else _DEPENDENT_IN_DOUBLE
    basis = start / _lengths(start)
    images = hessian.product(basis)
    pairs = Eigenpairs(np.empty(basis.shape[:-1]), np.empty_like(basis))
    unfinished = np.arange(len(basis))
    for iteration in range(1, MAX_ITERATIONS + 1):
        if iteration % _STEPS_BETWEEN_REFRESHES == 0:
            images = hessian.product(basis)
        values, mixing = _ritz(basis, images, rows, dependent)
        vectors = mixing @ basis
        vector_images = mixing @ images
        steps, errors = steps_of(hessian, values, vectors, vector_images)

        is_done = errors[..., :count].max(axis=-1) <= tolerance
        rows_needed = rows
        if ceiling is not None:
            ceiling = min(ceiling, float(values.min()))
            can_be_lowest = values - errors <= ceiling + 3 * tolerance
            is_done |= ~can_be_lowest.any(axis=-1)
            contending_rows = np.flatnonzero(can_be_lowest[~is_done].any(axis=0))
            rows_needed = 1 + contending_rows.max(initial=count - 1)

        # Put what is finished aside, and go on with fewer operators or fewer rows.
        is_worth_narrowing = narrowed is not None and is_done.mean() > _SHARE_WORTH_DROPPING
        if is_done.all() or is_worth_narrowing or rows_needed < rows:
            pairs.values[unfinished, :rows] = values
            pairs.vectors[unfinished, :rows] = vectors
            if is_done.all():
                return pairs
            kept = ~is_done if narrowed else slice(None)
            unfinished = unfinished[kept]
            basis = basis[kept]
            images = images[kept]
            mixing = mixing[kept, :rows_needed]
            vectors = vectors[kept, :rows_needed]
            vector_images = vector_images[kept, :rows_needed]
            steps = steps[kept, :rows_needed]
            errors = errors[kept, :rows_needed]
            if narrowed:
                hessian = narrowed(unfinished)

        is_active = errors[..., None] > _SETTLED * tolerance
        steps = _unit_steps(steps, vectors, is_active)
        blocks = [vectors, steps]
        block_images = [vector_images, hessian.product(steps)]
        if basis.shape[-2] > rows:
            moves, move_images = _last_moves(mixing, basis, images, rows, is_active)
            blocks.append(moves)
            block_images.append(move_images)
        basis = np.concatenate(blocks, axis=-2)
        images = np.concatenate(block_images, axis=-2)
        rows = vectors.shape[-2]
    raise ConvergenceError(
        f"The lowest eigenvalues did not converge in {MAX_ITERATIONS} steps. "
        "Try a smaller moiré cell, or fewer of them."
    )


def _of_one_operator(hessian: Hessian, start: Vector, count: int, tolerance: float) -> Eigenpairs:
    """Return the lowest eigenpairs of a single operator, as those of a batch of one."""
    precondition = hessian.preconditioner or np.asarray
    batched = Hessian(
        product=lambda batch: hessian.product(batch[0])[None],
        preconditioner=lambda batch: precondition(batch[0])[None],
    )
    values, vectors = lowest_eigenpairs(batched, start[None], count, tolerance)
    return Eigenpairs(values[0], vectors[0])


def _unit_steps(steps: Vector, vectors: Vector, is_active: Vector) -> Vector:
    """Return the active rows' steps, made orthogonal to the vectors and of unit length."""
    steps = steps - (steps.conj() @ vectors.mT).conj() @ vectors
    steps *= is_active / _lengths(steps)
    return steps[:, is_active.any(axis=(0, 2))]


def _last_moves(
    mixing: Vector, basis: Vector, images: Vector, rows: int, is_active: Vector
) -> tuple[Vector, Vector]:
    """Return the unit directions in which the active vectors have just moved, and their images.

    A move is the part of a new vector that came from beyond the first ``rows`` of the basis.
    """
    weights = mixing[..., rows:]
    moves = weights @ basis[..., rows:, :]
    move_images = weights @ images[..., rows:, :]
    lengths = _lengths(moves)
    is_accurate = _MAX_CANCELLATION * lengths > _lengths(weights)
    factors = (is_active & is_accurate) / lengths
    return moves * factors, move_images * factors


def sketched_eigenpairs(product: Operator, noise: Vector, count: int, steps: int) -> Eigenpairs:
    """Return approximate lowest eigenpairs of a real operator, from ``steps`` Lanczos steps.

    There may be fewer than ``count``, and some may have been passed over.
    """
    from scipy.linalg import eigh_tridiagonal

    krylov = np.zeros((steps + 1, len(noise)), noise.dtype)
    diagonal = np.zeros(steps)
    off_diagonal = np.zeros(steps)
    krylov[0] = noise / norm(noise)
    for step in range(steps):
        image = product(krylov[step])
        alpha = dot(krylov[step], image)
        image -= alpha * krylov[step] + float(off_diagonal[step - 1]) * krylov[step - 1]
        beta = norm(image)
        diagonal[step] = alpha
        off_diagonal[step] = beta
        krylov[step + 1] = image / beta
    _, combinations = eigh_tridiagonal(diagonal, off_diagonal[:-1])
    basis = combinations[:, :count].T.astype(krylov.dtype) @ krylov[:-1]

    # Round-off repeats the pairs that have converged. _ritz sets such copies last, with no length.
    images = np.array([product(row) for row in basis])
    values, mixing = _ritz(basis, images, count, _DEPENDENT_IN_A_SKETCH)
    vectors = mixing @ basis
    is_distinct = _lengths(vectors)[:, 0] > 0.5
    return Eigenpairs(values[is_distinct], vectors[is_distinct])


def steps_of(
    hessian: Hessian, values: Floats, vectors: Vector, images: Vector
) -> tuple[Vector, Floats]:
    """Return the preconditioned residuals of unit vectors, and the errors of their values."""
    residuals = images - values[..., None] * vectors
    precondition = hessian.preconditioner or np.asarray
    steps = precondition(residuals)
    return steps, _GAP_ALLOWANCE * np.vecdot(residuals, steps).real


def _lengths(block: Vector) -> Floats:
    """Return the length of each row, as a column. It is never zero, so that it can divide."""
    squares = np.vecdot(block, block).real
    least = np.finfo(block.dtype).tiny ** 0.9
    return np.sqrt(np.maximum(squares, least))[..., None]


def _ritz(basis: Vector, images: Vector, rows: int, dependent: float) -> tuple[Floats, Vector]:
    """Return the lowest values in the span of a basis, and the mixtures of its rows that have them.

    The rows may depend on one another. A direction whose squared length is below the fraction
    ``dependent`` of the largest is dropped, by giving it no length and a value above all others.
    """
    dual = basis.conj()
    squared_lengths, axes = np.linalg.eigh(dual @ basis.mT)
    is_dropped = squared_lengths < dependent * squared_lengths[..., -1:]
    # Adding the flag only keeps a dropped direction from dividing by zero.
    inverse_lengths = np.where(is_dropped, 0, abs(squared_lengths + is_dropped) ** -0.5)
    axes = axes * inverse_lengths[..., None, :]

    projected = axes.conj().mT @ (dual @ images.mT) @ axes
    above_all = 2 * np.linalg.norm(projected, axis=(-2, -1))[..., None]
    identity = np.eye(is_dropped.shape[-1], dtype=squared_lengths.dtype)
    values, vectors = np.linalg.eigh(projected + (above_all * is_dropped)[..., None] * identity)
    return values[..., :rows], (axes @ vectors[..., :rows]).mT
