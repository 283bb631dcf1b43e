"""The plane waves of one valley: where the cones lie, and which waves a cutoff keeps.

Within this folder, waves and harmonics are counted in the shortest reciprocal basis, and layers
from 0 at the bottom.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..geometry import lattice
from ..models.layout import Layout
from ..numerics.arrays import Complexes, Floats, Integers, Vector

#: States of a matrix that is diagonalised whole, and of one that is only factorised.
MAX_SIZE, MAX_CONDENSED = 5000, 10_000
#: In 1/Å. Such waves are far shorter than an atom, and nothing is gained by counting them.
MAX_WAVE_NUMBER = 1e3
#: In 1/Å. Such waves are a metre long, and belong to no moiré.
MIN_WAVE_NUMBER = 1e-9
_SMALL_ZONE = 0.0135  # ḡ in 1/Å, up to which H is quadratic over the zone to 0.001 meV
_FAR_RIM = 8  # Λ/ḡ, from which few waves enter or leave the basis over the zone
#: m_j, for which Q_j = K + m_j1 G1 + m_j2 G2 are the valley's three corners.
CORNERS = np.array([(0, 0), (0, 1), (1, 1)])
#: The usual path, in fractions of the reference interface's g1 and g2.
POINTS = {"K_top": (2 / 3, 1 / 3), "Γ": (0, 0), "M": (0.5, 0), "K_bottom": (1 / 3, -1 / 3)}
#: Each layer's n, in the order of H's rows.
Waves = dict[int, Integers]


class Rules(NamedTuple):
    """How a band model counts its states."""

    #: In each layer.
    orbitals: int
    #: The share of the levels that lies below neutrality.
    filled: float
    #: How many spins and valleys have each level.
    flavours: int
    #: The default Λ is the first times ḡ, plus the second.
    cutoff: tuple[float, float]
    max_cutoff: float = math.inf

    def nearest(self, size: int, count: int) -> slice:
        """Among so many levels, the ``count`` nearest neutrality, or all."""
        start = int(self.filled * max(size - count, 0))
        return slice(start, start + count)

    def among(self, levels: Vector, count: int) -> Vector:
        """Those on the last axis."""
        return levels[..., self.nearest(levels.shape[-1], count)]

    def count_for(self, places: range) -> int:
        """How many hold these places, where 0 is the first level above neutrality."""
        return round(max(-places.start, places.stop, 1) / self.filled)

    def places(self, count: int) -> range:
        """The other way round."""
        below = int(self.filled * count)
        return range(-below, count - below)

    def first_bands(self, cells: int) -> range:
        """The places of the bands beside neutrality, folded into a supercell of so many cells."""
        return range(-cells, 0 if self.filled == 1 else cells)

    def size(self, layout: Layout, cutoff: float) -> float:
        """The mean over k of the number of states."""
        return self.orbitals * len(layout.sheets) * cutoff**2 * layout.area / (4 * math.pi)

    def condenses(self, layout: Layout, cutoff: float) -> bool:
        """Whether the levels all over the zone can come from one factorisation."""
        return self.filled < 1 and mean_g(layout) <= min(_SMALL_ZONE, cutoff / _FAR_RIM)

    def max_size(self, layout: Layout) -> int:
        """The most states whose levels are found."""
        whole = math.sqrt(MAX_SIZE / self.size(layout, 1))
        return MAX_CONDENSED if self.condenses(layout, whole) else MAX_SIZE

    def is_whole(self, layout: Layout, cutoff: float) -> bool:
        """Whether the whole matrix can be diagonalised."""
        return self.size(layout, cutoff) <= MAX_SIZE

    def check_whole(self, layout: Layout, cutoff: float, what: str, remedy: str = "Give") -> None:
        """Refuse what needs all of a matrix that can only be factorised."""
        if not self.is_whole(layout, cutoff):
            size = self.size(layout, cutoff)
            raise UnsupportedProblemError(
                f"{what} need the whole matrix, and its {size:,.0f} states are past the limit of "
                f"{MAX_SIZE:,} for that. {remedy} a cutoff (--cutoff) of at most "
                f"{0.99 * cutoff * math.sqrt(MAX_SIZE / size):.3g}, and heed its error."
            )

    def largest_cutoff(self, layout: Layout) -> float:
        """That of the size limit, or the model's own."""
        return min(self.max_cutoff, math.sqrt(self.max_size(layout) / self.size(layout, 1)))


def mean_g(layout: Layout) -> float:
    """ḡ, the RMS length of g1, g2 and g3, of the finest moiré."""
    sides = (lattice.triangle(g * [[1], [-1]]) for g in layout.moire_waves)
    return max(math.hypot(*each) for each in sides) / lattice.SQRT3


def check_cutoff_for_any_cell(cutoff: float | None, rules: Rules) -> None:
    """Refuse a Λ in 1/Å that suits no cell at all, for a sweep, whose cells are yet to come."""
    most = min(rules.max_cutoff, MAX_WAVE_NUMBER)
    if cutoff is not None and not MIN_WAVE_NUMBER <= cutoff <= most:
        raise InputError(
            f"cutoff = {cutoff:g} suits no moiré in this band model. Give it in 1/Å, as 0.3, or "
            "leave it out (--cutoff)."
        )


def checked_cutoff(layout: Layout, cutoff: float | None, rules: Rules) -> float:
    """Λ in 1/Å, a user's or the default, unless it passes the model's limit or that of size."""
    g, (factor, more), most = mean_g(layout), rules.cutoff, rules.max_cutoff
    value = factor * g + more if cutoff is None else checks.positive(cutoff, "cutoff")
    largest = rules.largest_cutoff(layout)
    if value < g:
        raise InputError(f"cutoff = {value:g} keeps too few waves; give at least {1.01 * g:.3g}/Å.")
    if value <= largest:
        return value
    if value > most:
        problem = f"reaches towards the other valley, past the limit of {most:g}/Å"
    elif value > MAX_WAVE_NUMBER:
        problem = f"makes a matrix far past the limit of {rules.max_size(layout):,} states"
    else:
        size = rules.size(layout, value)
        problem = (
            f"makes a matrix of {size:,.0f} states, past the limit of {rules.max_size(layout):,}"
        )
    if 0.99 * largest > g:
        remedy = f"Give a cutoff (--cutoff) of at most {0.99 * largest:.3g}, and heed its error."
    else:
        remedy = "Take a smaller twist." if g > most else "Take a smaller cell, or fewer layers."
    relative = f", or {value / g:.3g} moiré wave vectors," if value <= MAX_WAVE_NUMBER else ""
    raise UnsupportedProblemError(
        f"{'The default' if cutoff is None else 'A'} cutoff of {value:.3g}/Å{relative} {problem}. "
        f"{remedy}"
    )


def centred_frames(layout: Layout) -> tuple[Floats, Floats]:
    """Each layer's D and B = c - D: about the mean strain and middle twist, with Π det B = 1."""
    sums = np.cumsum([np.zeros((2, 2)), *layout.matrices], axis=0)
    turns = (sums[:, 1, 0] - sums[:, 0, 1]) / 2
    middle = (turns.max() + turns.min()) / 2 * np.array([[0, -1], [1, 0]])
    moved = sums - (sums + sums.mT).mean(axis=0) / 2 - middle
    frames = np.eye(2) - moved
    for _ in range(8):  # Newton's method for c
        slope = np.trace(np.linalg.inv(frames).sum(axis=0))
        frames = frames - np.log(np.linalg.det(frames)).sum() / slope * np.eye(2)
    return moved, frames


class Valley:
    """The valley at +K. A layer's rigid site is y = B⁻¹ r, and its cone lies at BᵀK."""

    def __init__(self, layout: Layout, rules: Rules, frames: Floats, cutoff: float) -> None:
        self.layout, self.rules, self.frames, self.cutoff = layout, rules, frames, cutoff
        self.reciprocal = reciprocal = layout.reciprocal_vectors
        self.constant = layout.bilayers[layout.reference].lattice_constant
        self.K = np.array([4 * math.pi / (3 * self.constant), 0])
        self.cones = self.K @ frames
        top = POINTS["K_top"] @ layout.moire_waves[layout.reference]
        #: Γ, from which k is measured.
        self.centre = self.cones[layout.reference + 1] - top
        self.basis = lattice.reduced_basis(reciprocal)
        self.inverse = lattice.unimodular_inverse(self.basis)
        self.g = self.basis @ reciprocal
        self._sides = lattice.dual(self.g)
        apart = float(np.hypot(*np.diff(self.cones, axis=0).T).max())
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

    def with_cutoff(self, cutoff: float) -> Valley:
        """The same layers on another basis."""
        return Valley(self.layout, self.rules, self.frames, cutoff)

    def labels(self, waves: Waves) -> tuple[Integers, Integers, Integers]:
        """The layer, the orbital and the n of each of H's rows."""
        parts = [(layer, s, n) for layer, n in waves.items() for s in range(self.rules.orbitals)]
        layers, orbitals, indices = zip(*parts, strict=True)
        sizes = list(map(len, indices))
        return np.repeat(layers, sizes), np.repeat(orbitals, sizes), np.concatenate(indices)

    def shifted(self, harmonics: Complexes, m: Integers) -> Complexes:
        """f[n - m] for m in the basis (g1, g2). What lies beyond the grid is 0, not wrapped."""
        steps = m @ self.inverse
        within = (abs(self.harmonics - steps) <= self.half).all(axis=-1)
        return np.roll(harmonics, tuple(steps), (-2, -1)) * within

    def tunnelling(self, interface: int, m: Integers, moved: Floats, offset: Floats) -> Complexes:
        """The harmonics of exp(i (K + G_m)·U⁻) between two cones, from δU on the grid."""
        corner = self.K + m @ lattice.reciprocal_vectors(self.constant)
        harmonics = self.transformed(np.exp(1j * (moved @ corner + 2 * np.pi * m @ offset)))
        return self.shifted(harmonics, m @ self.layout.counts[interface])

    def offset(self, k: Floats, layer: int) -> Floats:
        """Γ + k, from a layer's cone."""
        offset: Floats = self.centre - self.cones[layer] + k @ self.reciprocal
        return offset

    def waves(self, k: Floats) -> Waves:
        """Each layer's n for which |Γ + k + n·g - K_ℓ| ≤ Λ."""
        kept = {}
        for layer in self.layout.listed:
            offset = self.offset(k, layer)
            nearest = np.rint(self._sides @ offset / (2 * math.pi)).astype(np.int64)
            trials = self.harmonics.reshape(-1, 2) - nearest
            kept[layer] = trials[
                np.hypot(*(offset + trials @ self.g).T) <= self.cutoff * (1 + 1e-9)
            ]
        return kept
