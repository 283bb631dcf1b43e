"""What graphene's two band models share."""

from __future__ import annotations

import copy
from abc import abstractmethod
from functools import cached_property, partial
from typing import ClassVar

import attrs
import numpy as np

from ..checks import checked
from ..errors import UnsupportedProblemError, warn_accuracy
from ..geometry import lattice
from ..geometry.zone import ProgressCallback
from ..models.bilayer import LAYERS, Bilayer, Layer, is_graphene, is_hbn, potential
from ..models.layout import Layout
from ..models.polar import is_dichalcogenide
from ..numerics.arrays import Complexes, Vector
from ..result.sublattice_shift import checked_shift
from . import hbn, search
from .couplings import PAIRS, PAULI, Tables, add_periodic, on_site
from .hamiltonian import Hamiltonian, Tunnelling
from .levels import MESH, in_ev, layer_energies, need_states
from .orbital_layers import Contact, orbital_layers
from .search import DiracPoints
from .valley import CORNERS, Rules, Valley

#: In eV Å: ħ times the Fermi velocity of a lone layer, with Moon and Koshino's hopping.
HBAR_V = 5.253
_OFF_CENTRE = 0.02  # degrees, which cost about 0.01 meV
_TUNNELLING = checked(partial(in_ev, limit=2))
_ORBITAL_ENERGY = checked(hbn.checked_orbital_energy)


def _may_be_graphene(layer: Layer) -> bool:
    """Return whether a layer is carbon within 2 % of graphene's size, as in every functional."""
    near = abs(layer.lattice_constant / lattice.GRAPHENE_LATTICE_CONSTANT - 1) <= 0.02
    return near and all(atom.symbol == "C" for atom in layer.atoms)


def check_graphene(bilayer: Bilayer) -> None:
    """Raise UnsupportedProblemError unless an interface is graphene on graphene."""
    others = [getattr(bilayer, layer) for layer in LAYERS if not is_graphene(bilayer, layer)]
    if foreign := [layer for layer in others if not _may_be_graphene(layer)]:
        problem = f"has a layer of {foreign[0].name or 'another material'}"
    elif bilayer.mismatch or potential(bilayer).highest_stacking.any():
        problem = "has a mismatch, or its AA stacking away from zero shift"
    elif others:
        problem = "is not known to be that (name each Layer 'graphene' if it is)"
    else:
        return
    if any(is_hbn(layer) for layer in others):
        hint = "One sheet of hBN may lie below the graphene and one above it, but none between. "
    elif any(is_dichalcogenide(layer) for layer in others):
        hint = "A dichalcogenide has ParabolicHamiltonian (--hamiltonian parabolic). "
    else:
        hint = ""
    raise UnsupportedProblemError(
        f"This band model is for graphene on graphene alone, and {bilayer.name or 'this model'} "
        f"{problem}. {hint}For a band model of your own, "
        "take result.modes (solve --amplitudes)."
    )


def _check_graphene_beside_hbn(layer: Layer) -> None:
    """Raise UnsupportedProblemError unless a layer is graphene, with its atoms on A and B."""
    if not _may_be_graphene(layer) or layer.name.strip().casefold() not in ("", "graphene"):
        raise UnsupportedProblemError(
            f"This band model is for graphene, and the hBN touches {layer.name or 'another layer'} "
            "(name that Layer 'graphene' if it is). For a band model of your own, take "
            "result.modes (solve --amplitudes)."
        )
    if layer.atoms and sorted(atom.site for atom in layer.atoms) != ["A", "B"]:
        raise UnsupportedProblemError(
            "The bands need the atoms of graphene on the sites A and B. Describe them there, and "
            "move those of the hBN with them."
        )


@attrs.frozen(eq=False, slots=False)
class GrapheneHamiltonian(Hamiltonian):
    """The base of the band models for any number of graphene layers.

    It adds Dirac masses, the effective tunnelling, the harmonics and the Dirac points to
    ``Hamiltonian``. A model must supply ``_bare_tables``, to which this class adds the layers'
    potentials and masses, and the term of outer hBN. Neutrality is the middle of the spectrum.

    Args:
        result: The relaxed graphene layers.
        cutoff: Λ in 1/Å. The default is 2ḡ + 0.11, with ḡ the RMS length of the finest moiré's
            g1, g2 and g3.
        rigid: Whether to leave out the relaxation.
        potentials: An electron's potential energy in each layer in eV, from the bottom up.
        mean_strain: Whether to keep the strain that all layers of a stack share.
        terms: One periodic term of your own in eV, or a list. Each is a function of points (P, 2)
            in Å, or a dictionary of Fourier amplitudes by (n1, n2). A value is a number, or has the
            shape (L,), (L, S) or (L, S, L, S), for L layers from the bottom with S orbitals each.
        masses: The energy added on A and subtracted on B in each layer in eV, from the bottom up.
        sublattice_shift: κ, from 0 to 1.
        w_hbn: The tunnelling to an outer sheet of hBN, in eV.
        e_boron: The energy of boron's orbital in eV, from graphene's Dirac point.
        e_nitrogen: The energy of nitrogen's orbital in eV, from graphene's Dirac point.
    """

    #: Added on A and subtracted on B in each layer, in eV, from the bottom up.
    masses: tuple[float, ...] | None = attrs.field(default=None, kw_only=True)
    #: κ, from 0 to 1: how much of a bond's stretch under shear the two sublattices take back.
    sublattice_shift: float = attrs.field(default=0.0, kw_only=True, **checked(checked_shift))
    #: The tunnelling to an outer sheet of hBN, in eV.
    w_hbn: float = attrs.field(default=hbn.DEFAULTS["w_hbn"], kw_only=True, **_TUNNELLING)
    #: The energy of boron's orbital in eV, from graphene's Dirac point.
    e_boron: float = attrs.field(default=hbn.DEFAULTS["e_boron"], kw_only=True, **_ORBITAL_ENERGY)
    #: The energy of nitrogen's orbital in eV, from graphene's Dirac point.
    e_nitrogen: float = attrs.field(
        default=hbn.DEFAULTS["e_nitrogen"], kw_only=True, **_ORBITAL_ENERGY
    )

    RULES: ClassVar[Rules] = Rules(orbitals=2, filled=0.5, flavours=4, cutoff=(2, 0.11))

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        result = self.result
        layout = self.result.layout
        vars(self).update(masses=layer_energies(self.masses, "masses", layout))
        hbn.check_settings_are_used(layout, attrs.asdict(self, recurse=False))
        if self.masses and any(self.masses[contact.layer] for contact in self._layers.contacts):
            warn_accuracy(
                "A layer that touches the hBN has a mass, on top of the one that the hBN of this "
                "stack gives it. If both stand for the same hBN, leave out masses (--mass)."
            )
        if result.from_atoms and not (result.sublattices or self.rigid):
            warn_accuracy(
                "This result of a structure lacks the fields of its sublattices, as those saved by "
                "0.2.0 do, so its bands can be 10 meV from its atoms'. Read the structure again, "
                "with result_from_atoms or measure --save."
            )
        twists = [sheet.twist_deg for sheet in self._layers.sheets]
        middle = (max(twists) + min(twists)) / 2
        has_own_frames = self.mean_strain or result.sublattices
        if layout.order == "exact" and abs(middle) > _OFF_CENTRE and not has_own_frames:
            warn_accuracy(
                f"At exact order, the bands need twists about the middle of the stack, and these "
                f"lie about {middle:.4g}°, which can cost {0.7 * abs(middle):.1g} meV. Subtract "
                "that from each layer's twist."
            )

    @staticmethod
    def check(layout: Layout) -> None:
        """Refuse any layers but graphene and outer hBN, before they are relaxed.

        Args:
            layout: The layers and their cell.

        Raises:
            UnsupportedProblemError: If there is another layer, or the hBN's atoms are not known.
        """
        layers = orbital_layers(layout)
        for bilayer in dict.fromkeys(layers.bilayers):
            check_graphene(bilayer)
        for contact in layers.contacts:
            _check_graphene_beside_hbn(layers.materials[contact.layer])
            hbn.check_atoms(contact.hbn)

    @abstractmethod
    def _bare_tables(self, valley: Valley) -> Tables:
        """Return the model's tables on this valley, without the potentials and the masses."""

    def _tables(self, valley: Valley) -> Tables:
        """Return the bare tables with each layer's potential and mass added, and outer hBN."""
        tables = self._bare_tables(valley)
        zeros = [0.0] * len(valley.frames)
        potentials = self.potentials or zeros
        masses = self.masses or zeros
        for layer, (energy, mass) in enumerate(zip(potentials, masses, strict=True)):
            tables[layer, layer] = on_site(valley, tables[layer, layer], energy, mass)
        for contact in self._layers.contacts:
            block = contact.layer, contact.layer
            add_periodic(tables, block, self._hbn_harmonics(valley, contact))
        return tables

    def _hbn_harmonics(self, valley: Valley, contact: Contact) -> Complexes:
        """Return the harmonics in eV of one hBN sheet's term, as [row, column, N1, N2].

        Each element is taken at its orbital's true place, or midway between its two orbitals.
        """
        energies = {"B": self.e_boron, "N": self.e_nitrogen}
        offsets = np.broadcast_to(self._orbital_offsets, (self._layers.count, 2, 2, *valley.shape))
        places = valley.grid + np.moveaxis(offsets[contact.layer], 1, -1)
        values = np.empty((2, 2, *valley.shape), complex)
        for row, column in PAIRS:
            midpoints = (places[row] + places[column]).reshape(-1, 2) / 2
            shifts = hbn.shift_against_hbn(self.result, contact, midpoints, self.rigid)
            matrices = hbn.local_matrices(shifts, contact.hbn, self.w_hbn, energies)
            values[row, column] = matrices[:, row, column].reshape(valley.shape)
        return valley.harmonics_of(values)

    @property
    def tunnelling(self) -> Tunnelling:
        """The effective w_AA and w_AB in eV, of the lowest moiré between two graphene layers.

        Strain splits their three values. Without such a moiré, UnsupportedProblemError is raised.
        """
        lower = self._layers.lowest_moire
        if lower is None:
            raise UnsupportedProblemError(
                "w_AA and w_AB belong to a moiré between two graphene layers, and this stack has "
                "none; take harmonics or matrix(k) instead."
            )
        corners = CORNERS @ self._valley.counts[lower]
        w_aa, w_ab = abs(self._couplings.midway((lower + 1, lower), corners)[0])
        return Tunnelling(w_aa, w_ab)

    @property
    def harmonics(self) -> dict[str, Vector]:
        """The tunnelling and the gauge field in eV, halfway between the cones, for each n' - n."""
        valley = self._valley
        names = self._layers.names
        n = valley.harmonics.reshape(-1, 2) @ valley.basis
        lengths = np.hypot(*(n @ valley.reciprocal).T).round(12)
        shortest_first = np.lexsort((-n[:, 1], -n[:, 0], lengths))
        n = n[shortest_first[: (lengths <= valley.cutoff).sum()]]
        elements = {"n": n, "g": n @ valley.cell.reciprocal_vectors}
        # The terms that tell the two sublattices apart come last.
        sublattice_terms = {}
        for i in range(self._layers.count - 1):
            block = self._couplings.midway((i + 1, i), n)
            name = "T" if names else f"interface_{i}_T"
            elements[f"{name}_AA"] = block[0, 0]
            elements[f"{name}_AB"] = block[0, 1]
            elements[f"{name}_BA"] = block[1, 0]
            sublattice_terms[f"{name}_BB"] = block[1, 1]
        layers = names or {f"layer_{i}": i for i in self._layers.listed}
        for name, layer in layers.items():
            h0, hx, hy, hz = PAULI @ self._couplings.midway((layer, layer), n).reshape(4, -1)
            elements[f"{name}_potential"] = h0
            elements[f"{name}_gauge_x"] = -hx
            elements[f"{name}_gauge_y"] = -hy
            sublattice_terms[f"{name}_mass"] = -1j * hz
        return elements | sublattice_terms

    def dirac_points(
        self, mesh: int = MESH, *, progress: ProgressCallback | None = None
    ) -> DiracPoints:
        """Return where the bands -1 and 1 touch or come closest.

        A field without its twofold axis opens the cones. The points are then the two lowest local
        minima of the direct gap, and any other within 0.1 meV of the second.

        Args:
            mesh: The number of wave vectors along each side, from which the points are refined.
            progress: A function that is called with the work done and the total.

        Returns:
            The points in fractions of (g1, g2), with their energies and ``gaps`` in eV.
        """
        need_states(self, "Dirac points")
        survey = self._survey(mesh, 4, progress)
        if mesh not in self._dirac_points_by_mesh:
            self._dirac_points_by_mesh[mesh] = search.dirac_points(survey)
        return copy.deepcopy(self._dirac_points_by_mesh[mesh])

    @property
    def _cone_slope(self) -> float:
        """ħv of a lone layer in eV Å, for a model that has no such setting."""
        return HBAR_V

    @property
    def _screening_beyond_cutoff(self) -> float:
        """The response of the layers' Dirac seas beyond the cutoff over g², in 1/eV."""
        return len(self._valley.frames) / (4 * np.pi * self._cone_slope * self.cutoff)

    @cached_property
    def _dirac_points_by_mesh(self) -> dict[int, DiracPoints]:
        """The Dirac points that are known, by the mesh from which they were refined."""
        return {}
