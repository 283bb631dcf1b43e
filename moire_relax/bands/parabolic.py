"""The valence bands of a parallel dichalcogenide bilayer, at the valley K.

H(ℓ, ℓ) = -b (p - 𝒜_ℓ)² + V_ℓ,        H(top, bottom) = Σ_m w_m exp(i (K + G_m)·U⁻).
"""

from __future__ import annotations

import math
from typing import ClassVar

import attrs
import numpy as np

from ..errors import UnsupportedProblemError, warn_accuracy
from ..geometry import lattice
from ..models.layout import Layout
from ..models.polar import METALS, polarities
from ..numerics.arrays import Complexes, Floats
from ..pickling import with_later_fields
from ..result import observables
from ..result.electrostatics import Electrostatics, of_result
from .couplings import Tables, on_site
from .hamiltonian import Hamiltonian
from .valence import ValenceParameters, parameters_for, warn_of_misuse
from .valley import CORNERS, Rules, Valley, centred_frames

_KINETIC = 3.809982  # ħ²/2m of an electron, in eV Å²
#: The m for which K + G_m is -2 times a corner.
_SECOND = np.array([(1, 2), (1, 0), (-1, 0)])
_OWN_MODEL = "For a band model of your own, take result.modes (solve --amplitudes)."


def has_metal(layout: Layout) -> bool:
    """Whether the layers are dichalcogenides."""
    return all(any(atom.symbol in METALS for atom in layer.atoms) for layer in layout.layers)


@with_later_fields
@attrs.frozen(eq=False, slots=False, getstate_setstate=True)
class ParabolicHamiltonian(Hamiltonian):
    """One valence band in each layer of twisted MoTe₂ or WSe₂, with its spin locked to the valley.

    ``parameters`` is a ``ValenceParameters`` or a set's name, by default the material's own.
    ``electrostatics`` defaults to ``Electrostatics(result)``. ``potentials`` are an electron's
    energies in the bottom and the top layer, in eV, and are not screened. ``cutoff`` is Λ in 1/Å,
    by default 2.5ḡ + 0.2, and ``rigid`` leaves out the relaxation.

    Energies count from the top of a lone, unstrained layer's band. Band -1 is the highest, and
    ``levels`` gives the ``count`` highest. The valley Γ is left out.
    """

    parameters: ValenceParameters = attrs.field(default=None)
    electrostatics: Electrostatics | None = attrs.field(default=None, kw_only=True)

    RULES: ClassVar[Rules] = Rules(orbitals=1, filled=1, flavours=2, cutoff=(2.5, 0.2))

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        parameters, fields = (
            parameters_for(self.result.layout, self.parameters),
            self.electrostatics,
        )
        if fields is not None:
            of_result(fields, self.result)
            if not parameters.relaxed:
                warn_accuracy(
                    "These parameters are of the plain continuum model, which uses no "
                    "electrostatics. Leave those out, or take parameters with relaxed=True."
                )
        elif parameters.relaxed:
            fields = Electrostatics(self.result)
        vars(self).update(parameters=parameters, electrostatics=fields)
        warn_of_misuse(self.result.layout, parameters, fields.drop if fields else 0)

    @staticmethod
    def check(layout: Layout) -> None:
        """Refuse the layers that this model does not describe, before they are relaxed."""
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

    def _tables(self, valley: Valley) -> Tables:
        own, layout, offset = self.parameters, valley.layout, self._offsets_of_interfaces[0]
        moved = self.result.interface(0).displacement(valley.grid) * self.is_relaxed
        phases = moved @ lattice.reciprocal_vectors(valley.constant).T + 2 * np.pi * offset
        phases += valley.grid @ layout.moire_waves[0].T
        first, second = (phases @ shell.T for shell in lattice.INNER_SHELLS[:2])
        psi, tables = polarities(layout)[0] * math.radians(own.psi_deg), {}
        for layer, (name, sign) in enumerate((("bottom", -1), ("top", 1))):
            energy = 2 * (own.v * np.cos(first + sign * psi) + own.v2 * np.cos(second)).sum(axis=-1)
            if own.relaxed and (fields := self.electrostatics):
                potential = fields.rigid_potential if self.rigid else fields.potential
                energy -= potential(valley.grid, name)
            table = self._within(valley, layer, energy)
            tables[layer, layer] = on_site(valley, table, (self.potentials or (0, 0))[layer])
        terms = [(own.w, m) for m in CORNERS] + [(own.w2, m) for m in _SECOND]
        hops = [w * valley.tunnelling(0, m, moved, offset) for w, m in terms]
        return tables | {(1, 0): np.sum(hops, axis=0)[None, None]}

    def _within(self, valley: Valley, layer: int, energy: Floats) -> Complexes:
        own, slopes = self.parameters, np.zeros((4, *valley.shape))
        if self.is_relaxed:
            field = self.result.layer_field(layer)
            slopes = np.moveaxis(field.evaluate(valley.grid, observables.gradient), -1, 0)
        xx, xy, yx, yy = slopes + centred_frames(valley.layout)[0][layer].reshape(4, 1, 1)
        b = _KINETIC / own.mass * (valley.constant / (own.lattice_constant or valley.constant)) ** 2
        gauge = own.gauge * np.array([xx - yy, -xy - yx])
        energy = energy + own.deformation * (xx + yy) - b * (gauge**2).sum(axis=0)
        # The column's momentum is the row's, less the harmonic's g.
        linear, g = b * valley.transformed(gauge), np.moveaxis(valley.harmonics @ valley.g, -1, 0)
        table = np.zeros((1, 6, *valley.shape), complex)
        table[0, 0] = valley.transformed(energy) - (g * linear).sum(axis=0)
        table[0, 1:3] = 2 * valley.cutoff * linear
        table[0, (3, 5), valley.half[0], valley.half[1]] = -b * valley.cutoff**2
        return table
