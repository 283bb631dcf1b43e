"""The layers' masses, which are never guessed."""

from __future__ import annotations

from typing import Any

from .. import checks
from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..geometry import lattice
from ..models.bilayer import Bilayer, is_graphene

_CELL_MASSES = {  # amu
    "graphene": 24.022,
    "hbn": 24.817,
    "mos2": 160.07,
    "mose2": 253.892,
    "ws2": 247.96,
    "wse2": 341.782,
}
_USUAL = (1.0, 200.0)  # amu/Å²


def mass_densities_of(bilayer: Bilayer, given: Any) -> tuple[float, float]:
    """(top, bottom) in amu/Å²: a user's, or else those of the named materials."""
    if given is None:
        return _known(bilayer, "top"), _known(bilayer, "bottom")
    if len(pair := checks.number_tuple(given, "mass_densities")) != 2:
        raise InputError(f"mass_densities = {given!r} is no pair; give (top, bottom) in amu/Å².")
    top, bottom = (checks.positive(value, "each of mass_densities") for value in pair)
    if not _USUAL[0] <= min(top, bottom) <= max(top, bottom) <= _USUAL[1]:
        warn_accuracy(
            f"mass_densities = {top:g}, {bottom:g} are unlike any layer's. They are in amu/Å², not "
            "per cell or in kg/m²: graphene has 4.58."
        )
    return top, bottom


def _known(bilayer: Bilayer, side: str) -> float:
    layer = getattr(bilayer, side)
    name = "graphene" if is_graphene(bilayer, side) else layer.name.strip().casefold()
    if name not in _CELL_MASSES:
        raise UnsupportedProblemError(
            f"The mass of the {side} layer of {bilayer.name or 'this model'} is not known. Give "
            "mass_densities=(top, bottom) (--mass-densities TOP,BOTTOM) in amu/Å²: a cell's mass "
            "over √3a²/2. The stability needs no masses."
        )
    return _CELL_MASSES[name] / lattice.cell_area(layer.lattice_constant)
