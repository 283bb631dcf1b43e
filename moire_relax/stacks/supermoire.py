"""The local offset between two moirés that nearly fit each other: a supermoiré's domains."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from .. import lattice
from ..models.bilayer import potential
from ..numerics.arrays import Floats, Integers
from ..result import summary
from .layout import Layout
from .result import StackResult

_ORDER = 4  # the highest harmonic of a moiré whose beat with another is looked for
_SLOW = 0.3  # a beat's wave number, as a share of the moirés' least
_BLUR = 2.5  # σ g, which leaves 4 % of a moiré's own first harmonic


class Beat(NamedTuple):
    """Two moirés, whose stackings f (in a1 and a2) make q f_upper - P f_lower vary slowly.

    P multiplies by a number and turns by a symmetry of the lattice: it is 1 in a helical stack,
    and -1 in an alternating one.
    """

    lower: int
    upper: int
    p: Integers
    q: int


def beats(layout: Layout) -> list[Beat]:
    """The lowest beat of each moiré with the next. Moirés that fit exactly have none."""
    moires = np.flatnonzero(layout.moire_cells).tolist()
    found = (_lowest_beat(layout, *pair) for pair in itertools.pairwise(moires))
    return [beat for beat in found if beat is not None]


def _wave_numbers(layout: Layout, counts: Integers) -> Floats:
    waves = lattice.INNER_SHELLS[0] @ counts @ layout.reciprocal_vectors
    return np.hypot(*waves.T)


def _slowest(layout: Layout, lower: int, upper: int) -> float:
    return min(float(_wave_numbers(layout, layout.counts[i]).min()) for i in (lower, upper))


def _lowest_beat(layout: Layout, lower: int, upper: int) -> Beat | None:
    span, limit = range(-_ORDER, _ORDER + 1), _SLOW * _slowest(layout, lower, upper)
    found = []
    for q, m, n in itertools.product(range(1, _ORDER + 1), span, span):
        p = np.array([[m, -n], [n, m + n]])  # m + n turns by 60°
        slow = _wave_numbers(layout, q * layout.counts[upper] - p @ layout.counts[lower]).max()
        if slow < limit:
            found.append((q * math.sqrt(m * m + m * n + n * n), slow, Beat(lower, upper, p, q)))
    if not found:
        return None
    _, slow, beat = min(found, key=lambda entry: entry[:2])
    return beat if slow else None


class LocalOffset:
    """A beat's offset in fractions of a1 and a2, averaged over about one moiré cell.

    It is zero where the two moirés' AA points lie on one another.
    """

    def __init__(self, result: StackResult, beat: Beat) -> None:
        sigma = _BLUR / _slowest(result.stack.layout, beat.lower, beat.upper)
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
