"""Tight binding on the plane waves of one valley.

An atom whose rigid place is y is offset from it by the periodic 3-vector w(y) of its layer and
sublattice. With M the cell's stretch, T(ρ)[n] the harmonics in y of
t(M ((ρ, 0) + w'(y + ρ) - w(y))), and the row primed,

    H(ℓs'n', ℓsn) = Σ_δ exp(-i q'·ρ) T(ρ)[n' - n] - E_D,                        ρ = B⁻¹δ,
    H(ℓ's'n', ℓsn) = √(det B' det B)/16 Σ_ρ Σ_G exp(i G·(τ' - τ + f)) exp(-i (q' + B'ᵀG)·ρ)
                     × T(ρ)[n' - n - m N],

for neighbours ℓ' = ℓ + 1 with the offset f and the counts N, whether they are aligned or not.
Only exp(-i (q' - K')·ρ) depends on k. Its power series is summed to round-off, once.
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
from ..stacks.neighbours import carried_back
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
from .valley import Rules, Valley

_REMAINDER = 1e-10  # eV, of the power series
_BONDS = 2**17  # at a time
#: τ of A and B, in units of a1 + a2.
_SITES = (-1 / 3, 1 / 3)


def _function(value: Any, name: str) -> Any:
    if not callable(value):
        raise InputError(f"{name} = {value!r} is no function; give one of bonds (..., 3) in Å.")
    return value


def flat_spacings(layout: Layout, offsets: Floats, spacing: float | None) -> Floats:
    """How far apart flat layers are, at each interface."""
    patterns = zip(layout.bilayers, offsets, layout.counts, strict=True)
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

    It has no fitted number, and needs no commensurate cell. ``hopping`` takes bonds of shape
    (..., 3) in Å and gives eV; the default is Moon and Koshino's. ``cutoff`` is Λ in 1/Å, at most
    1.3. ``rigid`` leaves out the relaxation and flattens the layers, and ``spacing`` makes them
    flat and that many Å apart. Energies count from the Dirac point of a lone, unstrained layer.
    Only neighbouring layers are coupled. ``potentials`` and ``masses`` are in eV, one for each
    layer from the bottom up.

    ``sublattice_shift`` is κ, from 0 to 1: the two sublattices move apart under shear, so that a
    bond stretches by 1 - κ of what it would. A structure that was read takes none. Its own shifts,
    bending and stretch are used, and the lone layer has its mean lattice constant.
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
        check_hopping(self.hopping, constant := layout.bilayers[0].lattice_constant, heights.min())
        if len(heights) > 1:
            bonds = at_height(within_reach(constant, PARTS), (heights[1:] + heights[:-1]).min())
            if (far := abs(evaluated(self.hopping, bonds)).max()) > 1e-3:
                warn_accuracy(
                    f"hopping is still {1e3 * far:.2g} meV across two interfaces, where this model "
                    "couples only neighbouring layers. Expect errors of that size or more."
                )

    def _frames(self) -> Floats:
        layout = self.result.layout
        if self.result.sublattices and layout.order == "exact":  # in which its fields were taken
            pairs = zip(layout.sheets, layout.layers, strict=True)
            return np.array([carried_back(*pair, layout.bilayers[0]) for pair in pairs])
        return super()._frames()

    def _bare_tables(self, valley: Valley) -> Tables:
        offsets = [self._offsets(valley, layer) for layer in range(len(valley.frames))]
        tables = {(i, i): self._within(valley, i, own) for i, own in enumerate(offsets)}
        for upper, (start, end) in enumerate(itertools.pairwise(offsets), 1):
            tables[upper, upper - 1] = self._between(valley, upper, end, start)
        return tables

    @cached_property
    def _moved(self) -> Floats:
        layers = range(len(self._waves.frames))
        return np.array([self._offsets(self._waves, layer)[:, :2] for layer in layers])

    def _rigid_places(self, points: Floats) -> Floats:
        places = super()._rigid_places(points)
        for layer, frame in enumerate(() if self.rigid else self._waves.frames):
            moved = self.result.layer_field(layer).evaluate(points, displacement)
            places[layer] -= moved @ np.linalg.inv(frame).T
        return places

    def _offsets(self, valley: Valley, layer: int) -> Floats:
        """w, as [sublattice, xyz, N1, N2]. One stands for both, where they move alike."""
        result, layout, y, frame = self.result, valley.layout, valley.grid, valley.frames[layer]
        levers = height_levers(layout.rigid)[layer]
        flat = levers @ flat_spacings(layout, self._offsets_of_interfaces, self.spacing)
        if (own := result.sublattices) and not self.rigid:
            offsets = valley.summed(own.indices, own.amplitudes[layer].mT)
        else:
            places, heights, field = y, np.full(valley.shape, flat), None
            if not self.rigid:
                field, carry = result.layer_field(layer), np.linalg.inv(frame).T.astype(float)
                moves = partial(field.evaluate, multiplier=displacement)
                places = relaxed_positions(moves, y, carry)
                if self.spacing is None:
                    gaps = [result.interface(i).corrugation(places) for i in range(len(levers))]
                    heights = np.tensordot(levers, gaps, 1)
            moved = [places - y]
            if kappa := self.sublattice_shift:
                half = kappa / 2 * shift_at(places, frame, field, valley.constant)
                moved = [places - y - half, places - y + half]
            offsets = np.array([[*np.moveaxis(each, -1, 0), heights] for each in moved])
        if self.spacing is not None:
            offsets[:, 2] = flat
        return offsets

    def _hoppings(self, valley: Valley, rho: Floats, end: Floats, start: Floats) -> Floats:
        """t(M ((ρ, 0) + end(y + ρ) - start(y))), of shape (ρ, N1, N2)."""
        g = np.fft.ifftshift(valley.harmonics, (0, 1))[:, : valley.half[1] + 1] @ valley.g
        spectrum, parts = np.fft.rfft2(end), []
        for some in np.array_split(
            rho, min(math.ceil(len(rho) * start[0].size / _BONDS), len(rho))
        ):
            phases = np.exp(1j * np.moveaxis(g @ some.T, -1, 0))
            bonds = np.fft.irfft2(spectrum * phases[:, None], valley.shape) - start
            bonds[:, :2] += some[:, :, None, None]
            if own := self.result.sublattices:
                bonds[:, :2] = np.einsum("ij,rj...->ri...", own.stretch, bonds[:, :2])
            parts.append(evaluated(self.hopping, np.moveaxis(bonds, 1, -1)))
        return np.concatenate(parts)

    def _within(self, valley: Valley, layer: int, offsets: Floats) -> Complexes:
        constant, (pairs, pauli) = valley.constant, _pairs(offsets)
        carry = np.linalg.inv(valley.frames[layer]).T
        sets = [within_reach(constant, 1, _SITES[row] - _SITES[column]) for row, column in pairs]
        sets = [delta[delta.any(axis=1)] for delta in sets]
        both = offsets[[0, -1]]
        values = np.concatenate(
            [
                self._hoppings(valley, delta @ carry, both[row], both[column])
                for delta, (row, column) in zip(sets, pairs, strict=True)
            ]
        )
        delta = np.concatenate(sets)
        weights = np.repeat(pauli, [len(each) for each in sets], axis=1)
        series = _series(delta @ carry, values, valley.cutoff)
        series *= np.exp(-1j * delta @ valley.K)
        table = valley.transformed(np.array([_summed(series * row, values) for row in weights]))
        scale = self.result.sublattices.scale if self.result.sublattices else 1
        lone = evaluated(self.hopping, at_height(scale * sets[0], 0)) @ np.cos(sets[0] @ valley.K)
        table[(0, 0, *valley.half)] -= lone
        return table

    def _between(self, valley: Valley, upper: int, end: Floats, start: Floats) -> Complexes:
        constant, (pairs, pauli) = valley.constant, _pairs(end)
        rho = within_reach(constant, PARTS)
        apart = np.array([_SITES[row] - _SITES[column] for row, column in pairs])
        values = np.stack([self._hoppings(valley, rho, e, s) for e in end for s in start], axis=1)
        values *= math.sqrt(np.linalg.det(valley.frames[upper - 1 : upper + 1]).prod()) / PARTS**2
        offset, counts = self._offsets_of_interfaces[upper - 1], valley.layout.counts[upper - 1]
        series = _series(rho, values, valley.cutoff)
        table = np.zeros((len(pauli), len(series), *valley.shape), complex)
        images = images_of_corner(0, 3)
        corners = (valley.K + images @ lattice.reciprocal_vectors(constant)) @ valley.frames[upper]
        sums = _summed(series * np.exp(-1j * corners @ rho.T)[:, None], values)
        for m, harmonics in zip(images, map(valley.transformed, sums), strict=True):
            weights = pauli * np.exp(2j * math.pi * (m.sum() * apart + m @ offset))
            weights = weights.reshape(len(pauli), values.shape[1], -1).sum(axis=-1)
            table += np.tensordot(weights, valley.shifted(harmonics, m @ counts), (1, 1))
        return table


def _pairs(offsets: Floats) -> tuple[tuple[tuple[int, int], ...], Complexes]:
    """The pairs of sublattices that differ, and the matrix from their elements to the h."""
    return (PAIRS, PAULI) if len(offsets) == 2 else (PAIRS[:3], PAULI_ALIKE)


def _series(rho: Floats, values: Floats, cutoff: float) -> Complexes:
    """The coefficients of exp(-i p·ρ) in p/Λ, as [monomial, ρ], as far as these hoppings need."""
    reach, terms = cutoff * np.hypot(*rho.T), abs(values).reshape(len(rho), -1).max(axis=1)
    for degree in itertools.count():
        terms = terms * reach / (degree + 1)
        if terms.sum() < _REMAINDER:
            break
    exponents = powers(degree)
    factors = (-1j) ** exponents.sum(axis=1) / factorial(exponents).prod(axis=1)
    return (monomials(cutoff * rho, exponents) * factors).T


def _summed(weights: Complexes, values: Floats) -> Complexes:
    """Σ_ρ, by two real products."""
    return np.tensordot(weights.real, values, 1) + 1j * np.tensordot(weights.imag, values, 1)
