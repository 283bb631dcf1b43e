"""Layers without a centre of inversion: which way they point, and their electrostatic constants."""

from __future__ import annotations

from ..errors import InputError, UnsupportedProblemError
from .basis import SITES
from .bilayer import Layer, potential
from .layout import Layout

CONSTANTS = ("piezo", "drop", "eps_in", "eps_out", "thickness")
#: In C/m, V, 1, 1 and Å. The docs have their sources.
_MATERIALS = {
    "hbn": (1.38e-10, 0.108, 6.93, 3.76, 3.33),
    "mos2": (3.64e-10, -0.061, 15.7, 6.6, 6.15),
    "mose2": (3.92e-10, -0.061, 17.5, 7.7, 6.45),
    "mote2": (5.43e-10, -0.078, 21.7, 9.8, 6.95),
    "ws2": (2.47e-10, -0.064, 14.2, 6.2, 6.15),
    "wse2": (2.71e-10, -0.065, 15.7, 7.6, 6.45),
}
METALS = {"Mo", "W"}
_CATIONS, _ANIONS = {*METALS, "B"}, {"S", "Se", "Te", "N"}


def material_of(layer: Layer) -> str:
    """Its name, as our tables have it."""
    return layer.name.strip().casefold().replace("₂", "2")


def polarities(layout: Layout) -> tuple[int, int]:
    """σ of the bottom and the top layer: +1 if a bond from cation to anion points along +y.

    Anything but two layers of one polar material is refused.
    """
    bilayer = layout.bilayers[0]
    bottom, top, *more = layout.layers
    kinds = [(material_of(x), sorted(atom.symbol for atom in x.atoms)) for x in (bottom, top)]
    signs = _polarity(bottom), _polarity(top)
    if more:
        problem = f"has {len(layout.layers)} layers here; relax two of them alone"
    elif kinds[0] != kinds[1] or bilayer.mismatch:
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


def _polarity(layer: Layer) -> int:
    """0, if it has none that we know."""
    cations, anions = ({x.site for x in layer.atoms if x.symbol in y} for y in (_CATIONS, _ANIONS))
    known = all(atom.symbol in _CATIONS | _ANIONS for atom in layer.atoms)
    if not known or len(cations) != 1 or len(anions) != 1:
        return 0
    return (SITES[cations.pop()] - SITES[anions.pop()] + 1) % 3 - 1


def constants_of(layer: Layer, given: dict[str, float | None]) -> dict[str, float]:
    """Those that were given, and the material's own for the rest."""
    known = dict(zip(CONSTANTS, _MATERIALS.get(material_of(layer), ()), strict=False))
    known |= {key: value for key, value in given.items() if value is not None}
    if missing := [key for key in CONSTANTS if key not in known]:
        raise InputError(
            f"No electrostatic constants are known for a layer named {layer.name!r}. Name it hBN, "
            f"MoS2, MoSe2, MoTe2, WS2 or WSe2, or give {', '.join(missing)} (--constants)."
        )
    return known
