"""The layers' masses per area, as given or from their atoms. They are never guessed."""

from __future__ import annotations

from typing import Any

from .. import checks
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..geometry import lattice
from ..models.bilayer import is_graphene
from ..models.layout import Layout

#: The standard atomic weights in amu, of the elements that layered materials have.
_WEIGHTS = {
    **{"H": 1.008, "B": 10.81, "C": 12.011, "N": 14.007, "O": 15.999, "F": 18.998, "Al": 26.982},
    **{"Si": 28.085, "P": 30.974, "S": 32.06, "Cl": 35.45, "Ti": 47.867, "V": 50.942},
    **{"Cr": 51.996, "Mn": 54.938, "Fe": 55.845, "Co": 58.933, "Ni": 58.693, "Ga": 69.723},
    **{"Ge": 72.63, "As": 74.922, "Se": 78.971, "Br": 79.904, "Zr": 91.224, "Nb": 92.906},
    **{"Mo": 95.95, "Pd": 106.42, "In": 114.82, "Sn": 118.71, "Sb": 121.76, "Te": 127.6},
    **{"I": 126.9, "Hf": 178.49, "Ta": 180.95, "W": 183.84, "Re": 186.21, "Pt": 195.08},
    **{"Pb": 207.2, "Bi": 208.98},
}
#: For layers that have a name, and no atoms.
_FORMULAS = {"graphene": "C C", "hbn": "B N"} | {
    f"{metal}{other}2".casefold(): f"{metal} {other} {other}"
    for metal in ("Mo", "W")
    for other in ("S", "Se", "Te")
}
#: In amu/Å². A mass outside this range is likely to be in another unit, and gets a warning.
_USUAL_DENSITIES = (1.0, 200.0)
#: Beyond these limits, the masses' ratios and squares defeat the eigensolver. Masses in kg/m² lie
#: within.
_POSSIBLE_DENSITIES = (1e-9, 1e9)


def mass_densities_of(layout: Layout, given: Any) -> tuple[float, ...]:
    """Return the given masses in amu/Å², or else the materials' own.

    A bilayer's are (top, bottom), and a stack's run from the bottom up.
    """
    if given is None:
        return tuple(_material_density(layout, index) for index in layout.listed)
    values = checks.number_tuple(given, "mass_densities")
    if len(values) != len(layout.sheets):
        raise InputError(
            f"mass_densities = {given!r} does not fit the layers; give {_argument_advice(layout)}."
        )
    masses = tuple(checks.positive(value, "each of mass_densities") for value in values)
    doubt = (
        f"mass_densities = {', '.join(f'{x:g}' for x in masses)} are unlike any layer's. They "
        "are in amu/Å², not per cell or in kg/m²: graphene has 4.58."
    )
    if not _POSSIBLE_DENSITIES[0] <= min(masses) <= max(masses) <= _POSSIBLE_DENSITIES[1]:
        raise InputError(doubt)
    if not _USUAL_DENSITIES[0] <= min(masses) <= max(masses) <= _USUAL_DENSITIES[1]:
        warn_accuracy(doubt)
    return masses


def _argument_advice(layout: Layout) -> str:
    """Return the words that tell a user how to give the masses of these layers."""
    if layout.names:  # Only a bilayer has names for its layers.
        return "mass_densities=(top, bottom) (--mass-densities TOP,BOTTOM) in amu/Å²"
    return f"{len(layout.sheets)} mass_densities (--mass-densities), from the bottom up, in amu/Å²"


def _material_density(layout: Layout, index: int) -> float:
    """Return a layer's mass in amu/Å² from its atoms or its name, or raise if it is unknown."""
    layer = layout.layers[index]
    side = "top" if index else "bottom"
    bilayer = layout.bilayers[max(index - 1, 0)]
    name = "graphene" if is_graphene(bilayer, side) else layer.name.strip().casefold()
    symbols = [atom.symbol for atom in layer.atoms] or _FORMULAS.get(name, "?").split()
    if not _WEIGHTS.keys() >= {*symbols}:
        raise UnsupportedProblemError(
            f"The mass of the {side} layer of {bilayer.name or 'this model'} is not known. Give "
            f"{_argument_advice(layout)}: a cell's mass over √3a²/2. The stability needs no masses."
        )
    return sum(map(_WEIGHTS.__getitem__, symbols)) / lattice.cell_area(layer.lattice_constant)
