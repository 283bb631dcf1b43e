"""The atoms of one layer's unit cell."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from .. import checks
from ..errors import InputError

#: The three sites of threefold symmetry, in thirds of a1 + a2. H is a honeycomb's hollow.
SITES = {"A": -1, "B": 1, "H": 0}
#: The limit on a cell's atoms. It leaves room beyond a dichalcogenide's three.
_MAX_ATOMS = 12


class Atom(NamedTuple):
    """An element on a site, at a height in Å above the layer's own plane."""

    symbol: str
    site: str
    z: float = 0.0


Basis = tuple[Atom, ...]
GRAPHENE: Basis = (Atom("C", "B"), Atom("C", "A"))


def _is_atom_row(row: object) -> bool:
    """Return whether a value has the form (symbol, site) or (symbol, site, height)."""
    return isinstance(row, list | tuple) and len(row) in (2, 3)


def valid_basis(value: Any, name: str) -> Basis:
    """Return the atoms of rows of a symbol, a site and an optional height, or raise InputError."""
    is_short_list = isinstance(value, list | tuple) and len(value) <= _MAX_ATOMS
    if not is_short_list or not all(map(_is_atom_row, value)):
        raise InputError(
            f"{name} = {value!r} is no list of up to {_MAX_ATOMS} atoms; give each its symbol, "
            'site and height, like [["Mo", "A", 0], ["S", "B", 1.56], ["S", "B", -1.56]].'
        )
    atoms = []
    for symbol, site, *height in value:
        if not isinstance(symbol, str) or not re.fullmatch("[A-Z][a-z]?", symbol):
            raise InputError(f"{symbol!r} in {name} is no element's symbol; write it like Mo.")
        z = checks.number(height[0] if height else 0.0, f"the height of {symbol} in {name}")
        known_site = checks.choice(site, f"the site of {symbol} in {name}", SITES)
        atoms.append(Atom(symbol, known_site, z))
    if len({(atom.site, atom.z) for atom in atoms}) < len(atoms):
        raise InputError(f"Two of {name} have the same site and height; give each its own place.")
    if len({atom.site for atom in atoms}) == 1:
        raise InputError(f"{name} are all on one site; a bonded layer needs two of A, B and H.")
    return tuple(atoms)


def moved(basis: Basis, thirds: int, sign: int = 1) -> Basis:
    """Return the atoms turned by 180° if ``sign`` is -1, and then shifted by thirds of a1 + a2."""
    site_at = {position % 3: site for site, position in SITES.items()}
    atoms = []
    for atom in basis:
        position = (sign * SITES[atom.site] + thirds) % 3
        atoms.append(atom._replace(site=site_at[position]))
    return tuple(atoms)
