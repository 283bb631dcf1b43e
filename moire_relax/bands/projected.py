"""Tight binding on the plane waves of one valley.

An atom whose rigid place is y is offset from it by the periodic 3-vector w(y). With T(ρ)[n] the
harmonics in y of t((ρ, 0) + w'(y + ρ) - w(y)), and the row primed,

    H(ℓs'n', ℓsn) = Σ_δ exp(-i q'·ρ) T(ρ)[n' - n] - E_D,                        ρ = B⁻¹δ,
    H(+s'n', -sn) = 1/16 Σ_ρ Σ_G exp(i G·(τ' - τ)) exp(-i (q' + B₊ᵀG)·ρ) T(ρ)[n' - n - m].

Only exp(-i (q' - K')·ρ) depends on k. Its power series is summed to round-off, once.
"""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy.special import factorial

from .. import checks
from ..checks import checked
from ..errors import InputError
from ..geometry import lattice
from ..models.bilayer import flat_spacing
from ..numerics.arrays import Complexes, Floats
from ..result.eulerian import relaxed_positions
from .couplings import PAULI, monomials, powers
from .hamiltonian import Hamiltonian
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
from .valley import SIDES, Valley

_REMAINDER = 1e-10  # eV, of the power series
_BONDS = 2**17  # at a time
#: τ' - τ of AA, AB and BA, in units of a1 + a2.
_SUBLATTICES = np.array([0, -2 / 3, 2 / 3])


def _function(value: Any, name: str) -> Any:
    if not callable(value):
        raise InputError(f"{name} = {value!r} is no function; give one of bonds (..., 3) in Å.")
    return value


@attrs.frozen(eq=False, slots=False)
class ProjectedHamiltonian(Hamiltonian):
    """Tight binding of the relaxed, corrugated atoms, written on the plane waves of one valley.

    It has no fitted number, and needs no commensurate cell. ``hopping`` takes bonds of shape
    (..., 3) in Å and gives eV; the default is Moon and Koshino's. ``cutoff`` is Λ in 1/Å, at most
    1.3. ``rigid`` leaves out the relaxation and flattens the layers, and ``spacing`` makes them
    flat and that many Å apart. Energies count from the Dirac point of a lone, unstrained layer.
    """

    hopping: Hopping = attrs.field(default=moon_koshino, **checked(_function))
    spacing: float | None = attrs.field(
        default=None, kw_only=True, **checked(checks.optional_positive)
    )

    MAX_CUTOFF: ClassVar[float] = 1.3

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        height = flat_spacing(self.result.bilayer, self.spacing)
        if not 2.5 <= height <= 15:
            raise InputError(
                f"The layers are {height:g} Å apart, where graphite has 3.35. Give a spacing, or "
                "the model's heights, in Å and from 2.5 to 15."
            )
        check_hopping(self.hopping, self.result.geometry.lattice_constant, height)

    def _tables(self, valley: Valley) -> list[Complexes]:
        offsets = {layer: self._offsets(valley, layer) for layer in SIDES}
        return [
            *(self._within(valley, layer, offsets[layer]) for layer in SIDES),
            self._between(valley, offsets),
        ]

    def _offsets(self, valley: Valley, layer: str) -> Floats:
        """w, of shape (3, N1, N2)."""
        result, y = self.result, valley.grid
        places, height = y, np.full(valley.shape, flat_spacing(result.bilayer, self.spacing))
        if not self.rigid:
            carry = np.linalg.inv(valley.frames[layer]).T.astype(float)
            places = relaxed_positions(partial(result.layer_displacement, layer=layer), y, carry)
            height = result.corrugation(places) if self.spacing is None else height
        return np.array([*np.moveaxis(places - y, -1, 0), SIDES[layer] * height / 2])

    def _hoppings(self, valley: Valley, rho: Floats, end: Floats, start: Floats) -> Floats:
        """t((ρ, 0) + end(y + ρ) - start(y)), of shape (ρ, N1, N2)."""
        g = np.fft.ifftshift(valley.harmonics, (0, 1))[:, : valley.half[1] + 1] @ valley.g
        spectrum, parts = np.fft.rfft2(end), []
        for some in np.array_split(
            rho, min(math.ceil(len(rho) * start[0].size / _BONDS), len(rho))
        ):
            phases = np.exp(1j * np.moveaxis(g @ some.T, -1, 0))
            bonds = np.fft.irfft2(spectrum * phases[:, None], valley.shape) - start
            bonds[:, :2] += some[:, :, None, None]
            parts.append(evaluated(self.hopping, np.moveaxis(bonds, 1, -1)))
        return np.concatenate(parts)

    def _within(self, valley: Valley, layer: str, offsets: Floats) -> Complexes:
        sets = [within_reach(valley.geometry.lattice_constant, 1, tau) for tau in _SUBLATTICES]
        sets[0] = sets[0][sets[0].any(axis=1)]
        delta = np.concatenate(sets)
        rho = delta @ np.linalg.inv(valley.frames[layer]).T
        values = self._hoppings(valley, rho, offsets, offsets)
        weights = np.repeat(PAULI, [len(each) for each in sets], axis=1)
        series = _series(rho, values, valley.cutoff)
        series *= np.exp(-1j * delta @ valley.K)
        table = valley.transformed(np.array([_summed(series * row, values) for row in weights]))
        lone = evaluated(self.hopping, at_height(sets[0], 0)) @ np.cos(sets[0] @ valley.K)
        table[(0, 0, *valley.half)] -= lone
        return table

    def _between(self, valley: Valley, offsets: dict[str, Floats]) -> Complexes:
        constant = valley.geometry.lattice_constant
        rho = within_reach(constant, PARTS)
        values = self._hoppings(valley, rho, offsets["top"], offsets["bottom"]) / PARTS**2
        series = _series(rho, values, valley.cutoff)
        table = np.zeros((3, len(series), *valley.shape), complex)
        for m in images_of_corner(0, 3):
            corner = (valley.K + m @ lattice.reciprocal_vectors(constant)) @ valley.frames["top"]
            harmonics = valley.transformed(_summed(series * np.exp(-1j * rho @ corner), values))
            weights = PAULI @ np.exp(2j * math.pi * m.sum() * _SUBLATTICES)
            table += weights[:, None, None, None] * valley.shifted(harmonics, m)
        return table


def _series(rho: Floats, values: Floats, cutoff: float) -> Complexes:
    """The coefficients of exp(-i p·ρ) in p/Λ, as [monomial, ρ], as far as these hoppings need."""
    reach, terms = cutoff * np.hypot(*rho.T), abs(values).max(axis=(1, 2))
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
