"""The atoms of one layer's unit cell."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from .. import checks
from ..errors import InputError

#: The three sites of threefold symmetry, in thirds of a1 + a2. H is a honeycomb's hollow.
SITES = {"A": -1, "B": 1, "H": 0}
_MOST = 12


class Atom(NamedTuple):
    """An element on a site, at a height in Å above the layer's own plane."""

    symbol: str
    site: str
    z: float = 0.0


Basis = tuple[Atom, ...]
GRAPHENE: Basis = (Atom("C", "B"), Atom("C", "A"))


def valid_basis(value: Any, name: str) -> Basis:
    """From rows of a symbol, a site and a height, the last of which may be left out."""
    rows: Any = value if isinstance(value, list | tuple) else [None]
    if len(rows) > _MOST or not all(isinstance(x, list | tuple) and len(x) in (2, 3) for x in rows):
        raise InputError(
            f"{name} = {value!r} is no list of up to {_MOST} atoms; give each its symbol, site and "
            'height, like [["Mo", "A", 0], ["S", "B", 1.56], ["S", "B", -1.56]].'
        )
    atoms = []
    for symbol, site, *height in rows:
        if not isinstance(symbol, str) or not re.fullmatch("[A-Z][a-z]?", symbol):
            raise InputError(f"{symbol!r} in {name} is no element's symbol; write it like Mo.")
        z = checks.number(height[0] if height else 0.0, f"the height of {symbol} in {name}")
        atoms.append(Atom(symbol, checks.choice(site, f"the site of {symbol} in {name}", SITES), z))
    if len({atom[1:] for atom in atoms}) < len(atoms):
        raise InputError(f"Two of {name} have the same site and height; give each its own place.")
    if len({atom.site for atom in atoms}) == 1:
        raise InputError(f"{name} are all on one site; a bonded layer needs two of A, B and H.")
    return tuple(atoms)


def moved(basis: Basis, thirds: int, sign: int = 1) -> Basis:
    """Turned by 180° if the sign is -1, and then shifted by thirds of a1 + a2."""
    names = {value % 3: site for site, value in SITES.items()}
    return tuple(x._replace(site=names[(sign * SITES[x.site] + thirds) % 3]) for x in basis)
