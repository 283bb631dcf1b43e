"""What graphene's two band models share."""

from __future__ import annotations

import copy
from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import attrs
import numpy as np

from ..checks import checked
from ..errors import UnsupportedProblemError, warn_accuracy
from ..geometry import lattice
from ..geometry.zone import Progress
from ..models.bilayer import LAYERS, Bilayer, Layer, is_graphene, potential
from ..models.layout import Layout
from ..models.polar import METALS
from ..numerics.arrays import Vector
from ..result.sublattice_shift import checked_shift
from . import search
from .couplings import PAULI, Tables, on_site
from .hamiltonian import Hamiltonian, Tunnelling
from .levels import MESH, layer_energies, need_states
from .search import DiracPoints
from .valley import CORNERS, Rules, Valley

#: The description of the solver in the result of a structure that was read.
_READ = "a structure's atoms"
_OFF_CENTRE = 0.02  # degrees, which cost about 0.01 meV


def _may_be_graphene(layer: Layer) -> bool:
    """Whether nothing but its name speaks against it. Every functional is within 2 %."""
    near = abs(layer.lattice_constant / lattice.GRAPHENE_LATTICE_CONSTANT - 1) <= 0.02
    return near and all(atom.symbol == "C" for atom in layer.atoms)


def check_graphene(bilayer: Bilayer) -> None:
    """Refuse any other interface."""
    others = [getattr(bilayer, layer) for layer in LAYERS if not is_graphene(bilayer, layer)]
    if foreign := [layer for layer in others if not _may_be_graphene(layer)]:
        problem = f"has a layer of {foreign[0].name or 'another material'}"
    elif bilayer.mismatch or potential(bilayer).highest_stacking.any():
        problem = "has a mismatch, or its AA stacking away from zero shift"
    elif others:
        problem = "is not known to be that (name each Layer 'graphene' if it is)"
    else:
        return
    on_hbn = "For aligned hBN beside graphene layers, leave it out and give masses (--mass). "
    valence = "A dichalcogenide has ParabolicHamiltonian (--hamiltonian parabolic). "
    metal = any(atom.symbol in METALS for layer in others for atom in layer.atoms)
    hint = on_hbn if [x.name for x in others] == ["hBN"] else valence * metal
    raise UnsupportedProblemError(
        f"This band model is for graphene on graphene alone, and {bilayer.name or 'this model'} "
        f"{problem}. {hint}For a band model of your own, "
        "take result.modes (solve --amplitudes)."
    )


@attrs.frozen(eq=False, slots=False)
class GrapheneHamiltonian(Hamiltonian):
    """Any number of graphene layers. Neutrality is the middle of the spectrum.

    The default cutoff is 2ḡ + 0.11, with ḡ the RMS length of the finest moiré's g1, g2 and g3.
    """

    #: Added on A and subtracted on B in each layer, in eV, from the bottom up.
    masses: tuple[float, ...] | None = attrs.field(default=None, kw_only=True)
    #: κ, from 0 to 1: how much of a bond's stretch under shear the two sublattices take back.
    sublattice_shift: float = attrs.field(default=0.0, kw_only=True, **checked(checked_shift))

    RULES: ClassVar[Rules] = Rules(orbitals=2, filled=0.5, flavours=4, cutoff=(2, 0.11))

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        result, layout = self.result, self.result.layout
        vars(self).update(masses=layer_energies(self.masses, "masses", layout))
        is_read = getattr(getattr(result, "solver", None), "description", None) == _READ
        if is_read and not (result.sublattices or self.rigid):
            warn_accuracy(
                "This result of a structure lacks the fields of its sublattices, as those saved by "
                "0.2.0 do, so its bands can be 10 meV from its atoms'. Read the structure again, "
                "with result_from_atoms or measure --save."
            )
        twists = [sheet.twist_deg for sheet in layout.sheets]
        middle = (max(twists) + min(twists)) / 2
        if layout.order == "exact" and abs(middle) > _OFF_CENTRE and not result.sublattices:
            warn_accuracy(
                f"At exact order, the bands need twists about the middle of the stack, and these "
                f"lie about {middle:.4g}°, which can cost {0.7 * abs(middle):.1g} meV. Subtract "
                "that from each layer's twist."
            )

    @staticmethod
    def check(layout: Layout) -> None:
        """Refuse the layers that this model does not describe, before they are relaxed."""
        for bilayer in dict.fromkeys(layout.bilayers):
            check_graphene(bilayer)

    @abstractmethod
    def _bare_tables(self, valley: Valley) -> Tables:
        """Without the potentials and the masses."""

    def _tables(self, valley: Valley) -> Tables:
        tables, none = self._bare_tables(valley), [0.0] * len(valley.frames)
        for i, terms in enumerate(zip(self.potentials or none, self.masses or none, strict=True)):
            tables[i, i] = on_site(valley, tables[i, i], *terms)
        return tables

    @property
    def tunnelling(self) -> Tunnelling:
        """The lowest moiré's effective w_AA and w_AB. Strain makes their three values differ."""
        lower = (layout := self.result.layout).reference
        corners = CORNERS @ layout.counts[lower]
        return Tunnelling(*abs(self._couplings.midway((lower + 1, lower), corners)[0]))

    @property
    def harmonics(self) -> dict[str, Vector]:
        """The tunnelling and the gauge field in eV, halfway between the cones, for each n' - n."""
        valley, layout, midway = self._waves, self.result.layout, self._couplings.midway
        n = valley.harmonics.reshape(-1, 2) @ valley.basis
        lengths = np.hypot(*(n @ valley.reciprocal).T).round(12)
        n = n[np.lexsort((-n[:, 1], -n[:, 0], lengths))[: (lengths <= valley.cutoff).sum()]]
        elements, unlike = {"n": n, "g": n @ valley.reciprocal}, {}
        for i in range(len(layout.bilayers)):
            ((aa, ab), (ba, bb)), name = midway((i + 1, i), n), f"interface_{i}_T"
            name = "T" if layout.names else name
            elements |= {f"{name}_AA": aa, f"{name}_AB": ab, f"{name}_BA": ba}
            unlike[f"{name}_BB"] = bb
        for name, layer in (layout.names or {f"layer_{i}": i for i in layout.listed}).items():
            h0, hx, hy, hz = PAULI @ midway((layer, layer), n).reshape(4, -1)
            elements |= {f"{name}_potential": h0, f"{name}_gauge_x": -hx, f"{name}_gauge_y": -hy}
            unlike[f"{name}_mass"] = -1j * hz
        return elements | unlike

    def dirac_points(self, mesh: int = MESH, *, progress: Progress | None = None) -> DiracPoints:
        """Where the bands -1 and 1 touch or come closest, with the ``gaps`` that are left there.

        A field without its twofold axis opens the cones. The points are then the two lowest local
        minima of the direct gap, and any other within 0.1 meV of the second.
        """
        need_states(self, "Dirac points")
        survey = self._survey(mesh, 4, progress)
        if mesh not in self._approaches:
            self._approaches[mesh] = search.dirac_points(*survey)
        return copy.deepcopy(self._approaches[mesh])

    @cached_property
    def _approaches(self) -> dict[int, DiracPoints]:
        return {}
