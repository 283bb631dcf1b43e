"""Linear solves with the block of the elastic matrix that belongs to the splines at the edge.

Those splines form a thin ring. Numbered along both of its sides at once, by the reverse
Cuthill-McKee order, each couples only to near numbers. The block then has a banded Cholesky factor,
with which a solve is about four times as fast as with general sparse factors.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
import scipy.sparse.linalg

from ..numerics.arrays import Floats, Operator

#: A plain ring has about 200 diagonals. An edge with many arms has far more, and then the banded
#: factor would take more memory than the sparse ones.
_MAX_DIAGONALS = 300


def edge_solver(block: Any) -> Operator:
    """Return the inverse of a sparse, symmetric, positive block whose diagonal is 1."""
    block = block.tocsc()
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(block, symmetric_mode=True)
    lower = scipy.sparse.tril(block[order][:, order], format="coo")
    diagonals = lower.row - lower.col
    if diagonals.max() >= _MAX_DIAGONALS:
        return _sparse_solver(block)
    banded = np.zeros((diagonals.max() + 1, len(order)), order="F")
    banded[diagonals, lower.col] = lower.data
    try:
        factor = scipy.linalg.cholesky_banded(banded, overwrite_ab=True, lower=True)
    except np.linalg.LinAlgError:
        # Splines that barely reach into the outline can leave a pivot negative by rounding.
        return _sparse_solver(block)

    def solved(forces: Floats) -> Floats:
        moves = np.empty_like(forces)
        moves[order] = scipy.linalg.cho_solve_banded(
            (factor, True), forces[order], check_finite=False
        )
        return moves

    return solved


def _sparse_solver(block: Any) -> Operator:
    """Return the inverse of a symmetric block in CSC format, by general sparse factors."""
    factors = scipy.sparse.linalg.splu(
        block, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    solved: Operator = factors.solve
    return solved
