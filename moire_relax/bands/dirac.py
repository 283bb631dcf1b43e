"""Bistritzer and MacDonald's model, dressed by the relaxation.

H_ℓ = ħv σ·(B⁻ᵀ(q - K_ℓ) - 𝒜_ℓ),        𝒜_ℓ = (1 - κ) β/(2 a0) (ε_xx - ε_yy, -2 ε_xy),
H(+n', -n) = Σ_j T_j F_j[n' - n - m_j],    F_j = exp(i Q_j·δU).
"""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from .. import checks
from ..checks import checked
from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..numerics.arrays import Complexes
from ..pickling import with_later_fields
from ..result import observables
from .couplings import PAULI_ALIKE, Tables
from .hamiltonian import Hamiltonian
from .valley import CORNERS, SIDES, Valley


def _tunnelling(value: Any, name: str) -> float:
    w = checks.number(value, name)
    if abs(w) > 2:
        raise InputError(
            f"{name} = {w:g} is in eV, and past the limit of 2. For meV, give {w / 1e3:g}."
        )
    return w


def _velocity(value: Any, name: str) -> float:
    hbar_v = checks.positive(value, name)
    if not 2.5 < hbar_v < 12:
        warn_accuracy(f"{name} = {hbar_v:g} is in eV Å, where graphene has 5 to 7.")
    return hbar_v


@with_later_fields
@attrs.frozen(eq=False, slots=False, getstate_setstate=True)
class DiracHamiltonian(Hamiltonian):
    """Two Dirac cones with local tunnelling, and the gauge field of each layer's strain.

    ``hbar_v`` is in eV Å. ``w_aa`` and ``w_ab`` are in eV, for layers that are corrugated and not
    relaxed; the defaults are those of Koshino et al., Phys. Rev. X 8, 031087. ``beta`` is the
    Grüneisen parameter. ``cutoff`` is Λ in 1/Å, and ``rigid`` leaves out the relaxation.
    ``sublattice_shift`` is κ, from 0 to 1, and multiplies the gauge field by 1 - κ.

    This is another model than ``ProjectedHamiltonian``, and not a coarse setting of it. It cannot
    use the sublattices' fields of a structure that was read, and warns of that.
    """

    hbar_v: float = attrs.field(default=5.253, **checked(_velocity))
    w_aa: float = attrs.field(default=0.0797, **checked(_tunnelling))
    w_ab: float = attrs.field(default=0.0975, **checked(_tunnelling))
    beta: float = attrs.field(default=observables.GRAPHENE_BETA, **checked(checks.number))

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.result.sublattices and not self.rigid:
            warn_accuracy(
                "The Dirac model leaves out this structure's own sublattice shifts, bending and "
                "stretch, which can move the flat bands by 10 meV. ProjectedHamiltonian "
                "(--hamiltonian projected) uses them."
            )

    def _tables(self, valley: Valley) -> Tables:
        cones = {(layer, layer): self._cone(valley, layer) for layer in range(len(SIDES))}
        return cones | {(1, 0): self._between(valley)}

    def _cone(self, valley: Valley, layer: int) -> Complexes:
        geometry, n = valley.geometry, valley.harmonics.reshape(-1, 2)
        deviator, waves = np.zeros((len(n), 2), complex), n.any(axis=1)
        if not self.rigid:
            sine, cosine = self.result.layer_field(layer).amplitudes(n[waves] @ valley.basis)
            deviator[waves] = observables.deviator(n[waves] @ valley.g, cosine - 1j * sine)
        (xx, xy), (_, yy) = SIDES[layer] * geometry.strain.matrix / 2
        deviator[~waves] = xx - yy, 2 * xy
        beta = (1 - self.sublattice_shift) * self.beta
        gauge = beta * lattice.SQRT3 / (2 * geometry.lattice_constant) * deviator * [1, -1]
        table = np.zeros((3, 3, *valley.shape), complex)
        table[1:, 0] = -gauge.T.reshape(2, *valley.shape)
        table[1:, 1:, *valley.half] = valley.cutoff * np.linalg.inv(valley.frames[layer]).T
        table *= self.hbar_v
        return table

    def _between(self, valley: Valley) -> Complexes:
        moved = self.result.displacement(valley.grid) * (not self.rigid)
        atomic = lattice.reciprocal_vectors(valley.geometry.lattice_constant)
        table = np.zeros((3, 1, *valley.shape), complex)
        for j, m in enumerate(CORNERS):
            harmonics = valley.transformed(np.exp(1j * moved @ (valley.K + m @ atomic)))
            turn = np.exp(2j * np.pi * j / 3)
            weights = PAULI_ALIKE @ [self.w_aa, self.w_ab * turn, self.w_ab / turn]
            table[:, 0] += weights[:, None, None] * valley.shifted(harmonics, m)
        return table
