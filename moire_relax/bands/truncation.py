"""The error that a cutoff leaves in the levels near neutrality, measured on another basis."""

from __future__ import annotations

import numpy as np

from ..errors import InputError, warn_accuracy
from .bloch import Eigenstates
from .couplings import Couplings
from .patches import Patches
from .valley import mean_g

#: In eV. A larger error gets a warning, since it shows beside flat bands that are a few meV wide.
_WORST = 1e-4
#: The wave vectors at which the error is measured: Γ, K and one without symmetry.
_TRIALS = np.array([(0, 0), (2 / 3, 1 / 3), (0.21, 0.37)])


class Truncation:
    """The error of a model's cutoff, as the change in its levels on a second basis.

    Args:
        couplings: The model at its own cutoff.
    """

    def __init__(self, couplings: Couplings) -> None:
        valley = couplings.valley
        g = mean_g(valley.layout)
        self._rules = valley.rules
        self._cutoff = valley.cutoff
        self._advised = min(self._cutoff + 2 * g, 0.99 * self._rules.largest_cutoff(valley.layout))
        other_cutoff = min(self._cutoff + g, self._rules.max_cutoff)
        if other_cutoff <= self._cutoff + g / 2:
            # With no room to grow, a smaller basis gives a bound.
            other_cutoff = self._cutoff - g / 2
        #: The second basis.
        self.other = valley.with_cutoff(other_cutoff)
        self._pair = couplings, couplings.on(self.other)
        # At any k, the cells of the kept waves cover this smaller disc.
        inner = max(self._cutoff - float(np.hypot(*valley.g.T).max()) / 2**0.5, 0)
        guaranteed = max(2 * int(self._rules.size(valley.layout, inner) / 2), 4)
        wave_counts = []
        for basis in (valley, self.other):
            for k in _TRIALS:
                wave_counts.append(sum(len(n) for n in basis.waves(k).values()))
        #: How many levels there are at every k.
        self.count = min(guaranteed, self._rules.orbitals * min(wave_counts))
        #: The largest change of each level that has been measured so far.
        self._changes = np.empty(0)
        self._tolerated = _WORST

    def other_states(self) -> Eigenstates:
        """Return a solver of the states on the second basis."""
        return Eigenstates(Patches(self._pair[1]))

    def error(self, count: int) -> float:
        """Return the most that one of the ``count`` levels nearest neutrality moves, in eV."""
        count = min(count, self.count)
        if count > len(self._changes):
            spectra = [couplings.spectrum(count, k) for couplings in self._pair for k in _TRIALS]
            known = min(self.count, *map(len, spectra))
            levels = np.array([self._rules.nearest_neutrality(each, known) for each in spectra])
            ours, theirs = np.split(levels, 2)
            self._changes = abs(ours - theirs).max(axis=0) + self._pair[0].ERROR
        return float(self._rules.nearest_neutrality(self._changes, count).max())

    def check(self, count: int) -> None:
        """Refuse more levels than the basis has, and warn of a large error.

        After a warning, only an error over three times as large gets another.
        """
        if count > self.count:
            raise InputError(
                f"A cutoff of {self._cutoff:.3g}/Å gives {self.count} levels at every k, and "
                f"{count} are needed. Raise the cutoff, or ask for fewer."
            )
        count = max(count, 6)
        error = self.error(count)
        if error > self._tolerated:
            self._tolerated = 3 * error
            advised = self._advised
            if advised > 1.02 * self._cutoff:
                remedy = f"Raise it, as to cutoff={advised:.3g} (--cutoff {advised:.3g})."
            else:
                remedy = "It is at its limit."
            warn_accuracy(
                f"The cutoff of {self._cutoff:.3g}/Å leaves errors of {1e3 * error:.2g} meV in the "
                f"{count} {'highest' if self._rules.valence_only else 'central'} levels. {remedy}"
            )
