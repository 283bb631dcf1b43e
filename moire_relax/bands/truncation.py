"""The error that a cutoff leaves in the central levels, measured on another basis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import InputError, warn_accuracy
from ..numerics.arrays import Floats
from .couplings import Couplings, Tables
from .valley import Valley, largest_cutoff, matrix_size, mean_g

_WORST = 1e-4  # eV: a larger error gets a warning
_TRIALS = np.array([(0, 0), (2 / 3, 1 / 3), (0.21, 0.37)])


def central(levels: Floats, count: int) -> Floats:
    """So many from the middle of the last axis, or all."""
    start = max(levels.shape[-1] - count, 0) // 2
    return levels[..., start : start + count]


class Truncation:
    """``tables`` gives the model on any basis, and ``most`` is its largest cutoff."""

    def __init__(
        self, couplings: Couplings, tables: Callable[[Valley], Tables], most: float
    ) -> None:
        geometry, self._cutoff = couplings.valley.geometry, couplings.valley.cutoff
        g = mean_g(geometry)
        self._better = min(self._cutoff + 2 * g, 0.99 * largest_cutoff(geometry, most))
        larger = min(self._cutoff + g, most)
        # With no room to grow, a smaller basis gives a bound.
        other = Valley(geometry, larger if larger > self._cutoff + g / 2 else self._cutoff - g / 2)
        ours, theirs = (
            [np.linalg.eigvalsh(each.matrix(k, each.valley.waves(k), turned=True)) for k in _TRIALS]
            for each in (couplings, Couplings(other, tables(other)))
        )
        # At any k, the cells of the kept waves cover this smaller disc.
        inner = max(self._cutoff - float(np.hypot(*other.g.T).max()) / 2**0.5, 0)
        self._count = min(
            max(2 * int(matrix_size(geometry, inner) / 2), 4), *map(len, ours + theirs)
        )
        pairs = zip(ours, theirs, strict=True)
        changes = [central(a, self._count) - central(b, self._count) for a, b in pairs]
        self._changes, self._tolerated = np.abs(changes).max(axis=0), _WORST

    def error(self, count: int) -> float:
        """In eV: the most that one of so many central levels moves."""
        return float(central(self._changes, count).max())

    def check(self, count: int) -> None:
        """Refuse more levels than there are. Warn of a large error, unless that was just done."""
        if count > self._count:
            raise InputError(
                f"A cutoff of {self._cutoff:.3g}/Å gives {self._count} levels at every k, and "
                f"{count} are needed. Raise the cutoff, or ask for fewer."
            )
        count = max(count, 6)
        if (error := self.error(count)) > self._tolerated:
            self._tolerated = 3 * error
            remedy = f"Raise it, as to cutoff={self._better:.3g} (--cutoff {self._better:.3g})."
            warn_accuracy(
                f"The cutoff of {self._cutoff:.3g}/Å leaves errors of {1e3 * error:.2g} meV in the "
                f"{count} central levels. "
                + (remedy if self._better > 1.02 * self._cutoff else "It is at its limit.")
            )
