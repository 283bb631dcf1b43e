"""The sites of a honeycomb that a flake keeps: the corners of the rings within its outline.

Every site of a whole ring has two neighbours in that ring, so no atom dangles, and an edge along
zigzag or armchair is clean wherever the outline cuts the lattice.

The ring (i, j) has its middle at i a1 + j a2 from the outline's centre. The site (i, j) of the sign
s = ±1 lies s (a1 + a2)/3 from there. It is a corner of the rings (i, j), (i + s, j) and (i, j + s).
"""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..numerics.arrays import Floats, Vector
from .outline import Outline, box_corners

_SIGNS = (1, -1)
#: So many empty rings surround the outline, so that rolling an array brings nothing round.
_PADDING = 2
#: The steps in i and j to the rings that share a side with the middle one.
_NEIGHBOURS = ((0, 1, 1), (1, 1, 1), (1, 1, 0))


def ring_sites(outline: Outline, lattice_constant: float) -> dict[int, Floats]:
    """Return the kept sites of each sign, as rows in Å from the outline's centre.

    Raise InputError if no ring fits, and warn if the rings fall into several pieces.
    """
    vectors = lattice.lattice_vectors(lattice_constant)
    centre = outline.centre
    corners = (box_corners(outline.bounds) - centre) @ np.linalg.inv(vectors)
    low = np.floor(corners.min(axis=0)) - _PADDING
    high = np.ceil(corners.max(axis=0)) + _PADDING
    indices = np.moveaxis(np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1], 0, -1)
    sites = {sign: (indices + sign / 3) @ vectors for sign in _SIGNS}

    is_whole = np.ones(indices.shape[:2], bool)
    for sign in _SIGNS:
        is_inside = outline.contains(centre + sites[sign])
        is_whole &= _with_steps(is_inside, sign).all(axis=0)
    _check_pieces(is_whole)
    return {sign: sites[sign][_with_steps(is_whole, -sign).any(axis=0)] for sign in _SIGNS}


def _with_steps(grid: Vector, step: int) -> Vector:
    """Return a grid's values at (i, j), (i - step, j) and (i, j - step), on a new first axis."""
    return np.array([grid, np.roll(grid, step, axis=0), np.roll(grid, step, axis=1)])


def _check_pieces(is_whole: Vector) -> None:
    """Raise InputError if there is no whole ring, and warn if the rings are not all joined."""
    pieces = scipy.ndimage.label(is_whole, np.array(_NEIGHBOURS))[1]
    if not pieces:
        raise InputError(
            "The outline holds no whole ring of six atoms, so every atom would dangle. Widen it."
        )
    if pieces > 1:
        warn_accuracy(
            f"The outline is narrower than a ring of atoms in places, so the flake's rings form "
            f"{pieces} pieces, although it is relaxed as one. Widen its necks and tips."
        )
