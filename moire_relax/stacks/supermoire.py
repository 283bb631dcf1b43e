"""The local offset between two moirés that nearly fit each other: a supermoiré's domains."""

from __future__ import annotations

import numpy as np

from ..models.bilayer import potential
from ..numerics.arrays import Floats
from ..result import summary
from ..result.layered import LayeredResult
from .beats import Beat, wave_numbers

_BLUR = 2.5  # σ g, which leaves 4 % of a moiré's own first harmonic


class LocalOffset:
    """A beat's offset in fractions of a1 and a2, averaged over about one moiré cell.

    It is zero where the two moirés' AA points lie on one another.
    """

    def __init__(self, result: LayeredResult, beat: Beat) -> None:
        moires = result.layout.moire_waves[[beat.lower, beat.upper]]
        sigma = _BLUR / float(wave_numbers(moires).min())
        self._terms = [
            (summary.rough(result.interface(index).smoothed(sigma)), factor)
            for index, factor in (
                (beat.lower, -beat.p),
                (beat.upper, beat.q * np.eye(2, dtype=int)),
            )
        ]

    def __call__(self, points: Floats) -> Floats:
        """The offset at points (..., 2) in Å, not folded."""
        offset = np.zeros(points.shape)
        for interface, factor in self._terms:
            adhesion = potential(interface.bilayer)
            fractions = interface.stacking(points) @ adhesion.reciprocal_vectors.T / (2 * np.pi)
            offset += (fractions - adhesion.highest_stacking) @ factor.T
        return offset
