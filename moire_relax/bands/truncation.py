"""The error that a cutoff leaves in the levels near neutrality, measured on another basis."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import InputError, warn_accuracy
from .couplings import Couplings, Tables
from .valley import Valley, mean_g

_WORST = 1e-4  # eV: a larger error gets a warning
_TRIALS = np.array([(0, 0), (2 / 3, 1 / 3), (0.21, 0.37)])


class Truncation:
    """``tables`` gives the model on any basis."""

    def __init__(self, couplings: Couplings, tables: Callable[[Valley], Tables]) -> None:
        valley = couplings.valley
        self._rules, self._cutoff, g = valley.rules, valley.cutoff, mean_g(valley.layout)
        self._better = min(self._cutoff + 2 * g, 0.99 * self._rules.largest_cutoff(valley.layout))
        larger = min(self._cutoff + g, self._rules.max_cutoff)
        # With no room to grow, a smaller basis gives a bound.
        self.other = valley.with_cutoff(
            larger if larger > self._cutoff + g / 2 else self._cutoff - g / 2
        )
        self._pair = couplings, couplings.on(self.other, tables)
        # At any k, the cells of the kept waves cover this smaller disc.
        inner = max(self._cutoff - float(np.hypot(*valley.g.T).max()) / 2**0.5, 0)
        sure = max(2 * int(self._rules.size(valley.layout, inner) / 2), 4)
        sizes = (sum(map(len, x.waves(k).values())) for x in (valley, self.other) for k in _TRIALS)
        #: How many levels there are at every k.
        self.count = min(sure, self._rules.orbitals * min(sizes))
        self._changes, self._tolerated = np.empty(0), _WORST

    def error(self, count: int) -> float:
        """In eV: the most that one of so many levels moves."""
        if (count := min(count, self.count)) > len(self._changes):
            found = [each.spectrum(count, k) for each in self._pair for k in _TRIALS]
            known = min(self.count, *map(len, found))
            ours, theirs = np.split(np.array([self._rules.among(x, known) for x in found]), 2)
            self._changes = abs(ours - theirs).max(axis=0) + self._pair[0].ERROR
        return float(self._rules.among(self._changes, count).max())

    def check(self, count: int) -> None:
        """Refuse more levels than there are. Warn of a large error, unless that was just done."""
        if count > self.count:
            raise InputError(
                f"A cutoff of {self._cutoff:.3g}/Å gives {self.count} levels at every k, and "
                f"{count} are needed. Raise the cutoff, or ask for fewer."
            )
        count = max(count, 6)
        if (error := self.error(count)) > self._tolerated:
            self._tolerated = 3 * error
            remedy = f"Raise it, as to cutoff={self._better:.3g} (--cutoff {self._better:.3g})."
            warn_accuracy(
                f"The cutoff of {self._cutoff:.3g}/Å leaves errors of {1e3 * error:.2g} meV in the "
                f"{count} {'highest' if self._rules.filled == 1 else 'central'} levels. "
                + (remedy if self._better > 1.02 * self._cutoff else "It is at its limit.")
            )
