"""Layers without a centre of inversion: which way they point, and their electrostatic constants."""

from __future__ import annotations

from ..errors import InputError, UnsupportedProblemError
from .basis import SITES
from .bilayer import Layer, potential
from .layout import Layout

CONSTANTS = ("piezo", "drop", "eps_in", "eps_out", "thickness")
#: Each material's CONSTANTS, in C/m, V, 1, 1 and Å. The docs have their sources.
_MATERIALS = {
    "hbn": (1.38e-10, 0.108, 6.93, 3.76, 3.33),
    "mos2": (3.64e-10, -0.061, 15.7, 6.6, 6.15),
    "mose2": (3.92e-10, -0.061, 17.5, 7.7, 6.45),
    "mote2": (5.43e-10, -0.078, 21.7, 9.8, 6.95),
    "ws2": (2.47e-10, -0.064, 14.2, 6.2, 6.15),
    "wse2": (2.71e-10, -0.065, 15.7, 7.6, 6.45),
}
METALS = {"Mo", "W"}
_CATIONS = {*METALS, "B"}
_ANIONS = {"S", "Se", "Te", "N"}


def is_dichalcogenide(layer: Layer) -> bool:
    """Return whether a layer holds molybdenum or tungsten."""
    return any(atom.symbol in METALS for atom in layer.atoms)


def material_of(layer: Layer) -> str:
    """Return a layer's name as the tables of materials spell it, such as "mos2"."""
    return layer.name.strip().casefold().replace("₂", "2")


def polarities(layout: Layout) -> tuple[int, int]:
    """Return σ of the bottom and the top layer: +1 if a bond from cation to anion points along +y.

    Raise UnsupportedProblemError for anything but two layers of one polar material.
    """
    bilayer = layout.bilayers[0]
    bottom, top = layout.layers[:2]
    signs = _polarity(bottom), _polarity(top)
    if len(layout.layers) > 2:
        problem = f"has {len(layout.layers)} layers here; relax two of them alone"
    elif _composition(bottom) != _composition(top) or bilayer.mismatch:
        problem = "has unequal layers; take one material for both"
    elif not bottom.atoms and material_of(bottom) not in ("graphene", ""):
        problem = 'lacks their atoms; give each Layer its own, as [["Mo", "A"], ["S", "B", 1.6], …]'
    elif not all(signs):
        problem = "is not known to be that; take a model such as mote2-parallel, or one with atoms"
    elif signs[0] == signs[1] and potential(bilayer).highest_stacking.any():
        problem = "has its AA stacking away from zero shift; move the zero of its shells there"
    else:
        return signs
    raise UnsupportedProblemError(
        "This needs two layers of hBN, or of one dichalcogenide of Mo or W. "
        f"{bilayer.name or 'This model'} {problem}."
    )


def _composition(layer: Layer) -> tuple[str, list[str]]:
    """Return a layer's material and its elements, which are equal for layers of one kind."""
    return material_of(layer), sorted(atom.symbol for atom in layer.atoms)


def _polarity(layer: Layer) -> int:
    """Return a layer's polarity σ = ±1, or 0 if its atoms have none that is known."""
    cation_sites = {atom.site for atom in layer.atoms if atom.symbol in _CATIONS}
    anion_sites = {atom.site for atom in layer.atoms if atom.symbol in _ANIONS}
    all_known = all(atom.symbol in _CATIONS | _ANIONS for atom in layer.atoms)
    if not all_known or len(cation_sites) != 1 or len(anion_sites) != 1:
        return 0
    thirds = SITES[cation_sites.pop()] - SITES[anion_sites.pop()]
    return (thirds + 1) % 3 - 1  # wrapped into -1, 0 or 1


def constants_of(layer: Layer, given: dict[str, float | None]) -> dict[str, float]:
    """Return a layer's electrostatic CONSTANTS: those given, and its material's for the rest."""
    known = dict(zip(CONSTANTS, _MATERIALS.get(material_of(layer), ()), strict=False))
    known |= {key: value for key, value in given.items() if value is not None}
    if missing := [key for key in CONSTANTS if key not in known]:
        raise InputError(
            f"No electrostatic constants are known for a layer named {layer.name!r}. Name it hBN, "
            f"MoS2, MoSe2, MoTe2, WS2 or WSe2, or give {', '.join(missing)} (--constants)."
        )
    return known
