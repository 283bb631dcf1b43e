"""Bistritzer and MacDonald's model, dressed by the relaxation.

H_ℓ = ħv σ·(B⁻ᵀ(q - K_ℓ) - 𝒜_ℓ),        𝒜_ℓ = (1 - κ) β/(2 a0) (ε_xx - ε_yy, -2 ε_xy),
H(ℓ+1 n', ℓ n) = Σ_j T_j exp(2πi m_j·f) F_j[n' - n - m_j N],        F_j = exp(i Q_j·δU).

Here ε is a layer's strain, β the Grüneisen parameter and κ the sublattice shift. T_j is the
tunnelling matrix at the corner Q_j of the zone, f the interface's uniform shift and δU the periodic
part of its displacement. valley.py defines B, q, K_ℓ and n.

A kept mean strain adds to every layer's ε, and leaves ħv and the T_j as they are.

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
from ..result.field import PeriodicField
from .couplings import PAULI, PAULI_ALIKE, Tables, on_site
from .graphene import HBAR_V, GrapheneHamiltonian
from .levels import in_ev
from .valley import CORNERS, Valley

#: In Å: how far aligned layers may lie from Bernal stacking, for which alone the γ are known.
_MOST_SLIP = 0.2
_ENERGY = checked(partial(in_ev, limit=2))
# These two ranges reach to about half and twice the published values.
_VELOCITY = Usual(2.5, 12.0, "eV Å", "It is in eV Å, where graphene has 5 to 7.")
_BETA = Usual(0.0, 7.0, "", "It has no unit, and graphene has 2 to 3.4.")


@with_later_fields
@attrs.frozen(eq=False, slots=False, getstate_setstate=True)
class DiracHamiltonian(GrapheneHamiltonian):
    """A Dirac cone in each layer, with local tunnelling and the gauge field of its strain.

    This is another model than ``ProjectedHamiltonian``, and not a coarse setting of it. It cannot
    use the sublattices' fields of an imported structure, and warns of that.

    Args:
        result: The relaxed graphene layers, which may have a sheet of hBN below and above.
        hbar_v: ħ times the Fermi velocity, in eV Å.
        w_aa: The tunnelling between like sublattices in eV, for layers that are corrugated and
            not relaxed. The default is that of Koshino et al., Phys. Rev. X 8, 031087.
        w_ab: The tunnelling between unlike sublattices in eV, from the same source.
        beta: The Grüneisen parameter.
        cutoff: Λ in 1/Å, by default 2ḡ + 0.11.
        rigid: Whether to leave out the relaxation.
        potentials: An electron's potential energy in each layer in eV, from the bottom up.
        mean_strain: Whether to keep the strain that all layers of a stack share.
        terms: One periodic term of your own in eV, or a list. Each is a function of points (P, 2)
            in Å, or a dictionary of Fourier amplitudes by (n1, n2). A value is a number, or has the
            shape (L,), (L, S) or (L, S, L, S), for L layers from the bottom with S orbitals each.
        masses: The energy added on A and subtracted on B in each layer in eV, from the bottom up.
        sublattice_shift: κ, from 0 to 1, which multiplies the gauge field by 1 - κ.
        w_hbn: The tunnelling to an outer sheet of hBN, in eV.
        e_boron: The energy of boron's orbital in eV, from graphene's Dirac point.
        e_nitrogen: The energy of nitrogen's orbital in eV, from graphene's Dirac point.
        gamma1: The hopping between the dimer sites of aligned layers, in eV.
        gamma2: Twice the hopping across two aligned interfaces through a hollow, in eV.
        gamma3: The hopping between the other two sites of aligned layers, in eV.
        gamma4: The hopping between like sublattices of aligned layers, in eV.
        gamma5: Twice the hopping across two aligned interfaces through an atom, in eV.
        dimer: The energy of the dimer sites of aligned layers, in eV.

    Raises:
        InputError: If a setting is out of its range.
        UnsupportedProblemError: If the layers are not graphene, if aligned ones are not in Bernal
            stacking, or if the cutoff makes too large a matrix.
    """

    hbar_v: float = attrs.field(default=HBAR_V, **checked(_VELOCITY.positive))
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
        self._bernal()  # for its refusal of any other stacking
        if self.result.sublattices and not self.rigid:
            warn_accuracy(
                "The Dirac model leaves out this structure's own sublattice shifts, bending and "
                "stretch, which can move the flat bands by 10 meV. ProjectedHamiltonian "
                "(--hamiltonian projected) uses them."
            )

    @property
    def _cone_slope(self) -> float:
        """ħv of a lone layer in eV Å."""
        return self.hbar_v

    def _bernal(self) -> dict[int, tuple[int, Floats]]:
        """Return each aligned interface's sign σ, and its slip in Å from σ (1/3, 1/3)."""
        counts = self.result.layout.counts
        sides = lattice.lattice_vectors(self._layers.lattice_constant)
        stackings = {}
        for lower, index in enumerate(self._layers.interfaces):
            if counts[index].any():
                continue
            fractions = self._offsets_of_interfaces[index] - np.array([[1], [-1]]) / 3
            slips = (fractions - np.rint(fractions)) @ sides
            lengths = np.hypot(*slips.T)
            if lengths.min() > _MOST_SLIP:
                raise UnsupportedProblemError(
                    f"Layers {index} and {index + 1} are aligned, but {lengths.min():.2g} Å from "
                    "the Bernal stacking that the Dirac model needs there. Use "
                    "ProjectedHamiltonian (--hamiltonian projected)."
                )
            nearer = lengths.argmin()
            sign = 1 if nearer == 0 else -1
            stackings[lower] = sign, slips[nearer]
        return stackings

    def _bare_tables(self, valley: Valley) -> Tables:
        """Return the tables of the cones, and of each twisted or aligned interface."""
        strains = self._deformations
        bernal = self._bernal()
        cones = [self._cone(valley, layer, strain) for layer, strain in enumerate(strains)]
        tables = {(layer, layer): self.hbar_v * cone for layer, cone in enumerate(cones)}
        for i, offset in enumerate(self._offsets_of_interfaces[self._layers.interfaces]):
            if i not in bernal:
                tables[i + 1, i] = self._interlayer_table(valley, i, self.w_aa, self.w_ab, offset)
                continue
            sign, slip = bernal[i]
            w = self.gamma1 / 3
            local = self._interlayer_table(valley, i, w, w, np.full(2, sign / 3), slip)
            tables[i + 1, i] = self._skew(valley, cones[i], sign)
            tables[i + 1, i][:, :1] += local
            for layer, mass in ((i, sign), (i + 1, -sign)):
                # Equal halves of potential and mass raise one sublattice alone.
                tables[layer, layer] = on_site(
                    valley, tables[layer, layer], self.dimer / 2, mass * self.dimer / 2
                )
            if i - 1 in bernal:
                tables[i + 1, i - 1] = self._across(valley, bernal[i - 1][0], sign)
        return tables

    def _cone(self, valley: Valley, layer: int, uniform: Floats) -> Complexes:
        """Return the table of σ·(P - 𝒜) in 1/Å, for a layer with this ``uniform`` deformation."""
        n = valley.harmonics.reshape(-1, 2)
        deviator = np.zeros((len(n), 2), complex)
        periodic = n.any(axis=1)
        if not self.rigid:
            field = self.result.layer_field(self._layers.indices[layer])
            sine, cosine = field.amplitudes(n[periodic] @ valley.basis)
            deviator[periodic] = observables.deviator(n[periodic] @ valley.g, cosine - 1j * sine)
            if self.result.heights is not None:  # A structure's slopes stretch its layers too.
                frame = self.result.layer_field(layer).geometry
                stretch = PeriodicField(frame, self.result.heights.stretch(layer))
                sine, cosine = stretch.amplitudes(n[periodic] @ valley.basis)
                deviator[periodic] += cosine - 1j * sine
        xx, xy, yx, yy = uniform.ravel()
        deviator[~periodic] = xx - yy, xy + yx
        beta = (1 - self.sublattice_shift) * self.beta
        gauge = beta * lattice.SQRT3 / (2 * valley.lattice_constant) * deviator * [1, -1]
        table = np.zeros((3, 3, *valley.shape), complex)
        table[1:, 0] = -gauge.T.reshape(2, *valley.shape)
        table[1:, 1:, *valley.max_n] = valley.cutoff * np.linalg.inv(valley.frames[layer]).T
        return table

    def _interlayer_table(
        self, valley: Valley, i: int, aa: float, ab: float, offset: Floats, slip: Floats | float = 0
    ) -> Complexes:
        """Return the table of Σ_j T_j F_j at the interface i, for the tunnelling aa and ab."""
        relaxation = 0 if self.rigid else 1
        interface = self.result.interface(self._layers.interfaces[i])
        displacement = interface.displacement(valley.grid) * relaxation + slip
        table = np.zeros((3, 1, *valley.shape), complex)
        for j, m in enumerate(CORNERS):
            turn = np.exp(2j * np.pi * j / 3)
            weights = PAULI_ALIKE @ [aa, ab * turn, ab / turn]
            table[:, 0] += weights[:, None, None] * valley.tunnelling(i, m, displacement, offset)
        return table

    def _skew(self, valley: Valley, cone: Complexes, sign: int) -> Complexes:
        """Return the table of γ3 and γ4, which is linear in the lower layer's mean P - 𝒜."""
        x, y = -lattice.SQRT3 * valley.lattice_constant / 2 * cone[1:, :, *valley.max_n].real
        aa = self.gamma4 * (x - 1j * y)
        ab = self.gamma3 * (x + 1j * y)
        elements = [aa, ab, 0 * ab] if sign == 1 else [aa.conj(), 0 * ab, ab.conj()]
        table = np.zeros_like(cone)
        table[:, :, *valley.max_n] = PAULI_ALIKE @ elements
        return table

    def _across(self, valley: Valley, lower: int, upper: int) -> Complexes:
        """Return the table between next-nearest layers, from both interfaces' signs.

        It joins the sites on one vertical: by γ5/2 through an atom, and by γ2/2 through a hollow.
        """
        elements = np.zeros((2, 2))
        dimer = 0 if lower == 1 else 1  # the sublattice of the lowest layer's dimer site
        other = 1 - dimer
        if lower == upper:  # ABC
            elements[dimer, other] = self.gamma2 / 2
        else:  # ABA
            elements[other, other] = self.gamma2 / 2
            elements[dimer, dimer] = self.gamma5 / 2
        table = np.zeros((4, 1, *valley.shape), complex)
        table[:, 0, valley.max_n[0], valley.max_n[1]] = PAULI @ elements.reshape(-1)
        return table
