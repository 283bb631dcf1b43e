"""The local offset between two moirés that nearly fit each other: a supermoiré's domains."""

from __future__ import annotations

import numpy as np

from ..models.bilayer import potential
from ..numerics.arrays import Floats
from ..result import summary
from ..result.layered import LayeredResult
from .beats import Beat, wave_numbers

#: The blur's width σ times a moiré's wave number. It leaves exp(-2.5²/2) = 4 % of that harmonic.
_BLUR = 2.5


class LocalOffset:
    """A beat's offset in fractions of a1 and a2, averaged over about one moiré cell.

    It is zero where the two moirés' AA points lie on one another.
    """

    def __init__(self, result: LayeredResult, beat: Beat) -> None:
        moires = result.layout.moire_waves[[beat.lower, beat.upper]]
        sigma = _BLUR / float(wave_numbers(moires).min())
        lower = summary.rough(result.interface(beat.lower).smoothed(sigma))
        upper = summary.rough(result.interface(beat.upper).smoothed(sigma))
        # The offset is q f_upper - P f_lower, where f is a blurred stacking from its AA point.
        self._terms = [(lower, -beat.p), (upper, beat.q * np.eye(2, dtype=int))]

    def __call__(self, points: Floats) -> Floats:
        """Return the offset at points (..., 2) in Å. It is not folded into one cell."""
        offset = np.zeros(points.shape)
        for interface, factor in self._terms:
            adhesion = potential(interface.bilayer)
            fractions = interface.stacking(points) @ adhesion.reciprocal_vectors.T / (2 * np.pi)
            offset += (fractions - adhesion.highest_stacking) @ factor.T
        return offset
