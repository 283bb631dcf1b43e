"""The inertia of a dense Hermitian matrix with levels of both signs, and its levels nearest zero.

The inertia is the number of eigenvalues (levels) of each sign. It and the levels come from one
factorisation, A = P L D L† Pᵀ. P is a permutation, L is lower triangular with a unit diagonal, and
D has blocks of 1 × 1 and 2 × 2. A has as many negative eigenvalues as D.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from .arrays import Floats, Vector

#: The vectors in each of Lanczos's blocks, which is also the highest degeneracy that can be
#: resolved.
_BLOCK = 40


class Factors:
    """LAPACK's factors of a matrix in Fortran's order, which they overwrite.

    ``scipy.linalg.ldl`` would hold four matrices, and LAPACK's ``sytrs`` solves column by column.

    Attributes:
        negatives: The number of the matrix's negative eigenvalues.
    """

    def __init__(self, matrix: Vector) -> None:
        name = "hetrf" if np.iscomplexobj(matrix) else "sytrf"
        routines: Any = scipy.linalg.get_lapack_funcs((name, f"{name}_lwork", "syconv"), (matrix,))
        factorise, workspace_size, split_off_blocks = routines
        workspace = int(workspace_size(len(matrix))[0].real)
        packed, pivots, _ = factorise(matrix, lower=True, lwork=workspace, overwrite_a=True)
        self._lower, below_diagonal, _ = split_off_blocks(
            packed, pivots, lower=True, overwrite_a=True
        )
        diagonal = self._lower.diagonal()
        above_diagonal = np.roll(below_diagonal.conj(), 1)
        self._bands = np.array([above_diagonal, diagonal, below_diagonal])

        # LAPACK marks both rows of a 2 × 2 block by a negative pivot, and counts rows from 1. Only
        # the second row of such a block was exchanged.
        block_starts = np.flatnonzero(pivots < 0)[::2]
        self._order = np.arange(len(matrix))
        for row in np.delete(self._order, block_starts):
            other = abs(pivots[row]) - 1
            self._order[[row, other]] = self._order[[other, row]]

        # Each 2 × 2 block has one eigenvalue of each sign.
        self.negatives = len(block_starts) + int((diagonal[pivots > 0].real < 0).sum())

    def halves(self, columns: Vector) -> tuple[Vector, Vector]:
        """Return L⁻¹ Pᵀ x and D⁻¹ L⁻¹ Pᵀ x of the columns x, for half the work of a solve.

        x† A⁻¹ y is the adjoint of x's first half times y's second half.
        """
        permuted = columns.astype(self._lower.dtype)[self._order]
        first_half = self._substituted(permuted, "N")
        return first_half, scipy.linalg.solve_banded((1, 1), self._bands, first_half)

    def _substituted(self, columns: Vector, trans: str) -> Vector:
        """Return L⁻¹ times the columns if ``trans`` is "N", and L†⁻¹ times them if it is "C"."""
        options: Any = {"lower": True, "unit_diagonal": True, "check_finite": False, "trans": trans}
        return scipy.linalg.solve_triangular(self._lower, columns, **options)

    def solve(self, columns: Vector) -> Vector:
        """Return A⁻¹ times the columns."""
        _, second_half = self.halves(columns)
        return self._substituted(second_half, "C")[self._order.argsort()]

    def nearest_zero(self, count: int, tolerance: float) -> tuple[Floats, Vector]:
        """Return so many eigenvalues by rising size, and their vectors, by block Lanczos on A⁻¹.

        ARPACK takes one vector at a time, and reads all of L for each. The caller checks the
        result: its relative residuals are under ``tolerance`` unless the steps ran out first.
        """
        size = len(self._order)
        max_vectors = min(6 * count + 4 * _BLOCK, size)
        basis = np.empty((size, max_vectors), self._lower.dtype, order="F")
        # This is A⁻¹ in that basis. Only its lower triangle is filled.
        inverse = np.zeros((max_vectors, max_vectors), np.result_type(basis, float))
        block = np.random.default_rng(0).standard_normal((size, _BLOCK)).astype(basis.dtype)
        for filled in range(_BLOCK, max_vectors + 1, _BLOCK):
            known = basis[:, :filled]
            newest = slice(filled - _BLOCK, filled)
            known[:, newest] = scipy.linalg.qr(block, mode="economic", check_finite=False)[0]
            block = self.solve(known[:, newest])
            for _ in range(2):  # The second pass mends the round-off of the first.
                overlaps = block.conj().T @ known
                inverse[newest, :filled] += overlaps
                block -= known @ overlaps.conj().T

            # A look at the levels costs a diagonalisation, so it waits for enough vectors, and
            # then comes at every second block.
            is_worth_a_look = filled >= 3 * count and filled % (2 * _BLOCK) == 0
            is_last_block = filled + _BLOCK > max_vectors
            if is_worth_a_look or is_last_block:
                inverse_values, mixing = np.linalg.eigh(inverse[:filled, :filled], "L")
                largest = abs(inverse_values).argsort()[: -count - 1 : -1]
                inverse_values = inverse_values[largest]
                mixing = mixing[:, largest].astype(basis.dtype)
                residuals = np.linalg.norm(block @ mixing[newest], axis=0)
                if (residuals < tolerance * abs(inverse_values)).all():
                    break
        return 1 / inverse_values, known @ mixing
