"""Bistritzer and MacDonald's model, dressed by the relaxation.

H_ℓ = ħv σ·(B⁻ᵀ(q - K_ℓ) - 𝒜_ℓ),        𝒜_ℓ = (1 - κ) β/(2 a0) (ε_xx - ε_yy, -2 ε_xy),
H(ℓ+1 n', ℓ n) = Σ_j T_j exp(2πi m_j·f) F_j[n' - n - m_j N],        F_j = exp(i Q_j·δU).

Aligned layers have the terms of Slonczewski, Weiss and McClure, with γ1/3 as their w.
"""

from __future__ import annotations

from functools import partial

import attrs
import numpy as np

from ..checks import checked
from ..errors import UnsupportedProblemError, warn_accuracy
from ..geometry import lattice
from ..models.plausibility import Usual
from ..numerics.arrays import Complexes, Floats
from ..pickling import with_later_fields
from ..result import observables
from .couplings import PAULI, PAULI_ALIKE, Tables, on_site
from .graphene import GrapheneHamiltonian
from .levels import in_ev
from .valley import CORNERS, Valley, centred_frames

_MOST_SLIP = 0.2  # Å, from Bernal stacking
_ENERGY = checked(partial(in_ev, limit=2))
# These two ranges reach to about half and twice the published values.
_VELOCITY = Usual(2.5, 12.0, "eV Å", "It is in eV Å, where graphene has 5 to 7.")
_BETA = Usual(0.0, 7.0, "", "It has no unit, and graphene has 2 to 3.4.")


@with_later_fields
@attrs.frozen(eq=False, slots=False, getstate_setstate=True)
class DiracHamiltonian(GrapheneHamiltonian):
    """A Dirac cone in each layer, with local tunnelling and the gauge field of its strain.

    ``hbar_v`` is in eV Å. ``w_aa`` and ``w_ab`` are in eV, for layers that are corrugated and not
    relaxed; the defaults are those of Koshino et al., Phys. Rev. X 8, 031087. ``beta`` is the
    Grüneisen parameter. ``cutoff`` is Λ in 1/Å, and ``rigid`` leaves out the relaxation.
    ``sublattice_shift`` is κ, from 0 to 1, and multiplies the gauge field by 1 - κ.
    ``potentials`` and ``masses`` are in eV, one for each layer from the bottom up. ``gamma1`` to
    ``gamma5``, and the ``dimer`` sites' energy, are in eV, and act between aligned layers.

    This is another model than ``ProjectedHamiltonian``, and not a coarse setting of it. It cannot
    use the sublattices' fields of a structure that was read, and warns of that.
    """

    hbar_v: float = attrs.field(default=5.253, **checked(_VELOCITY.positive))
    w_aa: float = attrs.field(default=0.0797, **_ENERGY)
    w_ab: float = attrs.field(default=0.0975, **_ENERGY)
    beta: float = attrs.field(default=observables.GRAPHENE_BETA, **checked(_BETA.number))
    gamma1: float = attrs.field(default=0.4, kw_only=True, **_ENERGY)
    gamma2: float = attrs.field(default=-0.02, kw_only=True, **_ENERGY)
    gamma3: float = attrs.field(default=0.32, kw_only=True, **_ENERGY)
    gamma4: float = attrs.field(default=0.044, kw_only=True, **_ENERGY)
    gamma5: float = attrs.field(default=0.04, kw_only=True, **_ENERGY)
    dimer: float = attrs.field(default=0.05, kw_only=True, **_ENERGY)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        self._bernal()
        if self.result.sublattices and not self.rigid:
            warn_accuracy(
                "The Dirac model leaves out this structure's own sublattice shifts, bending and "
                "stretch, which can move the flat bands by 10 meV. ProjectedHamiltonian "
                "(--hamiltonian projected) uses them."
            )

    def _bernal(self) -> dict[int, tuple[int, Floats]]:
        """Each aligned interface's σ, and what its offset has beyond σ (1/3, 1/3), in Å."""
        layout, found = self.result.layout, {}
        sides = lattice.lattice_vectors(layout.bilayers[0].lattice_constant)
        for index in np.flatnonzero(~layout.counts.any(axis=(1, 2))).tolist():
            rests = self._offsets_of_interfaces[index] - np.array([[1], [-1]]) / 3
            lengths = np.hypot(*(rests := (rests - np.rint(rests)) @ sides).T)
            if lengths.min() > _MOST_SLIP:
                raise UnsupportedProblemError(
                    f"Layers {index} and {index + 1} are aligned, but {lengths.min():.2g} Å from "
                    "the Bernal stacking that the Dirac model needs there. Use "
                    "ProjectedHamiltonian (--hamiltonian projected)."
                )
            found[index] = 1 - 2 * int(lengths.argmin()), rests[lengths.argmin()]
        return found

    def _bare_tables(self, valley: Valley) -> Tables:
        strains, bernal = centred_frames(valley.layout)[0], self._bernal()
        cones = [self._cone(valley, layer, strain) for layer, strain in enumerate(strains)]
        tables = {(layer, layer): self.hbar_v * cone for layer, cone in enumerate(cones)}
        for i, offset in enumerate(self._offsets_of_interfaces):
            if i not in bernal:
                tables[i + 1, i] = self._between(valley, i, self.w_aa, self.w_ab, offset)
                continue
            (sign, rest), w = bernal[i], self.gamma1 / 3
            local = self._between(valley, i, w, w, np.full(2, sign / 3), rest)
            tables[i + 1, i] = self._skew(valley, cones[i], sign)
            tables[i + 1, i][:, :1] += local
            for layer, mass in ((i, sign), (i + 1, -sign)):
                halves = self.dimer / 2, mass * self.dimer / 2
                tables[layer, layer] = on_site(valley, tables[layer, layer], *halves)
            if i - 1 in bernal:
                tables[i + 1, i - 1] = self._across(valley, bernal[i - 1][0], sign)
        return tables

    def _cone(self, valley: Valley, layer: int, uniform: Floats) -> Complexes:
        """σ·(P - 𝒜)."""
        n = valley.harmonics.reshape(-1, 2)
        deviator, waves = np.zeros((len(n), 2), complex), n.any(axis=1)
        if not self.rigid:
            sine, cosine = self.result.layer_field(layer).amplitudes(n[waves] @ valley.basis)
            deviator[waves] = observables.deviator(n[waves] @ valley.g, cosine - 1j * sine)
        (xx, xy), (yx, yy) = uniform
        deviator[~waves] = xx - yy, xy + yx
        beta = (1 - self.sublattice_shift) * self.beta
        gauge = beta * lattice.SQRT3 / (2 * valley.constant) * deviator * [1, -1]
        table = np.zeros((3, 3, *valley.shape), complex)
        table[1:, 0] = -gauge.T.reshape(2, *valley.shape)
        table[1:, 1:, *valley.half] = valley.cutoff * np.linalg.inv(valley.frames[layer]).T
        return table

    def _between(
        self, valley: Valley, i: int, aa: float, ab: float, offset: Floats, rest: Floats | float = 0
    ) -> Complexes:
        moved = self.result.interface(i).displacement(valley.grid) * (not self.rigid) + rest
        table = np.zeros((3, 1, *valley.shape), complex)
        for j, m in enumerate(CORNERS):
            turn = np.exp(2j * np.pi * j / 3)
            weights = PAULI_ALIKE @ [aa, ab * turn, ab / turn]
            table[:, 0] += weights[:, None, None] * valley.tunnelling(i, m, moved, offset)
        return table

    def _skew(self, valley: Valley, cone: Complexes, sign: int) -> Complexes:
        """The terms of γ3 and γ4, which are linear in the lower layer's mean P - 𝒜."""
        x, y = -lattice.SQRT3 * valley.constant / 2 * cone[1:, :, *valley.half].real
        aa, ab = self.gamma4 * (x - 1j * y), self.gamma3 * (x + 1j * y)
        elements = [aa, ab, 0 * ab] if sign == 1 else [aa.conj(), 0 * ab, ab.conj()]
        table = np.zeros_like(cone)
        table[:, :, *valley.half] = PAULI_ALIKE @ elements
        return table

    def _across(self, valley: Valley, lower: int, upper: int) -> Complexes:
        """Sites on a vertical, two layers apart: γ5/2 through an atom, γ2/2 through a hollow."""
        elements = np.zeros((2, 2))
        dimer, other = (0, 1) if lower == 1 else (1, 0)  # the lowest layer's sites
        elements[other if lower != upper else dimer, other] = self.gamma2 / 2
        elements[dimer, dimer] = self.gamma5 / 2 * (lower != upper)
        table = np.zeros((4, 1, *valley.shape), complex)
        table[:, 0, valley.half[0], valley.half[1]] = PAULI @ elements.reshape(-1)
        return table
