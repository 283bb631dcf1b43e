"""Where one layer's atoms sit in a cell, before and after relaxation."""

from __future__ import annotations

import math

import numpy as np

from .. import lattice
from ..errors import UnsupportedProblemError
from ..numerics.arrays import Floats, Integers
from ..result.result import RelaxationResult
from .commensurate import CommensurateCell, determinant

_SETTLED = 1e-9  # Å
_MAX_ITERATIONS = 60


def rigid_fractions(spanning: Integers) -> Floats:
    """Each atom of a layer once, in fractions of the cell, with the two sublattices alternating.

    The origin is a hexagon's centre. Integer arithmetic keeps an atom on the boundary from being
    counted twice or not at all.
    """
    (a, b), (c, d) = spanning.tolist()
    size, first = determinant(spanning), math.gcd(a, c)
    # By the Hermite normal form, this block holds one lattice point of each class.
    cells = np.mgrid[:first, : abs(size) // first].reshape(2, -1).T
    thirds = (3 * cells[:, None] + np.array([[1, 1], [-1, -1]])).reshape(-1, 2)
    return thirds @ np.array([[d, -b], [-c, a]]) % (3 * size) / (3 * size)


def relaxed_positions(
    result: RelaxationResult, cell: CommensurateCell, layer: str, rigid: Floats
) -> Floats:
    """Solve X = r + U(X) by iteration.

    With F the layer's rigid rotation and stretch, that is X = X_rigid + F δU_layer(X).
    """
    unmoved = getattr(cell, layer) @ lattice.lattice_vectors(cell.lattice_constant)
    carry = np.linalg.solve(unmoved, cell.vectors)
    positions = rigid
    for _ in range(_MAX_ITERATIONS):
        previous, positions = positions, rigid + result.layer_displacement(positions, layer) @ carry
        if abs(positions - previous).max() < _SETTLED:
            return positions
    raise UnsupportedProblemError(
        f"The field from {result.solver!r} strains the {layer} layer by about 100%, so it places "
        "no atoms. Use IterativeFourier (--solver iterative)."
    )
