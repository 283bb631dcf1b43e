"""The magnetic subbands at any k, from one diagonalisation of the whole Landau matrix.

The eigenstates |m⟩ at k = 0, with the energies E_m, are the frame of all that follows. A small
basis starts as a window of them: the subbands, and every level that could meet one at some k. At
another k, that basis gives a level θ and a state |ψ⟩ with the residual |r⟩ = (H(k) - θ)|ψ⟩. To the
lowest order in the residual, they lack

    δψ = Σ_m |m⟩ ⟨m|r⟩/(θ - E_m),        δθ = Σ_m |⟨m|r⟩|²/(θ - E_m),

where m lies outside the window. The δψ at some trial k are added to the basis, as in Davidson's
method, until the sizes of the terms of δθ add up to little. That sum is the level's error. The
window's other levels need only be so good that none of them can belong among the subbands.

Each added vector lies either wholly above the window or wholly below it. A mixture of the two
would have an energy among the subbands, and so make a false level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..numerics.arrays import Complexes, Floats, Vector
from .landau import LandauMatrix

#: In eV. The small basis is enlarged until it leaves a smaller error in the subbands.
_TOLERANCE = 2e-6
#: Another level of the window may be off by this share of its distance from the subbands.
_SHARE_OF_DISTANCE = 0.1
#: A direction of δψ with a smaller amplitude is not added. It is worth its square times under 1 eV.
_LEAST_AMPLITUDE = 1e-3
#: In eV. No |θ - E_m| counts as less, since it vanishes within the window, as the residual does.
_LEAST_DISTANCE = 1e-6
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) / 2
_SIDES = np.array([(0, -1), (1, 0), (0, 1), (-1, 0)]) / 2
#: The k at which the small basis is tried: on the zone's rim, where it is at its worst, and within.
_TRIALS = np.concatenate([_CORNERS, _SIDES, _CORNERS / 2])


class Sample(NamedTuple):
    """The levels at one k."""

    k: Floats
    #: The subbands' energies in eV, ascending.
    energies: Floats
    #: The energies' derivatives by k1 and k2 in eV, of shape (subbands, 2).
    slopes: Floats
    #: The states in the small basis, as columns in single precision: first the subbands, and then
    #: all above them.
    states: Vector


class Subbands:
    """Some levels in a row of a Landau matrix, as functions of k.

    Args:
        matrix: H as a polynomial in k.
        kept: The indices of the subbands among all of its ascending levels.
    """

    def __init__(self, matrix: LandauMatrix, kept: range) -> None:
        self._slopes = matrix.slopes
        self._curvature = matrix.curvature
        self._energies, self._frame = scipy.linalg.eigh(matrix.constant, check_finite=False)
        self.count = len(kept)
        # A subband and another level may move towards each other.
        margin = 2 * matrix.largest_move()
        start = self._energies.searchsorted(self._energies[kept[0]] - margin, "left")
        stop = self._energies.searchsorted(self._energies[kept[-1]] + margin, "right")
        self._window = slice(int(start), int(stop))
        #: The window's levels, counted from the first subband.
        self._window_bands = range(int(start) - kept.start, int(stop) - kept.start)
        #: The number of the small basis's levels that lie below the subbands.
        self._below = kept.start - int(start)
        size = len(self._energies)
        #: The small basis as columns in the frame, and H's constant and two slopes times those.
        self._basis = np.empty((size, 0), complex)
        self._images = np.empty((3, size, 0), complex)
        #: H's constant and two slopes in the small basis.
        self._small = np.empty((3, 0, 0), complex)
        columns = np.eye(size, stop - start, -start, complex)
        while columns.size:
            self._add(columns)
            below, above = self._lacking_directions()
            self._below += below.shape[1]
            columns = np.hstack([below, above])

    def at(self, k: Floats) -> Sample:
        """Return all the subbands at k, with the states that their labels need."""
        levels, vectors = np.linalg.eigh(self._small_matrix(k))
        kept = slice(self._below, self._below + self.count)
        energies, slopes = self._with_slopes(k, levels[kept], vectors[:, kept])
        return Sample(k, energies, slopes, vectors[:, self._below :].astype(np.complex64))

    def one_at(self, k: Floats, band: int) -> tuple[float, Floats]:
        """Return one subband's energy and its two slopes at k, in eV."""
        energies, slopes = self._with_slopes(k, *self._solved(k, range(band, band + 1)))
        return float(energies[0]), slopes[0]

    def error(self, k: Floats, band: int) -> float:
        """Return the error in eV that the small basis leaves in one subband at k."""
        _, errors = self._corrections(k, *self._solved(k, range(band, band + 1)))
        return float(errors[0])

    def _small_matrix(self, k: Floats) -> Complexes:
        """Return H in the small basis, without the term in k² that moves all levels alike."""
        constant, first, second = self._small
        return constant + k[0] * first + k[1] * second

    def _solved(self, k: Floats, bands: range) -> tuple[Vector, Vector]:
        """Return the small matrix's levels and states for some bands. 0 is the first subband."""
        ends = self._below + bands[0], self._below + bands[-1]
        matrix = self._small_matrix(k)
        return scipy.linalg.eigh(matrix, subset_by_index=ends, check_finite=False)

    def _with_slopes(self, k: Floats, levels: Floats, states: Complexes) -> tuple[Floats, Floats]:
        """Return the energies and their slopes, from levels and states of the small matrix."""
        slopes = (states.conj() * (self._small[1:] @ states)).sum(axis=1).real.T
        return levels + k @ self._curvature @ k, slopes + 2 * self._curvature @ k

    def _corrections(
        self, k: Floats, levels: Floats, states: Complexes
    ) -> tuple[Complexes, Floats]:
        """Return the δψ of the small matrix's states as columns in the frame, and the errors."""
        constant, first, second = self._images @ states
        residuals = constant + k[0] * first + k[1] * second - self._basis @ (states * levels)
        # The sign of θ - E_m is the same all over one side of the window, and so does not matter.
        distances = abs(levels - self._energies[:, None]).clip(_LEAST_DISTANCE)
        changes = residuals / distances
        return changes, (abs(residuals) * abs(changes)).sum(axis=0)

    def _lacking_directions(self) -> tuple[Complexes, Complexes]:
        """Return the columns to add below the window and above it, which may be none."""
        solutions = [self._solved(k, self._window_bands) for k in _TRIALS]
        first = -self._window_bands.start
        subbands = np.array([levels[first : first + self.count] for levels, _ in solutions])
        needed = []
        for k, (levels, states) in zip(_TRIALS, solutions, strict=True):
            corrections, errors = self._corrections(k, levels, states)
            distances = abs(levels - levels.clip(subbands.min(), subbands.max()))
            needed.append(corrections[:, errors > _TOLERANCE + _SHARE_OF_DISTANCE * distances])
        changes = np.hstack(needed)
        below = self._new_directions(changes, slice(0, self._window.start))
        above = self._new_directions(changes, slice(self._window.stop, len(changes)))
        return below, above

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

    def _add(self, columns: Complexes) -> None:
        """Add orthonormal columns, which are given in the frame, to the small basis."""
        on_levels = self._frame @ columns
        images: list[Vector] = [self._energies[:, None] * columns]
        for slope in self._slopes:
            product = np.asarray(slope @ on_levels, complex)
            # Conjugating the thin factor twice spares a copy of the frame.
            images.append((self._frame.T @ product.conj()).conj())
        self._basis = np.hstack([self._basis, columns])
        self._images = np.concatenate([self._images, images], axis=2)
        self._small = self._basis.conj().T @ self._images
