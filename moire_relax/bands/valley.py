"""The plane waves of one valley: where the cones lie, and which waves a cutoff keeps.

Within this folder, waves and harmonics are counted in the shortest reciprocal basis, and layers
from 0 at the bottom.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..geometry import MoireGeometry, lattice
from ..numerics.arrays import Complexes, Floats, Integers

MAX_SIZE = 5000
#: ℓ of each layer.
SIDES = (-1, 1)
#: The layers by name, in the order of the basis.
LISTED = {"top": 1, "bottom": 0}
#: m_j, for which Q_j = K + m_j1 G1 + m_j2 G2 are the valley's three corners.
CORNERS = np.array([(0, 0), (0, 1), (1, 1)])
#: The usual path, in fractions of (g1, g2).
POINTS = {"K_top": (2 / 3, 1 / 3), "Γ": (0, 0), "M": (0.5, 0), "K_bottom": (1 / 3, -1 / 3)}


def mean_g(geometry: MoireGeometry) -> float:
    """ḡ, the RMS length of g1, g2 and g3."""
    return math.hypot(*lattice.triangle(geometry.reciprocal_vectors * [[1], [-1]])) / lattice.SQRT3


def matrix_size(geometry: MoireGeometry, cutoff: float) -> float:
    """The mean over k of the number of states."""
    return cutoff**2 * geometry.area / math.pi


def largest_cutoff(geometry: MoireGeometry, most: float) -> float:
    """That of the size limit, or ``most``."""
    return min(most, math.sqrt(MAX_SIZE / matrix_size(geometry, 1)))


def checked_cutoff(geometry: MoireGeometry, cutoff: float | None, most: float) -> float:
    """Λ in 1/Å, a user's or the default, unless it passes ``most`` or the size limit."""
    g = mean_g(geometry)
    value = 2 * g + 0.11 if cutoff is None else checks.positive(cutoff, "cutoff")
    largest = largest_cutoff(geometry, most)
    if value < g:
        raise InputError(f"cutoff = {value:g} keeps too few waves; give at least {1.01 * g:.3g}/Å.")
    if value <= largest:
        return value
    if value > most:
        problem = f"reaches towards the other valley, past the limit of {most:g}/Å"
    else:
        size = matrix_size(geometry, value)
        problem = f"makes a matrix of {size:,.0f} states, past the limit of {MAX_SIZE:,}"
    if 0.99 * largest > g:
        remedy = f"Give a cutoff (--cutoff) of at most {0.99 * largest:.3g}, and heed its error."
    else:
        remedy = "Take a smaller twist." if g > most else "Take a geometry with a smaller cell."
    raise UnsupportedProblemError(
        f"{'The default' if cutoff is None else 'A'} cutoff of {value:.3g}/Å, or {value / g:.3g} "
        f"moiré wave vectors, {problem}. {remedy}"
    )


class Valley:
    """The valley at +K. A layer's rigid site is y = B⁻¹ r, and its cone lies at BᵀK."""

    def __init__(self, geometry: MoireGeometry, cutoff: float) -> None:
        self.geometry, self.cutoff = geometry, cutoff
        matrix, reciprocal = geometry.matrix, geometry.reciprocal_vectors
        det = float(np.linalg.det(matrix))
        p = det / 4 - float(np.trace(matrix)) ** 2 / 8
        c = math.sqrt(math.sqrt(1 + p * p - det * det / 16) - p)  # so that det B₊ det B₋ = 1
        self.K = np.array([4 * math.pi / (3 * geometry.lattice_constant), 0])
        self.frames = np.array([c * np.eye(2) - side * matrix / 2 for side in SIDES])
        self.cones = self.K @ self.frames
        #: Γ, from which k is measured.
        self.centre = c * self.K - reciprocal[0] / 2
        self.basis = lattice.reduced_basis(reciprocal)
        self.inverse = lattice.unimodular_inverse(self.basis)
        self.g = self.basis @ reciprocal
        self._sides = lattice.dual(self.g)
        apart = float(np.linalg.norm(self.cones[1] - self.cones[0]))
        reach = (2 * cutoff + apart) * np.hypot(*self._sides.T) / (2 * math.pi)
        #: The largest n' - n between two kept waves, along each axis.
        self.half = np.ceil(reach).astype(np.int64) + 1
        self.shape: tuple[int, int] = tuple((2 * self.half + 1).tolist())
        #: Each harmonic's n, of shape (N1, N2, 2), with 0 in the middle.
        self.harmonics = np.moveaxis(np.indices(self.shape), 0, -1) - self.half

    @property
    def grid(self) -> Floats:
        """The points y of one cell on which harmonics are taken, of shape (N1, N2, 2)."""
        return np.moveaxis(np.indices(self.shape), 0, -1) / self.shape @ self._sides

    def transformed(self, values: Floats | Complexes) -> Complexes:
        """The harmonics of values on the grid, which has the last two axes."""
        return np.fft.fftshift(np.fft.fft2(values, norm="forward"), (-2, -1))

    def summed(self, indices: Integers, amplitudes: Complexes) -> Floats:
        """Re Σ amplitudes exp(i g·y) on the grid, for n in the basis (g1, g2) on the last axis.

        What lies beyond the grid couples no two waves, and is left out.
        """
        n = indices @ self.inverse
        within = (abs(n) <= self.half).all(axis=-1)
        harmonics = np.zeros((*amplitudes.shape[:-1], *self.shape), complex)
        slots: Any = (..., *n[within].T)
        np.add.at(harmonics, slots, amplitudes[..., within])
        return np.fft.ifft2(harmonics, norm="forward").real

    def shifted(self, harmonics: Complexes, m: Integers) -> Complexes:
        """f[n - m] for m in the basis (g1, g2). What lies beyond the grid is 0, not wrapped."""
        steps = m @ self.inverse
        within = (abs(self.harmonics - steps) <= self.half).all(axis=-1)
        return np.roll(harmonics, tuple(steps), (-2, -1)) * within

    def offset(self, k: Floats, layer: int) -> Floats:
        """Γ + k, from a layer's cone."""
        offset: Floats = self.centre - self.cones[layer] + k @ self.geometry.reciprocal_vectors
        return offset

    def waves(self, k: Floats) -> dict[int, Integers]:
        """Each layer's n for which |Γ + k + n·g - K_ℓ| ≤ Λ."""
        kept = {}
        for layer in LISTED.values():
            offset = self.offset(k, layer)
            nearest = np.rint(self._sides @ offset / (2 * math.pi)).astype(np.int64)
            trials = self.harmonics.reshape(-1, 2) - nearest
            kept[layer] = trials[
                np.hypot(*(offset + trials @ self.g).T) <= self.cutoff * (1 + 1e-9)
            ]
        return kept
