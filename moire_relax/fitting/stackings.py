"""Which of a scan's shifts was taken for which stacking."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..geometry import lattice
from ..models.bilayer import Bilayer, potential
from ..models.registry import stacking_names
from .coordinates import ORIGINS, Coordinates


def stackings_taken(bilayer: Bilayer, reading: Coordinates) -> dict[str, dict[str, Any]]:
    """Return the place in the scan, the atoms and the fitted energy of AA, AB and BA."""
    adhesion = potential(bilayer)
    atoms = stacking_names(bilayer)
    constant = bilayer.lattice_constant
    stackings = {}
    for name in ORIGINS:
        fractions = adhesion.highest_stacking + np.array(lattice.STACKINGS[name])
        energy = adhesion.value(fractions[None] @ lattice.lattice_vectors(constant))
        stackings[name] = {
            "shift": reading.in_scan(fractions, constant),
            "atoms": atoms.get(name),
            "energy": float(energy[0]),
        }
    return stackings


def direction_taken(reading: Coordinates) -> str:
    """Return sentences on the direction in which the scan was read, and on how to reverse it."""
    if reading.from_atoms:
        return "The atoms show which stacking is which, whichever layer was slid."
    if reading.reverse:
        layer = "bottom"
        remedy = "leave out reverse (--reverse)"
    else:
        layer = "top"
        remedy = "give reverse=True (--reverse)"
    if reading.origin != "AA":
        other = reading.origin[::-1]
        remedy += f", and give origin={other!r} (--origin {other})"
    return (
        f"The shifts are taken as the {layer} layer's. Sliding the other layer, or the other way, "
        f"exchanges AB and BA: for that, {remedy}."
    )
