"""The plane waves of one valley: where the cones lie, and which waves a cutoff keeps.

Layer ℓ has its rigid sites at y = B_ℓ⁻¹ r, and its cone at K_ℓ = B_ℓᵀ K. At the wave vector k it
keeps the plane waves q = Γ + k + n·g with integer n = (n1, n2) for which

    |q - K_ℓ| ≤ Λ.

Within this folder, waves and harmonics are counted in the shortest reciprocal basis g, and layers
from 0 at the bottom. Users count in the cell's own basis (g1, g2), and k is given in that basis
too. The matrix B_ℓ is called the layer's frame, Λ is the cutoff, and ḡ is the RMS length of the
finest moiré's g1, g2 and g3. Outer hBN is no layer here (orbital_layers.py), but its moiré counts.

All positions and wave vectors here are those of the result's cell. Where the layers' mean strain
is kept, the true position is M y and the true wave vector is M⁻¹q, with M the valley's stretch.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..geometry import lattice
from ..models.layout import Layout
from ..models.shared_strain import stretched
from ..numerics.arrays import Complexes, Floats, Integers, Vector
from ..stacks.neighbours import carried_back
from .orbital_layers import orbital_layers

#: The most states of a matrix that is diagonalised whole. Time grows as their cube.
MAX_SIZE = 5000
#: The most states of a matrix that is only factorised, once and in single precision.
MAX_CONDENSED = 10_000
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

    #: The number of orbitals in each layer.
    orbitals: int
    #: The share of the levels that lies below neutrality.
    filled: float
    #: How many spins and valleys have each level.
    flavours: int
    #: The default Λ is the first times ḡ, plus the second.
    cutoff: tuple[float, float]
    #: The largest Λ in 1/Å for which the model holds.
    max_cutoff: float = math.inf

    @property
    def valence_only(self) -> bool:
        """Whether all of the model's bands lie below neutrality."""
        return self.filled == 1

    def slice_near_neutrality(self, size: int, count: int) -> slice:
        """Return the slice of ``size`` ascending levels with the ``count`` nearest neutrality."""
        start = int(self.filled * max(size - count, 0))
        return slice(start, start + count)

    def nearest_neutrality(self, levels: Vector, count: int) -> Vector:
        """Return the ``count`` levels nearest neutrality, of those that ascend on the last axis."""
        return levels[..., self.slice_near_neutrality(levels.shape[-1], count)]

    def count_for(self, indices: range) -> int:
        """Return how many levels nearest neutrality include the bands with these indices."""
        return round(max(-indices.start, indices.stop, 1) / self.filled)

    def band_indices(self, count: int) -> range:
        """Return the indices of the ``count`` bands nearest neutrality. 0 is the first above it."""
        below = int(self.filled * count)
        return range(-below, count - below)

    def first_bands(self, cells: int) -> range:
        """Return the indices of the bands beside neutrality, in a supercell of so many cells."""
        return range(-cells, 0 if self.valence_only else cells)

    def size(self, layout: Layout, cutoff: float) -> float:
        """Return the number of states within the cutoff, averaged over k."""
        layers = orbital_layers(layout).count
        return self.orbitals * layers * cutoff**2 * layout.area / (4 * math.pi)

    def condenses(self, layout: Layout, cutoff: float) -> bool:
        """Return whether the levels all over the zone can come from one factorisation."""
        if self.valence_only:
            return False
        return mean_g(layout) <= min(_SMALL_ZONE, cutoff / _FAR_RIM)

    def max_size(self, layout: Layout) -> int:
        """Return the most states for which the levels of these layers can be found."""
        largest_whole_cutoff = math.sqrt(MAX_SIZE / self.size(layout, 1))
        return MAX_CONDENSED if self.condenses(layout, largest_whole_cutoff) else MAX_SIZE

    def is_whole(self, layout: Layout, cutoff: float) -> bool:
        """Return whether the matrix is small enough to be diagonalised whole."""
        return self.size(layout, cutoff) <= MAX_SIZE

    def check_whole(self, layout: Layout, cutoff: float, what: str, remedy: str = "Give") -> None:
        """Raise UnsupportedProblemError, naming ``what``, if the matrix can only be factorised."""
        if not self.is_whole(layout, cutoff):
            size = self.size(layout, cutoff)
            raise UnsupportedProblemError(
                f"{what} need the whole matrix, and its {size:,.0f} states are past the limit of "
                f"{MAX_SIZE:,} for that. {remedy} a cutoff (--cutoff) of at most "
                f"{0.99 * cutoff * math.sqrt(MAX_SIZE / size):.3g}, and heed its error."
            )

    def largest_cutoff(self, layout: Layout) -> float:
        """Return the largest Λ in 1/Å that both the model and the limit of size allow."""
        return min(self.max_cutoff, math.sqrt(self.max_size(layout) / self.size(layout, 1)))


def mean_g(layout: Layout) -> float:
    """Return ḡ in 1/Å, the RMS length of g1, g2 and g3 of the finest moiré."""
    sides = (lattice.triangle(g * [[1], [-1]]) for g in layout.moire_waves)
    return max(math.hypot(*each) for each in sides) / lattice.SQRT3


def check_cutoff_for_any_cell(cutoff: float | None, rules: Rules) -> None:
    """Refuse a Λ in 1/Å that suits no cell at all, for a sweep, whose cells are yet to come."""
    limit = min(rules.max_cutoff, MAX_WAVE_NUMBER)
    if cutoff is not None and not MIN_WAVE_NUMBER <= cutoff <= limit:
        raise InputError(
            f"cutoff = {cutoff:g} suits no moiré in this band model. Give it in 1/Å, as 0.3, or "
            "leave it out (--cutoff)."
        )


def checked_cutoff(layout: Layout, cutoff: float | None, rules: Rules) -> float:
    """Return Λ in 1/Å: the user's ``cutoff``, or the model's default if that is None.

    Raises:
        InputError: If it is shorter than one moiré wave vector.
        UnsupportedProblemError: If it passes the model's own limit, or that of the matrix's size.
    """
    g = mean_g(layout)
    if cutoff is None:
        factor, margin = rules.cutoff
        value = factor * g + margin
    else:
        value = checks.positive(cutoff, "cutoff")
    largest = rules.largest_cutoff(layout)
    if value < g:
        raise InputError(f"cutoff = {value:g} keeps too few waves; give at least {1.01 * g:.3g}/Å.")
    if value <= largest:
        return value
    subject = "The default" if cutoff is None else "A"
    relative = f", or {value / g:.3g} moiré wave vectors," if value <= MAX_WAVE_NUMBER else ""
    raise UnsupportedProblemError(
        f"{subject} cutoff of {value:.3g}/Å{relative} {_limit_passed(layout, value, rules)}. "
        f"{_remedy_for_large_cutoff(layout, rules)}"
    )


def _limit_passed(layout: Layout, cutoff: float, rules: Rules) -> str:
    """Return the words that say which limit a cutoff passes."""
    if cutoff > rules.max_cutoff:
        return f"reaches towards the other valley, past the limit of {rules.max_cutoff:g}/Å"
    if cutoff > MAX_WAVE_NUMBER:
        return f"makes a matrix far past the limit of {rules.max_size(layout):,} states"
    size = rules.size(layout, cutoff)
    return f"makes a matrix of {size:,.0f} states, past the limit of {rules.max_size(layout):,}"


def _remedy_for_large_cutoff(layout: Layout, rules: Rules) -> str:
    """Return the advice for a cutoff that is too large: a smaller one, if any would do."""
    g = mean_g(layout)
    advised = 0.99 * rules.largest_cutoff(layout)  # so that rounding keeps it within the limit
    if advised > g:
        return f"Give a cutoff (--cutoff) of at most {advised:.3g}, and heed its error."
    if g > rules.max_cutoff:
        return "Take a smaller twist."
    return "Take a smaller cell, or fewer layers."


def centred_frames(layout: Layout) -> tuple[Floats, Floats]:
    """Return each layer's uniform deformation D and its frame B = c - D, both as (layers, 2, 2).

    D is counted from the layers' mean strain and from the middle of their twists. The number c,
    which is near 1, makes the product of all det B equal to 1.
    """
    matrices = layout.matrices[orbital_layers(layout).interfaces]
    from_bottom = np.cumsum([np.zeros((2, 2)), *matrices], axis=0)
    twists = (from_bottom[:, 1, 0] - from_bottom[:, 0, 1]) / 2
    middle_twist = (twists.max() + twists.min()) / 2 * np.array([[0, -1], [1, 0]])
    deformations = from_bottom - (from_bottom + from_bottom.mT).mean(axis=0) / 2 - middle_twist
    frames = np.eye(2) - deformations
    for _ in range(8):  # Newton's method for c
        slope = np.trace(np.linalg.inv(frames).sum(axis=0))
        frames = frames - np.log(np.linalg.det(frames)).sum() / slope * np.eye(2)
    return deformations, frames


def exact_frames(layout: Layout) -> Floats:
    """Return each layer's own frame B = F⁻¹, as (layers, 2, 2), for a layout of exact order."""
    layers = orbital_layers(layout)
    lowest = layout.bilayers[0]
    pairs = zip(layers.sheets, layers.materials, strict=True)
    to_lowest_lattice = np.array([carried_back(*pair, lowest) for pair in pairs])
    return to_lowest_lattice * (layers.lattice_constant / lowest.lattice_constant)


class Valley:
    """The plane-wave basis of the valley at +K, and the grid on which harmonics are taken.

    Args:
        layout: The layers and their common cell.
        rules: How the band model counts its states.
        frames: Each layer's B, of shape (layers, 2, 2). Its cone lies at BᵀK.
        cutoff: Λ in 1/Å.
        stretch: The symmetric M, of shape (2, 2). None stands for the identity.
        any_pair: Whether H may couple any two layers, so that the tables must reach between the
            furthest cones, and not only between those of neighbours.
    """

    def __init__(
        self,
        layout: Layout,
        rules: Rules,
        frames: Floats,
        cutoff: float,
        stretch: Floats | None = None,
        any_pair: bool = False,
    ) -> None:
        self.layout = layout
        #: The layers that have orbitals.
        self.layers = orbital_layers(layout)
        #: M, which takes a position or a velocity in the result's cell to the true one.
        self.stretch: Floats = np.eye(2) if stretch is None else stretch
        #: M⁻¹, which does the same for a wave vector.
        self.inverse_stretch: Floats = np.linalg.inv(self.stretch).astype(float)
        #: The layout on the true, stretched cell.
        self.cell = stretched(layout, self.stretch)
        self.rules = rules
        self.frames = frames
        self.cutoff = cutoff
        #: The matrix N of each interface between two layers, of shape (layers - 1, 2, 2).
        self.counts = layout.counts[self.layers.interfaces]
        #: The cell's own g1 and g2, as rows in 1/Å.
        self.reciprocal = layout.reciprocal_vectors
        self.lattice_constant = self.layers.lattice_constant
        #: The corner of an undeformed layer's zone, in 1/Å.
        self.K = np.array([4 * math.pi / (3 * self.lattice_constant), 0])
        #: Each layer's K_ℓ, of shape (layers, 2).
        self.cones = self.K @ frames
        #: Γ, from which k is measured.
        self.centre = self._centre()
        #: ``n @ basis`` takes n from the shortest basis to (g1, g2), and its inverse takes it back.
        self.basis = lattice.reduced_basis(self.reciprocal)
        self.inverse_basis = lattice.unimodular_inverse(self.basis)
        #: The shortest reciprocal basis, as rows in 1/Å.
        self.g = self.basis @ self.reciprocal
        self._sides = lattice.dual(self.g)
        cone_distance = float(np.hypot(*np.diff(self.cones, axis=0).T).max(initial=0))
        self.any_pair = any_pair
        if any_pair:
            cone_distance = float(np.linalg.norm(self.cones[:, None] - self.cones, axis=-1).max())
        reach = (2 * cutoff + cone_distance) * np.hypot(*self._sides.T) / (2 * math.pi)
        #: The largest n' - n between two kept waves, along each axis. It indexes the mean too.
        self.max_n = np.ceil(reach).astype(np.int64) + 1
        #: (N1, N2), the shape of the grid and of every table of harmonics.
        self.shape: tuple[int, int] = tuple((2 * self.max_n + 1).tolist())
        #: Each harmonic's n, of shape (N1, N2, 2), with 0 in the middle.
        self.harmonics = np.moveaxis(np.indices(self.shape), 0, -1) - self.max_n

    def _centre(self) -> Floats:
        """Return Γ in 1/Å, from the cone above the reference interface, or below it under hBN."""
        waves = self.layout.moire_waves[self.layout.reference]
        upper, lower = self.layers.reference_pair
        centre: Floats
        if upper is None:
            centre = self.cones[lower] - POINTS["K_bottom"] @ waves
        else:
            centre = self.cones[upper] - POINTS["K_top"] @ waves
        return centre

    @property
    def grid(self) -> Floats:
        """The points y of one cell on which harmonics are taken, of shape (N1, N2, 2)."""
        return np.moveaxis(np.indices(self.shape), 0, -1) / self.shape @ self._sides

    def harmonics_of(self, values: Floats | Complexes) -> Complexes:
        """Return the harmonics of values on the grid, (..., N1, N2), with n = 0 in the middle."""
        return np.fft.fftshift(np.fft.fft2(values, norm="forward"), (-2, -1))

    def summed(self, indices: Integers, amplitudes: Complexes) -> Floats:
        """Return Re Σ amplitudes exp(i g·y) on the grid, for ``indices`` in the basis (g1, g2).

        What lies beyond the grid couples no two waves, and is left out.
        """
        n = indices @ self.inverse_basis
        within = (abs(n) <= self.max_n).all(axis=-1)
        harmonics = np.zeros((*amplitudes.shape[:-1], *self.shape), complex)
        slots: Any = (..., *n[within].T)
        np.add.at(harmonics, slots, amplitudes[..., within])
        return np.fft.ifft2(harmonics, norm="forward").real

    def with_cutoff(self, cutoff: float) -> Valley:
        """Return the valley of the same layers with another cutoff."""
        return Valley(self.layout, self.rules, self.frames, cutoff, self.stretch, self.any_pair)

    def labels(self, waves: Waves) -> tuple[Integers, Integers, Integers]:
        """Return the layer, the orbital and the n of each of H's rows."""
        layers = []
        orbitals = []
        indices = []
        for layer, n in waves.items():
            for orbital in range(self.rules.orbitals):
                layers.append(layer)
                orbitals.append(orbital)
                indices.append(n)
        sizes = [len(n) for n in indices]
        return np.repeat(layers, sizes), np.repeat(orbitals, sizes), np.concatenate(indices)

    def shifted(self, harmonics: Complexes, m: Integers) -> Complexes:
        """Return harmonics[n - m] for m in the basis (g1, g2), with 0 beyond the grid."""
        steps = m @ self.inverse_basis
        within = (abs(self.harmonics - steps) <= self.max_n).all(axis=-1)
        return np.roll(harmonics, tuple(steps), (-2, -1)) * within

    def tunnelling(
        self, interface: int, m: Integers, displacement: Floats, offset: Floats
    ) -> Complexes:
        """Return the harmonics of exp(i (K + G_m)·U⁻) between the two cones of an interface.

        ``displacement`` is the periodic part δU on the grid in Å, and ``offset`` is the interface's
        uniform shift in fractions of a1 and a2.
        """
        corner = self.K + m @ lattice.reciprocal_vectors(self.lattice_constant)
        harmonics = self.harmonics_of(np.exp(1j * (displacement @ corner + 2 * np.pi * m @ offset)))
        return self.shifted(harmonics, m @ self.counts[interface])

    def offset(self, k: Floats, layer: int) -> Floats:
        """Return Γ + k - K_ℓ in 1/Å: the momentum of the wave n = 0, from a layer's cone."""
        offset: Floats = self.centre - self.cones[layer] + k @ self.reciprocal
        return offset

    def waves(self, k: Floats) -> Waves:
        """Return each layer's n for which the wave Γ + k + n·g lies within Λ of its cone."""
        kept = {}
        for layer in self.layers.listed:
            offset = self.offset(k, layer)
            nearest = np.rint(self._sides @ offset / (2 * math.pi)).astype(np.int64)
            candidates = self.harmonics.reshape(-1, 2) - nearest
            distances = np.hypot(*(offset + candidates @ self.g).T)
            # The slack keeps round-off from splitting a set of symmetric waves on the rim.
            kept[layer] = candidates[distances <= self.cutoff * (1 + 1e-9)]
        return kept
