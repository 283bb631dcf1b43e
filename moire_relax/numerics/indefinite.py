"""A dense Hermitian matrix with levels of both signs: its inertia, and the levels nearest zero."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from .arrays import Floats, Vector

_BLOCK = 40  # vectors at a time, which is also the most that may be degenerate


class Factors:
    """LAPACK's P L D L† Pᵀ, in the place of a matrix in Fortran's order.

    ``scipy.linalg.ldl`` would hold four matrices, and LAPACK's ``sytrs`` solves column by column.
    """

    def __init__(self, matrix: Vector) -> None:
        name = "hetrf" if np.iscomplexobj(matrix) else "sytrf"
        routine: Any = partial(scipy.linalg.get_lapack_funcs, arrays=(matrix,))
        factor, room, convert = map(routine, (name, name + "_lwork", "syconv"))
        work = int(room(len(matrix))[0].real)
        packed, pivots, _ = factor(matrix, lower=True, lwork=work, overwrite_a=True)
        self._lower, beside, _ = convert(packed, pivots, lower=True, overwrite_a=True)
        self._bands = np.array([np.roll(beside.conj(), 1), self._lower.diagonal(), beside])
        self._order, firsts = np.arange(len(matrix)), np.flatnonzero(pivots < 0)[::2]
        for row in np.delete(self._order, firsts):
            other = abs(pivots[row]) - 1
            self._order[[row, other]] = self._order[[other, row]]
        #: How many eigenvalues are negative. Each 2 × 2 block of D has one.
        self.negatives = len(firsts) + int((self._bands[1, pivots > 0].real < 0).sum())

    def halves(self, columns: Vector) -> tuple[Vector, Vector]:
        """For half a solve: x† A⁻¹ y is the first of x's, adjoint, times the second of y's."""
        forth = self._substituted(columns.astype(self._lower.dtype)[self._order], "N")
        return forth, scipy.linalg.solve_banded((1, 1), self._bands, forth)

    def _substituted(self, columns: Vector, trans: str) -> Vector:
        options: Any = {"lower": True, "unit_diagonal": True, "check_finite": False, "trans": trans}
        return scipy.linalg.solve_triangular(self._lower, columns, **options)

    def solve(self, columns: Vector) -> Vector:
        """A⁻¹ times the columns."""
        return self._substituted(self.halves(columns)[1], "C")[self._order.argsort()]

    def nearest_zero(self, count: int, tolerance: float) -> tuple[Floats, Vector]:
        """So many eigenvalues by rising size, and their vectors, by block Lanczos on A⁻¹.

        ARPACK takes one vector at a time, and reads all of L for each. The caller checks the
        result: its relative residuals are under ``tolerance`` unless the steps ran out first.
        """
        size, most = len(self._order), min(6 * count + 4 * _BLOCK, len(self._order))
        basis = np.empty((size, most), self._lower.dtype, order="F")
        inverse = np.zeros((most, most), np.result_type(basis, float))
        block = np.random.default_rng(0).standard_normal((size, _BLOCK)).astype(basis.dtype)
        for stop in range(_BLOCK, most + 1, _BLOCK):
            known, new = basis[:, :stop], slice(stop - _BLOCK, stop)
            known[:, new] = scipy.linalg.qr(block, mode="economic", check_finite=False)[0]
            block = self.solve(known[:, new])
            for _ in range(2):  # the second pass mends the round-off of the first
                parts = block.conj().T @ known
                inverse[new, :stop] += parts
                block -= known @ parts.conj().T
            if (stop >= 3 * count and stop % (2 * _BLOCK) == 0) or stop + _BLOCK > most:
                values, mixing = np.linalg.eigh(inverse[:stop, :stop], "L")
                chosen = abs(values).argsort()[: -count - 1 : -1]
                values, mixing = values[chosen], mixing[:, chosen].astype(basis.dtype)
                if (np.linalg.norm(block @ mixing[new], axis=0) < tolerance * abs(values)).all():
                    break
        return 1 / values, known @ mixing
