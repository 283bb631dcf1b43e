"""The term that an outer sheet of hBN adds to the graphene layer that touches it.

The orbitals of boron and nitrogen lie electron volts from graphene's cone, and are eliminated to
second order (Moon and Koshino, Phys. Rev. B 90, 155406). That leaves the local matrix

    V_s's(x) = -Σ_α t_s'α t_sα* / E_α,        t_sα = w Σ_j ω^(j (α - s)) exp(2πi m_j·d(x)).

Here s is 0 on graphene's A sites and 1 on its B sites, α is the same for an atom of the hBN, E_α is
that atom's energy, and ω = exp(2πi/3). The m_j are the valley's three corners. d is graphene's
shift against the hBN, counted from their AA stacking, in fractions of the interface's a1 and a2.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, UnsupportedProblemError
from ..models.bilayer import Layer, potential
from ..models.layout import Layout
from ..numerics.arrays import Complexes, Floats
from ..result.layered import LayeredResult
from .levels import in_ev
from .orbital_layers import Contact, orbital_layers
from .valley import CORNERS

#: The keywords of the term, with their defaults in eV, which are Moon and Koshino's.
DEFAULTS = {"w_hbn": 0.152, "e_boron": 3.34, "e_nitrogen": -1.40}
#: The number s or α of each site. The hollow H continues the row A, B along a1 + a2.
_SITE_NUMBERS = {"A": 0, "B": 1, "H": 2}
#: In eV. An orbital nearer to the cone lies among the moiré's bands, and cannot be eliminated.
_LEAST_ENERGY = 0.5
#: In eV. A larger energy of an orbital is more likely a slip of the unit.
_MOST_ENERGY = 20


def checked_orbital_energy(value: Any, name: str) -> float:
    """Return the energy in eV of boron's or nitrogen's orbital, or raise InputError."""
    energy = in_ev(value, name, _MOST_ENERGY)
    if abs(energy) < _LEAST_ENERGY:
        raise InputError(
            f"{name} = {energy:g} eV lies among graphene's bands, where hBN has no orbital. Give "
            f"one at least {_LEAST_ENERGY:g} eV from the Dirac point, as {DEFAULTS[name]:g}."
        )
    return energy


def check_atoms(hbn: Layer) -> None:
    """Raise UnsupportedProblemError unless a layer has one boron and one nitrogen, side by side."""
    symbols = sorted(atom.symbol for atom in hbn.atoms)
    if symbols != ["B", "N"] or hbn.atoms[0].site == hbn.atoms[1].site:
        raise UnsupportedProblemError(
            "The bands need to know where the boron and the nitrogen of the hBN lie. Describe them "
            'with Layer(atoms=...), or with atoms in the model file, as [["B", "A"], ["N", "B"]].'
        )


def check_settings_are_used(layout: Layout, settings: Mapping[str, Any]) -> None:
    """Raise InputError if a setting of the term is changed for a stack that has no hBN."""
    changed = [name for name, value in DEFAULTS.items() if settings.get(name, value) != value]
    if changed and not orbital_layers(layout).contacts:
        raise InputError(
            f"{changed[0]} is for graphene on hBN, and these layers have none. Leave it out, or "
            "put them on hBN, with Stack.on_hbn or the kind on-hbn."
        )


def shift_against_hbn(
    result: LayeredResult, contact: Contact, points: Floats, rigid: bool
) -> Floats:
    """Return d at points (P, 2) in Å, with the shape (P, 2). ``rigid`` leaves out relaxation."""
    layout = result.layout
    index = contact.interface
    adhesion = potential(layout.bilayers[index])
    phases = points @ layout.moire_waves[index].T
    if not rigid:
        phases += result.interface(index).displacement(points) @ adhesion.reciprocal_vectors.T
    offsets = layout.offsets if rigid else result.offsets
    top_against_bottom: Floats = phases / (2 * np.pi) + offsets[index] - adhesion.highest_stacking
    return -top_against_bottom if contact.is_on_top else top_against_bottom


def local_matrices(
    shifts: Floats, hbn: Layer, w: float, energies: Mapping[str, float]
) -> Complexes:
    """Return V in eV, of shape (P, 2, 2), at the shifts d of shape (P, 2).

    ``w`` is the tunnelling, and ``energies`` has E_α by the element's symbol, both in eV.
    """
    waves = np.exp(2j * np.pi * shifts @ CORNERS.T)
    matrices = np.zeros((len(shifts), 2, 2), complex)
    for atom in hbn.atoms:
        steps = _SITE_NUMBERS[atom.site] - np.arange(2)
        turns = np.exp(2j * np.pi / 3 * np.outer(np.arange(3), steps))
        hoppings = w * waves @ turns
        matrices -= hoppings[:, :, None] * hoppings[:, None, :].conj() / energies[atom.symbol]
    return matrices
