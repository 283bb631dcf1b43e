"""The electrons that fill every level on a mesh of the zone, under a scalar periodic potential.

The potential is V(x) = Σ_j a_j φ_j(x), where the *shapes* φ_j are cos(g·x), and then sin(g·x), for
one of each pair ±g. Where H is real the density is even, and the sines are left out. With Fermi's
occupation f, and ⟨⟨ ⟩⟩ for F/area times the mean over the mesh, the density has the *moments*

    n_j = ⟨⟨ Σ_ν f(E_ν) ⟨ν|φ_j(X)|ν⟩ ⟩⟩,

which are the derivatives ∂/∂a_j of the free energy per area. At a fixed μ, their *response* is

    -∂n_i/∂a_j = ⟨⟨ Σ_μν (f(E_μ) - f(E_ν))/(E_ν - E_μ) ⟨μ|φ_i|ν⟩ ⟨ν|φ_j|μ⟩ ⟩⟩.

F counts spins and valleys, and X = y + w(y) is an orbital's true place. The moments are exact. The
response only steers an iteration, so it takes y for X, and samples the pairs that lie far from μ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logsumexp

from ..geometry import zone
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Complexes, Floats, Integers, Vector
from .bloch import TURNED
from .couplings import Couplings
from .overlaps import FormFactors
from .valley import Valley, Waves

#: The most bytes of states that wait for μ. Any further k is diagonalised a second time.
_KEPT_BYTES = 4e8
#: The response takes all pairs among so many levels nearest μ, or among this share of the levels
#: if that is more. More would save passes over the mesh, and make each slower.
_NEAR_LEVELS = 16
_NEAR_SHARE = 1 / 10
#: For the other pairs it samples at least so many levels at each k, and each band at so many k.
_SAMPLED_LEVELS = 8
_SAMPLES_OF_A_BAND = 4
#: In units of kT. Between closer levels, the quotient of differences is the derivative of f.
_SAME_LEVEL = 1e-4
#: In units of kT. So far from μ, a level is full or empty to round-off.
_THERMAL_REACH = 50
#: A number of electrons this near a whole one, or a shape this near a real one, is so but for
#: round-off.
_ROUND_OFF = 1e-9


class Spectrum(NamedTuple):
    """Every level on the mesh under one potential, with the states that the memory can hold."""

    #: The potential's a_j in eV.
    amplitudes: Floats
    #: The levels at each k in eV, ascending.
    levels: list[Floats]
    #: The states at each k as columns in the turned basis, or None where they were not kept.
    states: list[Vector | None]


class Electrons(NamedTuple):
    """What the occupied levels of a ``Spectrum`` amount to."""

    #: μ in eV.
    fermi_level: float
    #: The free energy in eV/Å².
    free_energy: float
    #: The n_j in 1/Å².
    moments: Floats
    #: An estimate of -∂n_i/∂a_j at this filling, in 1/(eV Å²).
    response: Floats


class FilledMesh:
    """A model on the mesh k = (i, j)/side, to which potentials and electrons can be added.

    Args:
        couplings: The model without the potential.
        offsets: The orbitals' offsets w, as overlaps.py defines them.
        indices: One of each pair ±g in the basis (g1, g2), of shape (G, 2).
        side: The number of wave vectors along each side of the zone.
        thermal_energy: kT in eV.
    """

    def __init__(
        self,
        couplings: Couplings,
        offsets: Floats,
        indices: Integers,
        side: int,
        thermal_energy: float,
    ) -> None:
        valley = couplings.valley
        self._couplings = couplings
        self._valley = valley
        self._thermal_energy = thermal_energy
        self._points = zone.mesh(valley.reciprocal, side).reshape(-1, 2)
        self._waves = [valley.waves(k) for k in self._points]
        self._steps = indices @ valley.inverse_basis
        #: The electrons per Å² that one full level at one k stands for.
        self._weight = valley.rules.flavours / (side**2 * valley.cell.area)
        cosines, sines = _shape_tables(valley, offsets, indices)
        #: Whether H stays real, so that the shapes are the cosines alone.
        self.is_real = bool(couplings.is_real and abs(cosines.imag).max() < _ROUND_OFF)
        #: Each shape's matrix elements, as [shape, layer, slot].
        self._tables = cosines.real.copy() if self.is_real else np.concatenate([cosines, sines])

    @property
    def shape_count(self) -> int:
        """The number of the shapes φ_j."""
        return len(self._tables)

    def diagonalised(self, amplitudes: Floats, progress: ProgressCallback) -> Spectrum:
        """Return every level on the mesh, under the potential with these a_j in eV."""
        table = np.tensordot(amplitudes, self._tables, 1)
        spectrum = Spectrum(amplitudes, [], [])
        kept_bytes = 0
        for index in range(len(self._points)):
            matrix = self._matrix(index, table)
            kept_bytes += matrix.nbytes
            if kept_bytes <= _KEPT_BYTES:
                levels, states = np.linalg.eigh(matrix)
                spectrum.states.append(states)
            else:
                levels = np.linalg.eigvalsh(matrix)
                spectrum.states.append(None)
            spectrum.levels.append(levels)
            progress(index + 1, len(self._points))
        return spectrum

    def neutral_moments(self, spectrum: Spectrum) -> Floats:
        """Return the n_j in 1/Å² at a filling of 0."""
        fermi_level = self._fermi_level(spectrum, 0)
        moments = np.zeros(self.shape_count)
        for waves, levels, states in self._states(spectrum):
            occupations = expit((fermi_level - levels) / self._thermal_energy)
            moments += self._moments(waves, states, occupations)
        return self._weight * moments

    def filled(self, spectrum: Spectrum, filling: float, progress: ProgressCallback) -> Electrons:
        """Return what the levels amount to with so many electrons a cell, from neutrality."""
        fermi_level = self._fermi_level(spectrum, filling)
        thermal_energy = self._thermal_energy
        moments = np.zeros(self.shape_count)
        # A constant joins the shapes as the last one, since it acts as a change of μ does.
        response = np.zeros((self.shape_count + 1, self.shape_count + 1))
        free_energy = 0.0
        for index, (waves, levels, states) in enumerate(self._states(spectrum)):
            depths = (fermi_level - levels) / thermal_energy
            occupations = expit(depths)
            moments += self._moments(waves, states, occupations)
            response += self._response(index, states, depths) / thermal_energy
            free_energy += thermal_energy * log_expit(-depths).sum()
            free_energy += fermi_level * occupations.sum()
            progress(index + 1, len(self._points))
        return Electrons(
            fermi_level=fermi_level,
            free_energy=self._weight * free_energy,
            moments=self._weight * moments,
            response=self._weight * _at_fixed_filling(response),
        )

    def _fermi_level(self, spectrum: Spectrum, filling: float) -> float:
        """Return the μ in eV at which the mesh holds so many electrons a cell."""
        rules = self._valley.rules
        levels = np.sort(np.concatenate(spectrum.levels))
        added = len(self._points) * filling / rules.flavours
        return fermi_level_of(levels, rules.filled * len(levels) + added, self._thermal_energy)

    def _states(self, spectrum: Spectrum) -> Iterator[tuple[Waves, Floats, Vector]]:
        """Yield the waves, the levels and the states at each k, solving for any not kept."""
        table = np.tensordot(spectrum.amplitudes, self._tables, 1)
        for index, states in enumerate(spectrum.states):
            if states is None:
                states = np.linalg.eigh(self._matrix(index, table))[1]
            yield self._waves[index], spectrum.levels[index], states

    def _blocks(self, waves: Waves) -> Iterator[tuple[int, slice, Integers]]:
        """Yield each layer's row in the tables, its rows of H, and each element's slot."""
        valley = self._valley
        orbitals = valley.rules.orbitals
        harmonic_count = math.prod(valley.shape)
        start = 0
        for layer, n in waves.items():
            keys = np.tile(n @ (valley.shape[1], 1), orbitals)
            orbital = np.repeat(np.arange(orbitals), len(n))
            row_keys = orbital * orbitals * harmonic_count + keys + harmonic_count // 2
            column_keys = orbital * harmonic_count - keys
            # Without offsets, one table serves all layers.
            table_row = layer if self._tables.shape[1] > 1 else 0
            yield table_row, slice(start, start + len(keys)), row_keys[:, None] + column_keys
            start += len(keys)

    def _matrix(self, index: int, table: Vector) -> Vector:
        """Return the turned H + V in eV at one point of the mesh, for V's [layer, slot] table."""
        waves = self._waves[index]
        matrix = self._couplings.matrix(self._points[index], waves, turned=True)
        matrix = matrix.astype(table.dtype, copy=False)
        for table_row, rows, slots in self._blocks(waves):
            matrix[rows, rows] += table[table_row].take(slots)
        return matrix

    def _moments(self, waves: Waves, states: Vector, occupations: Floats) -> Floats:
        """Return Σ_ν f ⟨ν|φ_j|ν⟩ at one k."""
        occupied = np.count_nonzero(occupations > math.exp(-_THERMAL_REACH))
        weighted = states[:, :occupied] * np.sqrt(occupations[:occupied])
        sums = np.zeros(self._tables.shape[1:], self._tables.dtype)
        for table_row, rows, slots in self._blocks(waves):
            density_matrix = weighted[rows].conj() @ weighted[rows].T
            np.add.at(sums[table_row], slots.ravel(), density_matrix.ravel())
        return np.tensordot(self._tables, sums, 2).real

    def _response(self, index: int, states: Vector, depths: Floats) -> Floats:
        """Return kT times one k's response at a fixed μ, for levels so many kT below μ."""
        size = len(depths)
        near = np.argsort(abs(depths))[: max(_NEAR_LEVELS, int(_NEAR_SHARE * size))]
        stride = max(min(size // _SAMPLED_LEVELS, len(self._points) // _SAMPLES_OF_A_BAND), 1)
        sampled = np.arange(index % stride, size, stride)
        products = self._shapes_times(self._waves[index], states[:, np.append(near, sampled)])

        near_weights = _pair_weights(depths[near], depths[near])
        response = _summed_pairs(products[:, : len(near)], states[:, near], near_weights)
        far_weights = stride * _pair_weights(depths[sampled], depths)
        far_weights[np.ix_(np.isin(sampled, near), near)] = 0
        return response + _summed_pairs(products[:, len(near) :], states, far_weights)

    def _shapes_times(self, waves: Waves, states: Vector) -> Vector:
        """Return each φ_j(y), and then 1, times these columns, as [shape, column, row]."""
        layers, orbitals, n = self._valley.labels(waves)
        margin = abs(self._steps).max()
        places = n - n.min(axis=0) + margin
        grid = layers.max() + 1, orbitals.max() + 1, *(places.max(axis=0) + margin + 1)
        keys = np.ravel_multi_index((layers, orbitals, *places.T), grid)
        steps = (self._steps @ (grid[-1], 1))[:, None]
        # The waves beyond the cutoff stay zero. Single precision suffices to steer.
        padded = np.zeros((math.prod(grid), states.shape[1]), "f4" if self.is_real else "c8")
        padded[keys] = states / 2
        raised = padded[keys - steps]
        lowered = padded[keys + steps]
        products = [raised + lowered]
        if not self.is_real:
            products.append(1j * (lowered - raised))
        products.append(2 * padded[None, keys])
        return np.concatenate(products).mT


def fermi_level_of(levels: Floats, electrons: float, thermal_energy: float) -> float:
    """Return the μ in eV at which ascending levels hold so many electrons.

    The electrons above a whole number of levels are balanced against the holes below it, in
    logarithms. A plain count would be flat to round-off all across a gap.
    """
    whole = round(electrons)
    excess = electrons - whole if abs(electrons - whole) > _ROUND_OFF else 0.0
    low = levels[0] - _THERMAL_REACH * thermal_energy
    high = levels[-1] + _THERMAL_REACH * thermal_energy
    if whole == len(levels) and not excess:
        return float(high)

    def imbalance(fermi_level: float) -> float:
        depths = (fermi_level - levels) / thermal_energy
        above = log_expit(depths[whole:])
        below = log_expit(-depths[:whole])
        if excess > 0:
            below = np.append(below, math.log(excess))
        elif excess < 0:
            above = np.append(above, math.log(-excess))
        return float(logsumexp(above) - logsumexp(below))

    return float(brentq(imbalance, low, high, xtol=1e-12 * thermal_energy, maxiter=500))


def _shape_tables(
    valley: Valley, offsets: Floats, indices: Integers
) -> tuple[Complexes, Complexes]:
    """Return the elements of cos(g·X) and of sin(g·X) in the turned basis, as [g, layer, slot].

    A slot is the flat index of [row's orbital, column's orbital, n' - n].
    """
    grid = FormFactors(valley, offsets, indices.astype(float))
    first, second = valley.harmonics.reshape(-1, 2).T
    orbitals = valley.rules.orbitals
    turned = TURNED if orbitals == 2 else np.eye(1)
    tables = []
    for index in indices:
        # These are the values of exp(-i g·X), over the number of points.
        phases = grid.phases(np.zeros(2), index[None].astype(float))
        phases = phases.reshape(*offsets.shape[:2], *grid.shape)
        harmonics = np.fft.fft2([phases.real, -phases.imag])[..., first, second]
        on_sites = np.broadcast_to(harmonics, (2, len(offsets), orbitals, len(first)))
        tables.append(np.einsum("sa,sb,tlsn->tlabn", turned.conj(), turned, on_sites))
    cosines, sines = np.stack(tables, axis=1).reshape(2, len(indices), len(offsets), -1)
    return cosines, sines


def _pair_weights(first: Floats, second: Floats) -> Floats:
    """Return kT (f - f')/(E' - E) for each pair of levels, from their depths below μ in kT."""
    differences = first[:, None] - second
    same = abs(differences) < _SAME_LEVEL
    quotients = (expit(first)[:, None] - expit(second)) / np.where(same, 1, differences)
    slopes = expit(first) * expit(-first)
    return np.where(same, slopes[:, None], abs(quotients))


def _summed_pairs(products: Vector, states: Vector, weights: Floats) -> Floats:
    """Return Σ_μν weights[μ, ν] ⟨μ|φ_i|ν⟩ ⟨ν|φ_j|μ⟩, from φ_j|μ⟩ as [j, μ, row] and the |ν⟩."""
    elements = products.reshape(-1, len(states)) @ states.conj().astype(products.dtype)
    weighted = elements.reshape(len(products), -1) * np.sqrt(weights).ravel()
    parts = weighted.view(float)
    summed: Floats = parts @ parts.T
    return summed


def _at_fixed_filling(response: Floats) -> Floats:
    """Return the response where μ follows, from that at a fixed μ with a constant as last shape."""
    density_of_states = response[-1, -1]
    if density_of_states <= 0:
        return response[:-1, :-1]
    charging = response[-1, :-1]
    screened: Floats = response[:-1, :-1] - np.outer(charging, charging / density_of_states)
    return screened
