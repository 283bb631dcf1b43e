"""The magnetic subbands at any k, from one diagonalisation of the whole Landau matrix.

The eigenstates |m⟩ at k = 0, with the energies E_m, are the frame of all that follows. A small
basis starts as a window of them: the subbands, and a margin on each side. At another k, it gives a
level θ and a state |ψ⟩ with the residual |r⟩ = (H(k) - θ)|ψ⟩. To first order in that residual,

    δψ = Σ_m |m⟩ ⟨m|r⟩/(θ - E_m),        δθ = Σ_m |⟨m|r⟩|²/(θ - E_m),

where m lies outside the window. The δψ at the rim of the zone are added to the basis, as in
Davidson's method, until the terms of δθ add up to little. That sum of their sizes is the error.

Each added vector lies either wholly above the window or wholly below it. A mixture of the two
would have an energy among the subbands, and so make a false level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..numerics.arrays import Complexes, Floats
from .landau import LandauMatrix

#: In eV. The small basis is enlarged until it leaves a smaller error in the subbands.
_TOLERANCE = 2e-6
#: The most enlargements. Two or three usually suffice.
_MAX_ROUNDS = 8
#: A direction of δψ with a smaller amplitude is not added. It is worth its square times under 1 eV.
_LEAST_AMPLITUDE = 1e-3
#: In eV. No |θ - E_m| counts as less, since a subband may pass the energy of an outside state.
_LEAST_DISTANCE = 1e-3
#: The corners of the zone and the middles of its sides, where the small basis is at its worst.
_RIM = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (0, -1), (1, 0), (0, 1), (-1, 0)]) / 2


class Sample(NamedTuple):
    """The levels at one k."""

    k: Floats
    #: The subbands' energies in eV, ascending.
    energies: Floats
    #: Their derivatives by k1 and k2 in eV, of shape (subbands, 2).
    slopes: Floats
    #: The states in the small basis, as columns: first the subbands, and then all above them.
    states: Complexes


class Subbands:
    """Some levels in a row of a Landau matrix, as functions of k.

    Args:
        matrix: H as a polynomial in k.
        kept: The indices of the subbands among all of its ascending levels.
        margin: The number of further levels on each side that the window has.
    """

    def __init__(self, matrix: LandauMatrix, kept: range, margin: int) -> None:
        self._slopes = matrix.slopes
        self._curvature = matrix.curvature
        self._energies, self._frame = scipy.linalg.eigh(matrix.constant, check_finite=False)
        size = len(self._energies)
        self.count = len(kept)
        self._window = slice(max(kept.start - margin, 0), min(kept.stop + margin, size))
        #: The number of the small basis's levels that lie below the subbands.
        self._below = kept.start - self._window.start
        #: The small basis as columns in the frame, and H's three parts times those columns.
        self._basis = np.empty((size, 0), complex)
        self._images = np.empty((3, size, 0), complex)
        self._add(np.eye(size, self._window.stop - self._window.start, -self._window.start))
        for _ in range(_MAX_ROUNDS):
            if not self._enlarge():
                break

    @property
    def size(self) -> int:
        """The number of states in the small basis."""
        return self._basis.shape[1]

    def at(self, k: Floats) -> Sample:
        """Return the levels at k."""
        constant, first, second = self._small
        energies, vectors = np.linalg.eigh(constant + k[0] * first + k[1] * second)
        kept = slice(self._below, self._below + self.count)
        states = vectors[:, kept]
        slopes = (states.conj() * (self._small[1:] @ states)).sum(axis=1).real.T
        return Sample(
            k,
            energies[kept] + k @ self._curvature @ k,
            slopes + 2 * self._curvature @ k,
            vectors[:, self._below :].copy(),
        )

    def errors(self, sample: Sample) -> Floats:
        """Return the error in eV that the small basis leaves in each subband of a sample."""
        return self._corrections(sample)[1]

    def _corrections(self, sample: Sample) -> tuple[Complexes, Floats]:
        """Return each subband's δψ as a column in the frame, and its error in eV."""
        k = sample.k
        states = sample.states[:, : self.count]
        levels = sample.energies - k @ self._curvature @ k
        constant, first, second = self._images @ states
        residuals = constant + k[0] * first + k[1] * second - self._basis @ (states * levels)
        distances = abs(levels - self._energies[:, None]).clip(_LEAST_DISTANCE)
        # The sign of θ - E_m is the same all over one side of the window, and so does not matter.
        changes = residuals / distances
        return changes, (abs(residuals) * abs(changes)).sum(axis=0)

    def _enlarge(self) -> bool:
        """Add the δψ at the rim to the basis, unless it is good enough. Return whether it grew."""
        corrections = [self._corrections(self.at(k)) for k in _RIM]
        changes = np.hstack([change[:, errors > _TOLERANCE] for change, errors in corrections])
        below = self._new_directions(changes, slice(0, self._window.start))
        above = self._new_directions(changes, slice(self._window.stop, len(changes)))
        self._below += below.shape[1]
        added = np.hstack([below, above])
        if added.size:
            self._add(added)
        return bool(added.size)

    def _new_directions(self, changes: Complexes, side: slice) -> Complexes:
        """Return orthonormal columns for what the basis lacks of the changes on one side."""
        basis = self._basis[side]
        lacking = changes[side] - basis @ (basis.conj().T @ changes[side])
        squares, mixtures = np.linalg.eigh(lacking.conj().T @ lacking)
        chosen = lacking @ mixtures[:, squares > _LEAST_AMPLITUDE**2]
        # A second pass removes the round-off that the first left along the basis.
        chosen -= basis @ (basis.conj().T @ chosen)
        directions = np.zeros((len(changes), chosen.shape[1]), complex)
        directions[side] = np.linalg.qr(chosen).Q
        return directions

    def _add(self, columns: Complexes | Floats) -> None:
        """Add orthonormal columns, which are given in the frame, to the small basis."""
        on_levels = self._frame @ columns
        images = [self._energies[:, None] * columns]
        for slope in self._slopes:
            # Conjugating the thin factor twice spares a copy of the frame.
            images.append((self._frame.T @ (slope @ on_levels).conj()).conj())
        self._basis = np.hstack([self._basis, columns])
        self._images = np.concatenate([self._images, images], axis=2)
        #: H's constant part and its two slopes, in the small basis.
        self._small = self._basis.conj().T @ self._images
