"""The layers' masses, which are never guessed."""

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
_USUAL = (1.0, 200.0)  # amu/Å²
#: Beyond these, the masses' ratios and squares defeat the eigensolver. Masses in kg/m² lie within.
_POSSIBLE = (1e-9, 1e9)


def mass_densities_of(layout: Layout, given: Any) -> tuple[float, ...]:
    """In amu/Å², a user's or else the materials': (top, bottom), or a stack's from the bottom."""
    if given is None:
        return tuple(_known(layout, index) for index in layout.listed)
    if len(values := checks.number_tuple(given, "mass_densities")) != len(layout.sheets):
        raise InputError(
            f"mass_densities = {given!r} does not fit the layers; give {_how(layout)}."
        )
    masses = tuple(checks.positive(value, "each of mass_densities") for value in values)
    doubt = (
        f"mass_densities = {', '.join(f'{x:g}' for x in masses)} are unlike any layer's. They "
        "are in amu/Å², not per cell or in kg/m²: graphene has 4.58."
    )
    if not _POSSIBLE[0] <= min(masses) <= max(masses) <= _POSSIBLE[1]:
        raise InputError(doubt)
    if not _USUAL[0] <= min(masses) <= max(masses) <= _USUAL[1]:
        warn_accuracy(doubt)
    return masses


def _how(layout: Layout) -> str:
    if layout.names:
        return "mass_densities=(top, bottom) (--mass-densities TOP,BOTTOM) in amu/Å²"
    return f"{len(layout.sheets)} mass_densities (--mass-densities), from the bottom up, in amu/Å²"


def _known(layout: Layout, index: int) -> float:
    layer, side = layout.layers[index], "top" if index else "bottom"
    bilayer = layout.bilayers[max(index - 1, 0)]
    name = "graphene" if is_graphene(bilayer, side) else layer.name.strip().casefold()
    symbols = [atom.symbol for atom in layer.atoms] or _FORMULAS.get(name, "?").split()
    if not _WEIGHTS.keys() >= {*symbols}:
        raise UnsupportedProblemError(
            f"The mass of the {side} layer of {bilayer.name or 'this model'} is not known. Give "
            f"{_how(layout)}: a cell's mass over √3a²/2. The stability needs no masses."
        )
    return sum(map(_WEIGHTS.__getitem__, symbols)) / lattice.cell_area(layer.lattice_constant)
