"""Where one layer's atoms sit in a cell, before and after relaxation."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .. import lattice
from ..numerics.arrays import Floats, Integers
from ..result import eulerian
from ..result.result import RelaxationResult
from .commensurate import CommensurateCell, determinant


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
    """Where one layer's atoms go from their rigid places."""
    unmoved = getattr(cell, layer) @ lattice.lattice_vectors(cell.lattice_constant)
    carry = np.linalg.solve(unmoved, cell.vectors).astype(float)
    return eulerian.relaxed_positions(partial(result.layer_displacement, layer=layer), rigid, carry)
