"""The slow beat between two moirés that nearly fit each other, which makes a supermoiré."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..geometry import lattice
from ..models.bilayer import Bilayer, potential
from ..numerics.arrays import Floats, Integers
from .common_cell import is_invertible

_ORDER = 4  # the highest harmonic of a moiré whose beat with another is looked for
_SLOW = 0.3  # a beat's wave number, as a share of the moirés' least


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
        """Its two reciprocal vectors, from those of ``moire_waves``."""
        waves: Floats = self.q * moires[self.upper] - self.p @ moires[self.lower]
        return waves


def moire_waves(bilayers: Sequence[Bilayer], matrices: Floats) -> Floats:
    """Each interface's g1 and g2, as rows."""
    return np.array([potential(bilayer).reciprocal_vectors for bilayer in bilayers]) @ matrices


def wave_numbers(waves: Floats) -> Floats:
    """The lengths of the first shell of reciprocal vectors (..., 2, 2)."""
    numbers: Floats = np.linalg.norm(lattice.INNER_SHELLS[0] @ waves, axis=-1)
    return numbers


def beats(moires: Floats) -> list[Beat]:
    """The lowest beat of each moiré with the next. Moirés that fit exactly have none."""
    indices = [index for index, waves in enumerate(moires) if is_invertible(waves)]
    found = (_lowest_beat(moires, *pair) for pair in itertools.pairwise(indices))
    return [beat for beat in found if beat is not None]


def _lowest_beat(moires: Floats, lower: int, upper: int) -> Beat | None:
    q, m, n = np.mgrid[1 : _ORDER + 1, -_ORDER : _ORDER + 1, -_ORDER : _ORDER + 1].reshape(3, -1)
    p = np.moveaxis(np.array([[m, -n], [n, m + n]]), -1, 0)  # m + n turns by 60°
    slow = wave_numbers(q[:, None, None] * moires[upper] - p @ moires[lower]).max(axis=1)
    slow /= wave_numbers(moires[[lower, upper]]).min()
    best = np.lexsort((slow, q * q * (m * m + m * n + n * n), slow >= _SLOW))[0]
    return Beat(lower, upper, p[best], int(q[best])) if 1e-10 < slow[best] < _SLOW else None
