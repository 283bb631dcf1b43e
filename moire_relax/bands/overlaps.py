"""What follows from the states where their orbitals really sit, at X = y + w(y).

``moved`` is w in the plane, as [layer, orbital, xy, N1, N2] on the valley's grid. An axis of
length 1 stands for all layers, or both orbitals.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import scipy.linalg

from ..geometry import lattice
from ..numerics.arrays import Complexes, Floats
from ..numerics.interpolation import FourierSeries
from .bloch import Bloch, check_gaps, gaps_around
from .couplings import Couplings
from .valley import Valley

#: In standard deviations: how far from an energy a level still counts.
TAIL = 6


def geometric_tensor(
    couplings: Couplings, moved: Floats, k: Floats, places: range, sign: int
) -> Complexes:
    """Q in Å² at k of the valley ``sign``, from ∂H/∂k and every other state.

    Differences of overlaps would fail where a wave enters the basis.
    """
    valley, own = couplings.valley, sign * k
    waves = valley.waves(own)
    energies, vectors = scipy.linalg.eigh(couplings.matrix(own, waves), driver="evd")
    inside = int(valley.rules.filled * len(energies)) + np.array(places)
    gaps = gaps_around(energies, inside[0], inside[-1] + 1)
    check_gaps(places, gaps, k)
    group = Bloch(waves, energies[inside], vectors[:, inside], gaps)
    outside = np.ones(len(energies), bool)
    outside[inside] = False
    rest, apart = vectors[:, outside].conj().T, group.energies - energies[outside, None]
    layers, orbitals, n = valley.labels(waves)
    first, second = (n % valley.shape).T
    values, connection = group.on_grid(valley, valley.shape), []
    for axis in (0, 1):
        velocity = rest @ (couplings.matrix(own, waves, along=axis) @ group.vectors)
        placed = np.fft.fft2(moved[:, :, axis] * values, norm="forward")
        connection.append(
            1j * velocity / apart + rest @ placed[:, layers, orbitals, first, second].T
        )
    tensor: Complexes = np.einsum("amn,bmn->ab", np.conj(connection), connection)
    return tensor if sign == 1 else tensor.conj()


class FormFactors:
    """Sums over a grid that is fine enough for the given q, in fractions of (g1, g2)."""

    def __init__(self, valley: Valley, moved: Floats, q: Floats) -> None:
        self._valley = valley
        reach = np.minimum(abs(q @ valley.inverse).max(axis=0, initial=0), 2 * valley.half)
        self.shape = tuple((valley.shape + np.ceil(reach).astype(int)).tolist())
        harmonics = np.zeros((*moved.shape[:3], *self.shape), complex)
        harmonics[..., *np.moveaxis(valley.harmonics, -1, 0)] = valley.transformed(moved)
        fine = np.fft.ifft2(harmonics, norm="forward").real
        self._moved = np.moveaxis(fine.reshape(-1, 2, math.prod(self.shape)), 1, -1)
        fractions = np.indices(self.shape).reshape(2, -1).T / self.shape
        self._turns = 2 * math.pi * fractions @ valley.inverse.T

    def sampled(self, states: Bloch) -> Complexes:
        """As [band, part with a w of its own, orbital within it, point]."""
        values = states.on_grid(self._valley, self.shape)
        return values.reshape(len(values), len(self._moved), -1, len(self._turns))

    def shift(self, whole: Floats) -> Complexes:
        """What makes the sampled states at k those at k + whole, as [..., point]."""
        return np.exp(-1j * whole @ self._turns.T)

    def phases(self, q: Floats, whole: Floats) -> Complexes:
        """For the states at k + q, and the transfers q + whole, as [whole, part and point]."""
        transfers = q + whole
        phases = np.exp(-1j * np.inner(transfers @ self._valley.reciprocal, self._moved))
        # Further on, no two waves of the basis are coupled.
        within = (abs(transfers @ self._valley.inverse) <= 2 * self._valley.half).all(axis=1)
        phases *= (self.shift(whole) * within[:, None] / len(self._turns))[:, None]
        return phases.reshape(len(whole), -1)

    @staticmethod
    def between(first: Complexes, second: Complexes, phases: Complexes) -> Complexes:
        """M as [..., whole, μ, ν], from the sampled states at k and at k + q."""
        products = np.einsum("...mpwg,...npwg->...mnpg", first.conj(), second)
        sums = products.reshape(-1, phases.shape[1]) @ phases.T
        return np.moveaxis(sums.reshape(*products.shape[:-2], -1), -1, -3)


def local_density(
    valley: Valley, states: Iterable[Bloch], places: Floats, energies: Floats, broadening: float
) -> Floats:
    """As [point, energy, layer, orbital], from a mesh's states and each layer's rigid places."""
    total, count = np.zeros((len(energies), len(places), valley.rules.orbitals, *valley.shape)), 0
    for each in states:
        apart = (energies[:, None] - each.energies) / broadening
        weights = np.exp(-(apart**2) / 2) * (abs(apart) <= TAIL)
        total += np.tensordot(weights, abs(each.on_grid(valley, valley.shape)) ** 2, 1)
        count += 1
    total /= count * valley.layout.area * broadening * math.sqrt(2 * math.pi)
    n, fractions = valley.harmonics.reshape(-1, 2), places @ np.linalg.inv(lattice.dual(valley.g))
    layers = [
        FourierSeries(n, harmonics.reshape(-1, len(n)).T / 2)(own)
        for harmonics, own in zip(valley.transformed(total.swapaxes(0, 1)), fractions, strict=True)
    ]
    shape = len(places), places.shape[1], len(energies), valley.rules.orbitals
    return np.moveaxis(np.reshape(layers, shape), 0, 2).clip(0)
