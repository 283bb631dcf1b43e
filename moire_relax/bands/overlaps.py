"""What follows from the states where their orbitals really sit, at X = y + w(y).

For the bands n of a group and all other bands m, the quantum geometric tensor Q = g - iΩ/2 is

    Q_ab = Σ_mn conj(A_a) A_b,        A_a = i ⟨m| ∂H/∂k_a |n⟩ / (E_n - E_m) + ⟨m| w_a |n⟩,

and a form factor is the mean over the cell of conj(u_μ,k) exp(-i q·w) u_ν,k+q.

Here y is an orbital's unrelaxed position, u the periodic part of a Bloch state, g the quantum
metric and Ω the Berry curvature. ``offsets`` is the displacement w in the plane, as
[layer, orbital, xy, N1, N2] on the valley's grid. An axis of length 1 stands for all layers, or
both orbitals.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from ..geometry import lattice
from ..numerics.arrays import Complexes, Floats
from ..numerics.interpolation import FourierSeries
from .bloch import Bloch, Eigenstates, check_gaps
from .valley import Valley

#: In standard deviations: how far from an energy a level still counts.
TAIL = 6


def geometric_tensor(
    states: Eigenstates, offsets: Floats, k: Floats, indices: range, sign: int
) -> Complexes:
    """Return Q in Å² at k of the valley ``sign``, from ∂H/∂k.

    Differences of overlaps would fail where a wave enters the basis.
    """
    valley = states.valley
    group = states.at(sign * k, indices)
    check_gaps(indices, group.gaps, k)
    layers, orbitals, n = valley.labels(group.waves)
    first, second = (n % valley.shape).T
    values = group.on_grid(valley, valley.shape)
    # The sum over all other bands m is a product of two vectors that lie outside the group.
    connection = []
    for axis, derivative in enumerate(states.derivatives(sign * k, group)):
        harmonics = np.fft.fft2(offsets[:, :, axis] * values, norm="forward")
        offset_states = harmonics[:, layers, orbitals, first, second].T
        offset_states -= group.vectors @ (group.vectors.conj().T @ offset_states)
        connection.append(1j * derivative + offset_states)
    tensor: Complexes = np.einsum("amn,bmn->ab", np.conj(connection), connection)
    return tensor if sign == 1 else tensor.conj()


class FormFactors:
    """The sums that give form factors, on a grid fine enough for these q in (g1, g2)."""

    def __init__(self, valley: Valley, offsets: Floats, q: Floats) -> None:
        self._valley = valley
        reach = np.minimum(abs(q @ valley.inverse_basis).max(axis=0, initial=0), 2 * valley.max_n)
        self.shape = tuple((valley.shape + np.ceil(reach).astype(int)).tolist())
        harmonics = np.zeros((*offsets.shape[:3], *self.shape), complex)
        harmonics[..., *np.moveaxis(valley.harmonics, -1, 0)] = valley.harmonics_of(offsets)
        fine = np.fft.ifft2(harmonics, norm="forward").real
        self._offsets = np.moveaxis(fine.reshape(-1, 2, math.prod(self.shape)), 1, -1)
        fractions = np.indices(self.shape).reshape(2, -1).T / self.shape
        self._turns = 2 * math.pi * fractions @ valley.inverse_basis.T

    def sampled(self, states: Bloch) -> Complexes:
        """Return states on the grid, as [band, part with a w of its own, orbital in it, point]."""
        values = states.on_grid(self._valley, self.shape)
        return values.reshape(len(values), len(self._offsets), -1, len(self._turns))

    def shift(self, whole: Floats) -> Complexes:
        """Return the factor that takes sampled states from k to k + whole, as [..., point]."""
        return np.exp(-1j * whole @ self._turns.T)

    def phases(self, q: Floats, whole: Floats) -> Complexes:
        """Return the sums' weights for the transfers q + whole, as [whole, part and point]."""
        transfers = q + whole
        phases = np.exp(-1j * np.inner(transfers @ self._valley.reciprocal, self._offsets))
        # Further on, no two waves of the basis are coupled.
        within = (abs(transfers @ self._valley.inverse_basis) <= 2 * self._valley.max_n).all(axis=1)
        phases *= (self.shift(whole) * within[:, None] / len(self._turns))[:, None]
        return phases.reshape(len(whole), -1)

    @staticmethod
    def between(first: Complexes, second: Complexes, phases: Complexes) -> Complexes:
        """Return the form factors as [..., whole, μ, ν], from sampled states at k and k + q."""
        products = np.einsum("...mpwg,...npwg->...mnpg", first.conj(), second)
        sums = products.reshape(-1, phases.shape[1]) @ phases.T
        return np.moveaxis(sums.reshape(*products.shape[:-2], -1), -1, -3)


def local_density(
    valley: Valley, states: Iterable[Bloch], places: Floats, energies: Floats, broadening: float
) -> Floats:
    """Return states per eV and Å², as [point, energy, layer, orbital].

    ``states`` has a group for each k of a mesh, and ``places`` each layer's unrelaxed position y at
    each point. The density is summed on the valley's grid, and interpolated by its harmonics.
    """
    total = np.zeros((len(energies), len(places), valley.rules.orbitals, *valley.shape))
    count = 0
    for group in states:
        deviations = (energies[:, None] - group.energies) / broadening
        weights = np.exp(-(deviations**2) / 2) * (abs(deviations) <= TAIL)
        total += np.tensordot(weights, abs(group.on_grid(valley, valley.shape)) ** 2, 1)
        count += 1
    total /= count * valley.cell.area * broadening * math.sqrt(2 * math.pi)
    harmonics = valley.harmonics_of(total.swapaxes(0, 1))
    harmonics = harmonics.reshape(len(places), -1, math.prod(valley.shape))
    # A FourierSeries has no mean, and takes only one of each pair ±n: those after the middle.
    middle = math.prod(valley.shape) // 2
    n = valley.harmonics.reshape(-1, 2)[middle + 1 :]
    fractions = places @ np.linalg.inv(lattice.dual(valley.g))
    layers = []
    for of_layer, layer_fractions in zip(harmonics, fractions, strict=True):
        series = FourierSeries(n, of_layer[:, middle + 1 :].T)
        layers.append(of_layer[:, middle].real + series(layer_fractions))
    shape = len(places), places.shape[1], len(energies), valley.rules.orbitals
    return np.moveaxis(np.reshape(layers, shape), 0, 2).clip(0)
