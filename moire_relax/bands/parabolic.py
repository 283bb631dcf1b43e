"""The valence bands of a parallel dichalcogenide bilayer, at the valley K.

H(ℓ, ℓ) = -b (p - 𝒜_ℓ)² + V_ℓ,        H(top, bottom) = Σ_m w_m exp(i (K + G_m)·U⁻).

Here b = ħ²/2m, 𝒜 is the gauge field of a layer's shear, and V holds the moiré potential, the
deformation potential and the electrostatics. p is the momentum from the layer's K, w_m the
tunnelling at K + G_m, and U⁻ the relative displacement of the two layers.

A kept mean strain adds to each layer's strain, in 𝒜 and in V, and p is then the true momentum M⁻¹p
in the stretched cell. The mass, the w_m and the moiré's potentials stay as they are, as they do
under a layer's own strain.
"""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np

from ..errors import UnsupportedProblemError, warn_accuracy
from ..geometry import lattice
from ..models.layout import Layout
from ..models.polar import is_dichalcogenide, material_of, polarities
from ..numerics.arrays import Complexes, Floats
from ..pickling import with_later_fields
from ..result import observables
from ..result.electrostatics import Electrostatics, of_result
from ..result.field import PeriodicField
from ..result.heights import Heights
from .couplings import Tables, on_site
from .hamiltonian import Hamiltonian
from .valence import ValenceParameters, name_of, parameters_for, warn_of_misuse
from .valley import CORNERS, Rules, Valley

_KINETIC = 3.809982  # ħ²/2m of an electron, in eV Å²
#: The m for which K + G_m is -2 times a corner.
_SECOND = np.array([(1, 2), (1, 0), (-1, 0)])
_OWN_MODEL = "For a band model of your own, take result.modes (solve --amplitudes)."


def has_metal(layout: Layout) -> bool:
    """Return whether every layer is a dichalcogenide."""
    return all(is_dichalcogenide(layer) for layer in layout.layers)


@with_later_fields
@attrs.frozen(eq=False, slots=False, getstate_setstate=True)
class ParabolicHamiltonian(Hamiltonian):
    """One valence band in each layer of twisted MoTe₂ or WSe₂, with its spin locked to the valley.

    Energies count from the top of a lone, unstrained layer's band. Band -1 is the highest, and
    ``levels`` gives the ``count`` highest. The valley Γ is left out.

    Args:
        result: The relaxed, parallel bilayer.
        parameters: A ``ValenceParameters`` or a set's name, by default the material's own.
        cutoff: Λ in 1/Å, by default 2.5ḡ + 0.2.
        rigid: Whether to leave out the relaxation.
        potentials: An electron's energies in the bottom and the top layer in eV, unscreened.
        mean_strain: Whether to keep the strain that all layers of a stack share.
        terms: One periodic term of your own in eV, or a list. Each is a function of points (P, 2)
            in Å, or a dictionary of Fourier amplitudes by (n1, n2). A value is a number, or has the
            shape (L,), (L, S) or (L, S, L, S), for L layers from the bottom with S orbitals each.
        electrostatics: The layers' own potentials, by default ``Electrostatics(result)``.

    Raises:
        InputError: If a setting is out of its range, or the set is for another material.
        UnsupportedProblemError: If the layers are not two parallel ones of a dichalcogenide.
    """

    parameters: ValenceParameters = attrs.field(default=None)
    electrostatics: Electrostatics | None = attrs.field(default=None, kw_only=True)

    RULES: ClassVar[Rules] = Rules(orbitals=1, filled=1, flavours=2, cutoff=(2.5, 0.2))

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        parameters = parameters_for(self.result.layout, self.parameters)
        electrostatics = self.electrostatics
        if electrostatics is not None:
            of_result(electrostatics, self.result)
            if not parameters.relaxed:
                warn_accuracy(
                    "These parameters are of the plain continuum model, which uses no "
                    "electrostatics. Leave those out, or take parameters with relaxed=True."
                )
        elif parameters.relaxed:
            electrostatics = Electrostatics(self.result)
        vars(self).update(parameters=parameters, electrostatics=electrostatics)
        warn_of_misuse(self.result.layout, parameters, electrostatics.drop if electrostatics else 0)

    @staticmethod
    def check(layout: Layout) -> None:
        """Refuse the layers that this model does not describe, before they are relaxed.

        Args:
            layout: The layers and their cell.

        Raises:
            UnsupportedProblemError: If they are not two parallel layers of a dichalcogenide.
        """
        try:
            bottom, top = polarities(layout)
        except UnsupportedProblemError as error:
            raise UnsupportedProblemError(f"{error} {_OWN_MODEL}") from None
        if bottom != top or not has_metal(layout):
            raise UnsupportedProblemError(
                "Valence bands are those of two parallel layers of a dichalcogenide, and "
                f"{layout.bilayers[0].name or 'this model'} is "
                f"{'antiparallel' if has_metal(layout) else 'hBN'}. {_OWN_MODEL}"
            )

    @property
    def is_relaxed(self) -> bool:
        """Whether the bands use the result's displacements."""
        return self.parameters.relaxed and not self.rigid

    def _changed_settings(self) -> dict[str, str]:
        """Return the settings that differ from their defaults, with a shipped set by its name."""
        changed = super()._changed_settings()
        name = name_of(self.parameters)
        if name == material_of(self.result.layout.layers[0]):
            del changed["parameters"]
        elif name:
            changed["parameters"] = repr(name)
        if self.electrostatics is not None:
            del changed["electrostatics"]
            ours = attrs.asdict(self.electrostatics, recurse=False)
            usual = attrs.asdict(Electrostatics(self.electrostatics.result), recurse=False)
            words = [f"{key}={value!r}" for key, value in ours.items() if value != usual[key]]
            if words:
                changed["electrostatics"] = f"Electrostatics({', '.join(words)})"
        return changed

    def _tables(self, valley: Valley) -> Tables:
        """Return the tables of the two layers' bands, and of the tunnelling between them."""
        parameters = self.parameters
        layout = valley.layout
        offset = self._offsets_of_interfaces[0]
        relaxation = 1 if self.is_relaxed else 0
        displacement = self.result.interface(0).displacement(valley.grid) * relaxation
        # The local stacking is given by the phases G1·U⁻ and G2·U⁻ on the grid.
        reciprocal = lattice.reciprocal_vectors(valley.lattice_constant)
        phases = displacement @ reciprocal.T + 2 * np.pi * offset
        phases += valley.grid @ layout.moire_waves[0].T
        first_shell, second_shell = (phases @ shell.T for shell in lattice.INNER_SHELLS[:2])
        psi = polarities(layout)[0] * math.radians(parameters.psi_deg)
        tables = {}
        for layer, (name, sign) in enumerate((("bottom", -1), ("top", 1))):
            waves = parameters.v * np.cos(first_shell + sign * psi) + parameters.v2 * np.cos(
                second_shell
            )
            energy = 2 * waves.sum(axis=-1)
            electrostatics = self.electrostatics
            if parameters.relaxed and electrostatics:
                if self.rigid:
                    energy -= electrostatics.rigid_potential(valley.grid, name)
                else:
                    energy -= electrostatics.potential(valley.grid, name)
            table = self._intralayer_table(valley, layer, energy)
            tables[layer, layer] = on_site(valley, table, (self.potentials or (0, 0))[layer])
        terms = [(parameters.w, m) for m in CORNERS] + [(parameters.w2, m) for m in _SECOND]
        hops = [w * valley.tunnelling(0, m, displacement, offset) for w, m in terms]
        return tables | {(1, 0): np.sum(hops, axis=0)[None, None]}

    def _intralayer_table(self, valley: Valley, layer: int, energy: Floats) -> Complexes:
        """Return a layer's table of -b (p - 𝒜)² + V, from its potential ``energy`` on the grid."""
        parameters = self.parameters
        slopes = np.zeros((4, *valley.shape))
        if self.is_relaxed:
            field = self.result.layer_field(layer)
            slopes = np.moveaxis(field.evaluate(valley.grid, observables.gradient), -1, 0)
            if self.result.heights is not None:
                slopes = slopes + _ripple_strain(self.result.heights, field, layer, valley.grid)
        xx, xy, yx, yy = slopes + self._deformations[layer].reshape(4, 1, 1)
        # Numbers given for another lattice constant keep their kinetic energy at the same twist.
        scale = valley.lattice_constant / (parameters.lattice_constant or valley.lattice_constant)
        b = _KINETIC / parameters.mass * scale**2
        gauge = parameters.gauge * np.array([xx - yy, -xy - yx])
        energy = energy + parameters.deformation * (xx + yy) - b * (gauge**2).sum(axis=0)
        # The column's momentum is the row's minus the harmonic's g.
        linear = b * valley.harmonics_of(np.tensordot(valley.inverse_stretch, gauge, 1))
        g = np.moveaxis(valley.harmonics @ valley.g, -1, 0)
        table = np.zeros((1, 6, *valley.shape), complex)
        # The six monomials are 1, x, y, x², xy and y².
        table[0, 0] = valley.harmonics_of(energy) - (g * linear).sum(axis=0)
        table[0, 1:3] = 2 * valley.cutoff * linear
        metric = valley.inverse_stretch @ valley.inverse_stretch.T
        quadratic = np.array([metric[0, 0], 2 * metric[0, 1], metric[1, 1]])
        table[0, 3:, valley.max_n[0], valley.max_n[1]] = -b * valley.cutoff**2 * quadratic
        return table


def _ripple_strain(heights: Heights, field: PeriodicField, layer: int, points: Floats) -> Floats:
    """Return ½ ∇h ∇hᵀ of an imported structure's layer, as xx, xy, yx and yy on a leading axis."""
    # The height is stored as the x of a vector field, whose y is zero.
    height = PeriodicField(field.geometry, heights.surface(np.eye(2)[layer]))
    xx, xy, yx, _ = np.moveaxis(height.evaluate(points, observables.gradient), -1, 0)
    along_x = xx
    along_y = xy + yx
    return np.array([along_x**2, along_x * along_y, along_x * along_y, along_y**2]) / 2
