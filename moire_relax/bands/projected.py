"""Tight binding on the plane waves of one valley.

An atom whose unrelaxed position is y is offset from it by the periodic 3-vector w(y) of its layer
and sublattice. With M the cell's stretch, T(ρ)[n] the harmonics in y of
t(M ((ρ, 0) + w'(y + ρ) - w(y))), and the row primed,

    H(ℓs'n', ℓsn) = Σ_δ exp(-i q'·ρ) T(ρ)[n' - n] - E_D,                        ρ = B⁻¹δ,
    H(ℓ's'n', ℓsn) = √(det B' det B)/16 Σ_ρ Σ_G exp(i G·(τ' - τ + f)) exp(-i (q' + B'ᵀG)·ρ)
                     × T(ρ)[n' - n - m N],

for neighbours ℓ' = ℓ + 1 with the uniform shift f and the integer matrix N that counts their moiré
periods in the cell, whether they are aligned or not. Here t is the hopping, δ a bond within a
layer, τ the position of the sublattice s in the unit cell, and E_D a lone layer's Dirac energy.
valley.py defines B, q and n. Only exp(-i (q' - K')·ρ) depends on k. Its power series is summed to
round-off, once.
"""

from __future__ import annotations

import itertools
import math
from functools import cached_property, partial
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy.special import factorial

from .. import checks
from ..checks import checked
from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..models.layout import Layout, height_levers
from ..numerics.arrays import Complexes, Floats
from ..pickling import with_later_fields
from ..result.eulerian import relaxed_positions
from ..result.observables import displacement, mean_spacing
from ..result.sublattice_shift import shift_at
from .couplings import PAIRS, PAULI, PAULI_ALIKE, Tables, monomials, powers
from .graphene import GrapheneHamiltonian
from .hopping import (
    PARTS,
    Hopping,
    at_height,
    check_hopping,
    evaluated,
    images_of_corner,
    moon_koshino,
    within_reach,
)
from .orbital_layers import orbital_layers
from .valley import Rules, Valley, exact_frames

#: In eV. The power series ends where a bound on its next term is below this.
_REMAINDER = 1e-10
#: How many bonds are evaluated at a time. More take memory, and fewer take time.
_BONDS = 2**17
#: τ of A and B, in units of a1 + a2.
_SITES = (-1 / 3, 1 / 3)
#: In Å. A lone layer has no spacing, so a user's hopping is checked at that of graphite.
_GRAPHITE_SPACING = 3.35


def _function(value: Any, name: str) -> Any:
    """Return a user's hopping, or raise InputError if it cannot be called."""
    if not callable(value):
        raise InputError(f"{name} = {value!r} is no function; give one of bonds (..., 3) in Å.")
    return value


def flat_spacings(layout: Layout, offsets: Floats, spacing: float | None) -> Floats:
    """Return how far apart flat layers are at each interface, in Å, or raise InputError.

    ``offsets`` are those of the whole stack. The interfaces with outer hBN get no spacing.
    """
    interfaces = orbital_layers(layout).interfaces
    patterns = [(layout.bilayers[i], offsets[i], layout.counts[i]) for i in interfaces]
    heights = np.array([spacing or mean_spacing(*pattern) for pattern in patterns])
    if strange := [height for height in heights if not 2.5 <= height <= 15]:
        raise InputError(
            f"The layers are {strange[0]:g} Å apart, where graphite has 3.35. Give a spacing, or "
            "the model's heights, in Å and from 2.5 to 15."
        )
    return heights


@with_later_fields
@attrs.frozen(eq=False, slots=False, getstate_setstate=True)
class ProjectedHamiltonian(GrapheneHamiltonian):
    """Tight binding of the relaxed, corrugated atoms, written on the plane waves of one valley.

    It has no fitted number, and needs no commensurate cell. Energies count from the Dirac point of
    a lone, unstrained layer. Only neighbouring layers are coupled. An imported structure keeps its
    own shifts, bending and stretch, and the lone layer then has that structure's mean lattice
    constant.

    Args:
        result: The relaxed graphene layers, which may have a sheet of hBN below and above.
        hopping: A function from bonds of shape (..., 3) in Å to eV, by default Moon and Koshino's.
        cutoff: Λ in 1/Å, by default 2ḡ + 0.11, and at most 1.3.
        rigid: Whether to leave out the relaxation, and flatten the layers.
        potentials: An electron's potential energy in each layer in eV, from the bottom up.
        mean_strain: Whether to keep the strain that all layers of a stack share.
        terms: One periodic term of your own in eV, or a list. Each is a function of points (P, 2)
            in Å, or a dictionary of Fourier amplitudes by (n1, n2). A value is a number, or has the
            shape (L,), (L, S) or (L, S, L, S), for L layers from the bottom with S orbitals each.
        masses: The energy added on A and subtracted on B in each layer in eV, from the bottom up.
        sublattice_shift: κ, from 0 to 1. The two sublattices move apart under shear, so that a
            bond stretches by 1 - κ of what it would. An imported structure takes no κ.
        w_hbn: The tunnelling to an outer sheet of hBN, in eV.
        e_boron: The energy of boron's orbital in eV, from graphene's Dirac point.
        e_nitrogen: The energy of nitrogen's orbital in eV, from graphene's Dirac point.
        spacing: A distance in Å, which makes the layers flat and that far apart.

    Raises:
        InputError: If a setting is out of its range, or the hopping makes no Hamiltonian.
        UnsupportedProblemError: If the layers are not graphene, or the cutoff is too large.
    """

    hopping: Hopping = attrs.field(default=moon_koshino, **checked(_function))
    spacing: float | None = attrs.field(
        default=None, kw_only=True, **checked(checks.optional_positive)
    )

    MAX_CUTOFF: ClassVar[float] = 1.3
    RULES: ClassVar[Rules] = GrapheneHamiltonian.RULES._replace(max_cutoff=MAX_CUTOFF)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.result.sublattices and self.sublattice_shift:
            raise InputError(
                "This result has the shifts of its structure's own sublattices; leave out "
                "sublattice_shift (--sublattice-shift)."
            )
        layout = self.result.layout
        heights = flat_spacings(layout, self._offsets_of_interfaces, self.spacing)
        constant = self._layers.lattice_constant
        check_hopping(self.hopping, constant, min(heights, default=_GRAPHITE_SPACING))
        if len(heights) > 1:
            bonds = at_height(within_reach(constant, PARTS), (heights[1:] + heights[:-1]).min())
            far = abs(evaluated(self.hopping, bonds)).max()
            if far > 1e-3:
                warn_accuracy(
                    f"hopping is still {1e3 * far:.2g} meV across two interfaces, where this model "
                    "couples only neighbouring layers. Expect errors of that size or more."
                )

    def _frames(self) -> Floats:
        """Return each layer's frame B. An imported structure keeps the frames of its fields."""
        layout = self.result.layout
        if self.result.sublattices and layout.order == "exact":  # in which its fields were taken
            return exact_frames(layout)
        return super()._frames()

    def _bare_tables(self, valley: Valley) -> Tables:
        """Return the table of each layer, and of each pair of neighbouring layers."""
        offsets = [self._atom_offsets(valley, layer) for layer in range(len(valley.frames))]
        tables = {
            (i, i): self._intralayer_table(valley, i, layer_offsets)
            for i, layer_offsets in enumerate(offsets)
        }
        for upper, (start, end) in enumerate(itertools.pairwise(offsets), 1):
            tables[upper, upper - 1] = self._interlayer_table(valley, upper, end, start)
        return tables

    @cached_property
    def _orbital_offsets(self) -> Floats:
        """The atoms' offsets w in the plane, as [layer, sublattice, xy, N1, N2]."""
        layers = range(len(self._valley.frames))
        return np.array([self._atom_offsets(self._valley, layer)[:, :2] for layer in layers])

    def _rigid_places(self, points: Floats) -> Floats:
        """Return each layer's unrelaxed position y for these points, as (layers, points, 2)."""
        places = super()._rigid_places(points)
        if self.rigid:
            return places
        for layer, frame in enumerate(self._valley.frames):
            field = self.result.layer_field(self._layers.indices[layer])
            moved = field.evaluate(points, displacement)
            places[layer] -= moved @ np.linalg.inv(frame).T
        return places

    def _atom_offsets(self, valley: Valley, layer: int) -> Floats:
        """Return a layer's w in Å, as [sublattice, xyz, N1, N2]. Equal sublattices share a row."""
        result = self.result
        layout = valley.layout
        y = valley.grid
        frame = valley.frames[layer]
        layers = self._layers
        sheet = layers.indices[layer]
        levers = height_levers([each.rigid for each in layers.sheets])[layer]
        flat_height = levers @ flat_spacings(layout, self._offsets_of_interfaces, self.spacing)
        sublattices = result.sublattices
        if sublattices and not self.rigid:
            offsets = valley.summed(sublattices.indices, sublattices.amplitudes[sheet].mT)
        else:
            places = y
            heights = np.full(valley.shape, flat_height)
            field = None
            if not self.rigid:
                field = result.layer_field(sheet)
                to_rigid = np.linalg.inv(frame).T.astype(float)
                moves = partial(field.evaluate, multiplier=displacement)
                places = relaxed_positions(moves, y, to_rigid)
                if self.spacing is None and layers.interfaces:
                    gaps = [result.interface(i).corrugation(places) for i in layers.interfaces]
                    heights = np.tensordot(levers, gaps, 1)
            in_plane = [places - y]
            if kappa := self.sublattice_shift:
                shift = shift_at(places, frame, field, valley.lattice_constant, valley.stretch)
                half_shift = kappa / 2 * shift
                in_plane = [places - y - half_shift, places - y + half_shift]
            offsets = np.array([[*np.moveaxis(each, -1, 0), heights] for each in in_plane])
        if self.spacing is not None:
            offsets[:, 2] = flat_height
        return offsets

    def _hoppings(self, valley: Valley, rho: Floats, end: Floats, start: Floats) -> Floats:
        """Return t(M ((ρ, 0) + end(y + ρ) - start(y))) in eV, of shape (ρ, N1, N2)."""
        g = np.fft.ifftshift(valley.harmonics, (0, 1))[:, : valley.max_n[1] + 1] @ valley.g
        spectrum = np.fft.rfft2(end)
        sublattices = self.result.sublattices
        stretch = sublattices.stretch if sublattices else valley.stretch
        is_stretched = not np.array_equal(stretch, np.eye(2))
        parts = []
        batches = min(math.ceil(len(rho) * start[0].size / _BONDS), len(rho))
        for batch in np.array_split(rho, batches):
            # The phases move the end's field from y to y + ρ.
            phases = np.exp(1j * np.moveaxis(g @ batch.T, -1, 0))
            bonds = np.fft.irfft2(spectrum * phases[:, None], valley.shape) - start
            bonds[:, :2] += batch[:, :, None, None]
            if is_stretched:
                bonds[:, :2] = np.einsum("ij,rj...->ri...", stretch, bonds[:, :2])
            parts.append(evaluated(self.hopping, np.moveaxis(bonds, 1, -1)))
        return np.concatenate(parts)

    def _intralayer_table(self, valley: Valley, layer: int, offsets: Floats) -> Complexes:
        """Return a layer's own table, by the module's first formula, from its atoms' offsets."""
        constant = valley.lattice_constant
        pairs, pauli = _pairs(offsets)
        to_rigid = np.linalg.inv(valley.frames[layer]).T
        bond_sets = [
            within_reach(constant, 1, _SITES[row] - _SITES[column]) for row, column in pairs
        ]
        bond_sets = [delta[delta.any(axis=1)] for delta in bond_sets]
        a_and_b = offsets[[0, -1]]
        hoppings = np.concatenate(
            [
                self._hoppings(valley, delta @ to_rigid, a_and_b[row], a_and_b[column])
                for delta, (row, column) in zip(bond_sets, pairs, strict=True)
            ]
        )
        delta = np.concatenate(bond_sets)
        weights = np.repeat(pauli, [len(each) for each in bond_sets], axis=1)
        series = _series(delta @ to_rigid, hoppings, valley.cutoff)
        series *= np.exp(-1j * delta @ valley.K)
        table = valley.harmonics_of(np.array([_summed(series * row, hoppings) for row in weights]))
        scale = self.result.sublattices.scale if self.result.sublattices else 1
        dirac_energy = evaluated(self.hopping, at_height(scale * bond_sets[0], 0)) @ np.cos(
            bond_sets[0] @ valley.K
        )
        table[(0, 0, *valley.max_n)] -= dirac_energy
        return table

    def _interlayer_table(
        self, valley: Valley, upper: int, end: Floats, start: Floats
    ) -> Complexes:
        """Return the table from the layer below ``upper`` to it, by the module's second formula.

        ``start`` and ``end`` are the atoms' offsets in the lower and in the upper layer.
        """
        constant = valley.lattice_constant
        pairs, pauli = _pairs(end)
        rho = within_reach(constant, PARTS)
        site_shifts = np.array([_SITES[row] - _SITES[column] for row, column in pairs])
        hoppings = np.stack(
            [self._hoppings(valley, rho, to, origin) for to in end for origin in start], axis=1
        )
        hoppings *= math.sqrt(np.linalg.det(valley.frames[upper - 1 : upper + 1]).prod()) / PARTS**2
        offset = self._offsets_of_interfaces[self._layers.interfaces[upper - 1]]
        counts = valley.counts[upper - 1]
        series = _series(rho, hoppings, valley.cutoff)
        table = np.zeros((len(pauli), len(series), *valley.shape), complex)
        images = images_of_corner(0, 3)
        corners = (valley.K + images @ lattice.reciprocal_vectors(constant)) @ valley.frames[upper]
        sums = _summed(series * np.exp(-1j * corners @ rho.T)[:, None], hoppings)
        for m, harmonics in zip(images, map(valley.harmonics_of, sums), strict=True):
            weights = pauli * np.exp(2j * math.pi * (m.sum() * site_shifts + m @ offset))
            weights = weights.reshape(len(pauli), hoppings.shape[1], -1).sum(axis=-1)
            table += np.tensordot(weights, valley.shifted(harmonics, m @ counts), (1, 1))
        return table


def _pairs(offsets: Floats) -> tuple[tuple[tuple[int, int], ...], Complexes]:
    """Return the pairs of sublattices that differ, and the matrix from their elements to the h."""
    return (PAIRS, PAULI) if len(offsets) == 2 else (PAIRS[:3], PAULI_ALIKE)


def _series(rho: Floats, hoppings: Floats, cutoff: float) -> Complexes:
    """Return the coefficients of exp(-i p·ρ) in p/Λ, as [monomial, ρ], as far as is needed."""
    reach = cutoff * np.hypot(*rho.T)
    terms = abs(hoppings).reshape(len(rho), -1).max(axis=1)
    for degree in itertools.count():
        terms = terms * reach / (degree + 1)
        if terms.sum() < _REMAINDER:
            break
    exponents = powers(degree)
    factors = (-1j) ** exponents.sum(axis=1) / factorial(exponents).prod(axis=1)
    return (monomials(cutoff * rho, exponents) * factors).T


def _summed(weights: Complexes, values: Floats) -> Complexes:
    """Return Σ_ρ of complex weights times real values, by two real products."""
    return np.tensordot(weights.real, values, 1) + 1j * np.tensordot(weights.imag, values, 1)
