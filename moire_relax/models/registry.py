"""Which atom lies over which. Layers are described as they lie at AA, the highest stacking."""

from __future__ import annotations

import numpy as np

from ..errors import UnsupportedProblemError
from ..geometry import lattice
from .basis import GRAPHENE, Basis, moved
from .bilayer import LAYERS, Bilayer, is_graphene, potential

#: AB and BA count as equally low if they differ by less than this fraction of the adhesion's scale.
_EQUALLY_LOW = 1e-6
#: The top layer's shift at each stacking, in thirds of a1 + a2.
_THIRDS = {"AA": 0, "AB": 1, "BA": -1}
#: The spacing in Å between the planes of two layers of these elements, for a model without heights.
#: Those of the dichalcogenides are the means over stackings of Enaldiev et al., Phys. Rev. Lett.
#: 124, 206101.
_USUAL_SPACINGS = {"C": 3.4, "BN": 3.35, "MoS": 6.5, "SW": 6.5, "MoSe": 6.8, "SeW": 6.9}


def described(bilayer: Bilayer, layer: str) -> Basis:
    """Return a layer's atoms, or none if they are not known. Graphene needs no description."""
    given: Basis = getattr(bilayer, layer).atoms
    return given or (GRAPHENE if is_graphene(bilayer, layer) else ())


def usual_spacing(top: Basis, bottom: Basis) -> float | None:
    """Return the usual spacing of two layers in Å, or None unless both are of a known kind."""
    spacings = []
    for basis in (top, bottom):
        elements = "".join(sorted({atom.symbol for atom in basis}))
        if elements not in _USUAL_SPACINGS:
            return None
        spacings.append(_USUAL_SPACINGS[elements])
    return sum(spacings) / 2


def at_zero_shift(bilayer: Bilayer) -> tuple[Basis, Basis]:
    """Return the atoms of the top and of the bottom layer, at zero shift between them."""
    top, bottom = (described(bilayer, layer) for layer in LAYERS)
    if not top or not bottom:
        raise UnsupportedProblemError(
            f"The atoms of the {'bottom' if top else 'top'} layer of "
            f"{bilayer.name or 'this model'} are not known. Describe them with Layer(atoms=...), "
            "or with atoms in the model file, "
            'as [["B", "A"], ["N", "B"]]. A layer that is named graphene needs none.'
        )
    thirds_to_aa = round(3 * potential(bilayer).highest_stacking[0])
    return moved(top, -thirds_to_aa), bottom


def _eclipsed(bilayer: Bilayer, name: str) -> list[tuple[str, str]]:
    """Return the facing atoms that lie over one another at a stacking, as (top, bottom) symbols."""
    top = moved(described(bilayer, "top"), _THIRDS[name])
    bottom = described(bilayer, "bottom")
    # Of several atoms on a site, the one nearest to the other layer comes last, and so is kept.
    above = {atom.site: atom.symbol for atom in sorted(top, key=lambda atom: -atom.z)}
    below = {atom.site: atom.symbol for atom in sorted(bottom, key=lambda atom: atom.z)}
    return sorted((above[site], below[site]) for site in above.keys() & below.keys())


def stacking_names(bilayer: Bilayer) -> dict[str, str]:
    """Return the chemical names of AA, AB and BA, top over bottom, such as "Mo/S and S/Mo (2H)".

    There are none if the atoms are unknown, or all of one element.
    """
    top, bottom = (described(bilayer, layer) for layer in LAYERS)
    if not top or not bottom or len({atom.symbol for atom in top + bottom}) == 1:
        return {}
    both_trigonal = _is_trigonal_prism(top) and _is_trigonal_prism(bottom)
    eclipsed = {name: _eclipsed(bilayer, name) for name in _THIRDS}
    names = {}
    for name, pairs in eclipsed.items():
        names[name] = " and ".join(f"{upper}/{lower}" for upper, lower in pairs) or "hollows"
        is_polytype = both_trigonal and name != "AA"
        if is_polytype and len(pairs) == 2:
            names[name] += " (2H)"
        elif is_polytype and len(eclipsed["AA"]) == 2:
            names[name] += " (3R)"
        elif pairs == [("B", "N"), ("N", "B")]:
            names[name] += " (AA′)"
    return names


def _is_trigonal_prism(basis: Basis) -> bool:
    """Return whether a layer has three atoms on two sites, as MoS2 has."""
    return len(basis) == 3 and len({atom.site for atom in basis}) == 2


def doubt_of_registry(bilayer: Bilayer) -> str:
    """Return a warning if the lowest stacking is chemically unlikely, as after a sign error."""
    if not bilayer.has_energy:
        return ""
    adhesion = potential(bilayer)
    from_aa = np.array([lattice.STACKINGS["AB"], lattice.STACKINGS["BA"]])
    shifts = adhesion.highest_stacking + from_aa
    energy_ab, energy_ba = adhesion.derivatives(2 * np.pi * shifts.T)[0]
    low, high = ("AB", "BA") if energy_ab < energy_ba else ("BA", "AB")
    low_pairs = _eclipsed(bilayer, low)
    high_pairs = _eclipsed(bilayer, high)
    # The stacking with more eclipsed pairs should be lower, and carbon prefers boron to nitrogen.
    elements = [sorted(pair) for pair in low_pairs + high_pairs]
    prefers_nitrogen = elements == [["C", "N"], ["B", "C"]]
    is_unusual = len(high_pairs) > len(low_pairs) or prefers_nitrogen
    if not is_unusual or abs(energy_ab - energy_ba) < _EQUALLY_LOW * adhesion.scale:
        return ""
    names = stacking_names(bilayer)
    return (
        f"In {bilayer.name or 'this model'}, {names.get(low, low)} is lower than "
        f"{names.get(high, high)}, which is unusual. If the shift's sign is the other one, "
        "exchange the sites A and B in both layers."
    )
