"""Which atom lies over which. Layers are described as they lie at AA, the highest stacking."""

from __future__ import annotations

import numpy as np

from ..errors import UnsupportedProblemError
from ..geometry import lattice
from .basis import GRAPHENE, Basis, moved
from .bilayer import LAYERS, Bilayer, is_graphene, potential

_THIRDS = {"AA": 0, "AB": 1, "BA": -1}
#: In Å, between the planes of two such layers, for a model without heights. Those of the
#: dichalcogenides are the means over stackings of Enaldiev et al., Phys. Rev. Lett. 124, 206101.
_USUAL_SPACINGS = {"C": 3.4, "BN": 3.35, "MoS": 6.5, "SW": 6.5, "MoSe": 6.8, "SeW": 6.9}


def described(bilayer: Bilayer, layer: str) -> Basis:
    """A layer's atoms, or none if they are not known. Graphene on graphene needs no description."""
    own: Basis = getattr(bilayer, layer).atoms
    return own or (GRAPHENE if is_graphene(bilayer, layer) else ())


def usual_spacing(top: Basis, bottom: Basis) -> float | None:
    """In Å, if both layers are of a known kind."""
    usual = [_USUAL_SPACINGS.get("".join(sorted({x.symbol for x in b}))) for b in (top, bottom)]
    return sum(filter(None, usual)) / 2 if all(usual) else None


def at_zero_shift(bilayer: Bilayer) -> tuple[Basis, Basis]:
    """The atoms of the top and of the bottom layer, where U⁻ is 0."""
    top, bottom = (described(bilayer, layer) for layer in LAYERS)
    if not top or not bottom:
        raise UnsupportedProblemError(
            f"The atoms of the {'bottom' if top else 'top'} layer of "
            f"{bilayer.name or 'this model'} are not known. Describe them with Layer(atoms=...), "
            "or with atoms in the model file, "
            'as [["B", "A"], ["N", "B"]]. A layer that is named graphene needs none.'
        )
    return moved(top, -round(3 * potential(bilayer).highest_stacking[0])), bottom


def _eclipsed(bilayer: Bilayer, name: str) -> list[tuple[str, str]]:
    """The facing atoms that lie over one another at a stacking, as (top, bottom)."""
    top, bottom = moved(described(bilayer, "top"), _THIRDS[name]), described(bilayer, "bottom")
    above = {atom.site: atom.symbol for atom in sorted(top, key=lambda atom: -atom.z)}
    below = {atom.site: atom.symbol for atom in sorted(bottom, key=lambda atom: atom.z)}
    return sorted((above[site], below[site]) for site in above.keys() & below.keys())


def stacking_names(bilayer: Bilayer) -> dict[str, str]:
    """Such as "Mo/S and S/Mo (2H)" for AA, AB and BA, top over bottom; nothing for plain carbon."""
    top, bottom = (described(bilayer, layer) for layer in LAYERS)
    if not top or not bottom or len({atom.symbol for atom in top + bottom}) == 1:
        return {}
    trigonal = all(len(basis) == 3 and len({x.site for x in basis}) == 2 for basis in (top, bottom))
    names, eclipsed = {}, {name: _eclipsed(bilayer, name) for name in _THIRDS}
    for name, pairs in eclipsed.items():
        names[name] = " and ".join(f"{a}/{b}" for a, b in pairs) or "hollows"
        if name != "AA" and trigonal and 2 in (len(pairs), len(eclipsed["AA"])):
            names[name] += " (2H)" if len(pairs) == 2 else " (3R)"
        elif pairs == [("B", "N"), ("N", "B")]:
            names[name] += " (AA′)"
    return names


def doubt_of_registry(bilayer: Bilayer) -> str:
    """Words on a lowest stacking that is against chemistry, as after a slip of sign."""
    if not bilayer.has_energy:
        return ""
    adhesion = potential(bilayer)
    shifts = adhesion.highest_stacking + np.array([lattice.STACKINGS[x] for x in ("AB", "BA")])
    ab, ba = adhesion.derivatives(2 * np.pi * shifts.T)[0]
    low, high = ("AB", "BA") if ab < ba else ("BA", "AB")
    lowest, other = _eclipsed(bilayer, low), _eclipsed(bilayer, high)
    against = len(other) > len(lowest) or [sorted(pair) for pair in lowest + other] == [
        ["C", "N"],
        ["B", "C"],
    ]
    if not against or abs(ab - ba) < 1e-6 * adhesion.scale:
        return ""
    names = stacking_names(bilayer)
    return (
        f"In {bilayer.name or 'this model'}, {names.get(low, low)} is lower than "
        f"{names.get(high, high)}, which is unusual. If the shift's sign is the other one, "
        "exchange the sites A and B in both layers."
    )
