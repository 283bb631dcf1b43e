"""The slow beat between two moirés that nearly fit each other, which makes a supermoiré.

With g the reciprocal vectors of each moiré, a beat has the reciprocal vectors

    q g_upper - P g_lower        P = m + n R

Here q, m and n are small integers, and R turns the lattice by 60°. The beat is slow if those
vectors are much shorter than the moirés' own.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry import lattice
from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Floats, Integers
from .common_cell import is_invertible

#: The highest harmonic of a moiré whose beat with another is looked for.
_MAX_HARMONIC = 4
#: A beat is slow if its wave number is below this fraction of the moirés' smallest wave number.
_SLOW_SHARE = 0.3
#: Below this fraction, a beat's wave number is rounding, and the moirés fit exactly.
_EXACT_SHARE = 1e-10


class Beat(NamedTuple):
    """Two moirés, whose stackings f (in a1 and a2) make q f_upper - P f_lower vary slowly.

    P multiplies by a number and turns by a symmetry of the lattice: it is 1 in a helical stack,
    and -1 in an alternating one.
    """

    lower: int
    upper: int
    p: Integers
    q: int

    def waves(self, moires: Floats) -> Floats:
        """Return the beat's two reciprocal vectors as rows, given the ``moire_waves``."""
        waves: Floats = self.q * moires[self.upper] - self.p @ moires[self.lower]
        return waves


def moire_waves(bilayers: Sequence[Bilayer], matrices: Floats) -> Floats:
    """Return the reciprocal vectors g1 and g2 of each interface's moiré, as rows in 1/Å."""
    return np.array([potential(bilayer).reciprocal_vectors for bilayer in bilayers]) @ matrices


def wave_numbers(waves: Floats) -> Floats:
    """Return the three lengths of the first shell, for bases of shape (..., 2, 2)."""
    numbers: Floats = np.linalg.norm(lattice.INNER_SHELLS[0] @ waves, axis=-1)
    return numbers


def beats(moires: Floats) -> list[Beat]:
    """Return the lowest beat of each moiré with the next. Moirés that fit exactly have none."""
    indices = [index for index, waves in enumerate(moires) if is_invertible(waves)]
    found = (_lowest_beat(moires, *pair) for pair in itertools.pairwise(indices))
    return [beat for beat in found if beat is not None]


def _lowest_beat(moires: Floats, lower: int, upper: int) -> Beat | None:
    """Return the slow beat of two moirés that has the lowest harmonics, or None."""
    end = _MAX_HARMONIC + 1
    q, m, n = np.mgrid[1:end, -_MAX_HARMONIC:end, -_MAX_HARMONIC:end].reshape(3, -1)
    p = np.moveaxis(np.array([[m, -n], [n, m + n]]), -1, 0)
    shares = wave_numbers(q[:, None, None] * moires[upper] - p @ moires[lower]).max(axis=1)
    shares /= wave_numbers(moires[[lower, upper]]).min()
    harmonics = q * q * (m * m + m * n + n * n)
    # Slow beats come first, among them the lowest harmonics, and among those the slowest.
    best = np.lexsort((shares, harmonics, shares >= _SLOW_SHARE))[0]
    if _EXACT_SHARE < shares[best] < _SLOW_SHARE:
        return Beat(lower, upper, p[best], int(q[best]))
    return None
