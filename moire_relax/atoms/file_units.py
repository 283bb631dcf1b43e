"""The units that a structure file states, as multiples of Å and of the atomic mass unit."""

from __future__ import annotations

import re
import struct
from collections.abc import Mapping
from typing import NamedTuple

from ..errors import warn_accuracy
from ..io.units import LENGTHS, is_unit, known_length
from .listing import Listing, Malformed, quotable

_GRAM = 6.02214076e23  # u


class Units(NamedTuple):
    """A file's name for its units, with its unit of length in Å and its unit of mass in u."""

    name: str
    length: float = 1.0
    mass: float = 1.0


_ANGSTROM = Units("angstrom")
#: The styles of LAMMPS's command ``units``.
_STYLES = {
    "metal": Units("metal"),
    "real": Units("real"),
    "lj": Units("lj"),
    "electron": Units("electron", LENGTHS["bohr"]),
    "si": Units("si", 1e10, 1e3 * _GRAM),
    "cgs": Units("cgs", 1e8, _GRAM),
    "micro": Units("micro", 1e4, 1e-12 * _GRAM),
    "nano": Units("nano", 10.0, 1e-18 * _GRAM),
}
_ATOMIC_UNITS = ("au", "a.u.", "a.u", "a0", "atomic", "atomic_unit", "atomic_units", "bohrs")
#: The keys by which the second line of XYZ states its unit of length.
_UNIT_KEY = re.compile(r"(?:(?:length|distance|pos|positions?)[_-]?)?units?", re.I)
_UNITS_IN_TITLE = re.compile(r"\bunits?(?:\s*[=:]\s*|\s+(?:in\s+)?)([\w.]+)", re.I)


def units_named(word: str) -> Units:
    """Return a style of LAMMPS or a unit of length by its name, or raise Malformed."""
    units = _known_units(word)
    if units is None:
        raise Malformed(
            f"it states the unknown units {quotable(word, 'of another program')}. State one of "
            f"{', '.join(LENGTHS)}, or a style of LAMMPS"
        )
    return units


def units_in_title(title: str) -> Units:
    """Return the units in the first line of LAMMPS data, which is free text, or else Å."""
    for word in _UNITS_IN_TITLE.findall(title):
        units = units_named(word) if "via write_data" in title else _known_units(word)
        if units is not None:
            return units
    return _ANGSTROM


def units_in_keys(info: Mapping[str, object]) -> Units:
    """Return the units that the keys of extended XYZ state, or else Å.

    A key may list several units, of which those of energy and force say nothing of the positions.
    """
    for key, value in info.items():
        if not _UNIT_KEY.fullmatch(key):
            continue
        words = re.findall(r"[^\s,;]+", str(value))
        for word in words:
            units = _known_units(word)
            if units is not None:
                return units
        if words and not any(map(is_unit, words)):
            return units_named(words[0])
    return _ANGSTROM


def units_in_binary_dump(header: bytes) -> Units:
    """Return the style that a binary dump's first bytes name after its length, or else Å."""
    for name, units in _STYLES.items():
        if struct.pack("<i", len(name)) + name.encode() in header:
            return units
    return _ANGSTROM


def in_angstrom(listing: Listing, units: Units) -> Listing:
    """Return a listing with its lengths converted from these units, and a note that says so."""
    if units.name == "lj":  # LAMMPS's default, which a script that only converts a file leaves on.
        warn_accuracy(
            "The file states LAMMPS's units lj, whose lengths have no size, and they are taken for "
            "Å. If they are Å, state the units metal. If not, convert them first."
        )
    if units.length == 1:
        return listing
    note = f"it states the units {units.name}, so its lengths are multiplied by {units.length:g} Å"
    return listing._replace(
        positions=listing.positions * units.length,
        cell=listing.cell * units.length,
        notes=(*listing.notes, note),
    )


def _known_units(word: str) -> Units | None:
    """Return a style of LAMMPS or a unit of length by its name, or None if it is neither."""
    name = word.lower()
    if name in _STYLES:
        return _STYLES[name]
    length = LENGTHS["bohr"] if name in _ATOMIC_UNITS else known_length(name)
    return None if length is None else Units(word, length)
