"""The units that papers print, as multiples of Å and eV/Å²."""

from __future__ import annotations

import re
import unicodedata

from .. import checks
from ..errors import InputError

_JOULE = 1 / 1.602176634e-19  # eV
_HARTREE = 27.211386245988  # eV

LENGTHS = {"angstrom": 1.0, "nm": 10.0, "pm": 0.01, "bohr": 0.529177210903}
_LARGER_LENGTHS = {"um": 1e4, "m": 1e10}
ENERGIES = {"eV": 1.0, "meV": 1e-3, "Ry": _HARTREE / 2, "Ha": _HARTREE}
#: The value of one eV in each unit of a phonon's energy ħω.
PHONON_UNITS = {"meV": 1e3, "cm-1": 8065.543937, "THz": 241.7989242}
_ENERGIES_WITH_SI = {**ENERGIES, "J": _JOULE, "mJ": 1e-3 * _JOULE}
_PER_AREA = {
    "eV/A^2": 1.0,
    "meV/A^2": 1e-3,
    "eV/nm^2": 1e-2,
    "meV/nm^2": 1e-5,
    "N/m": 1e-20 * _JOULE,
    "J/m^2": 1e-20 * _JOULE,
    "mJ/m^2": 1e-23 * _JOULE,
}
#: Patterns and their replacements, which reduce the spellings of a unit to one.
_SPELLINGS = (
    (r"\s+per\s+", "/"),
    (r"\{([^{}]*)\}", r"\1"),
    (r"[\s^*]", ""),
    (r"(å|a\u030a|angstrom|ångström|angstroem|ang)s?", "a"),
    (r"unit[_-]?cell|u\.?c\.?$", "cell"),
    (r"hartree", "ha"),
    (r"rydberg", "ry"),
)


#: Patterns and their replacements, which shorten words such as "nanometres" to symbols.
_LENGTH_WORDS = (
    ("met(?:er|re)s?$", "m"),
    ("^nano", "n"),
    ("^pico", "p"),
    ("^(?:microns?$)", "um"),
    ("^(?:micro|μ)", "u"),
)


def _canonical(unit: str) -> str:
    """Return one spelling for eV/Å², eV/A^2, ev per angstrom2 and their like."""
    key = unicodedata.normalize("NFKC", unit).casefold().strip()
    for pattern, replacement in _SPELLINGS:
        key = re.sub(pattern, replacement, key)
    return key


def _size_in(unit: str, table: dict[str, float]) -> float | None:
    """Return a unit's size from a table, however it is spelled, or None if it is not there."""
    spelling = _canonical(unit)
    for name, size in table.items():
        if _canonical(name) == spelling:
            return size
    return None


def _required_size(unit: object, name: str, table: dict[str, float]) -> float:
    """Return a unit's size from a table. Raise InputError if it is missing or unknown."""
    size = _size_in(unit, table) if isinstance(unit, str) else None
    if size is not None:
        return size
    if unit is None:
        problem = f"{name} is not given, and units are never guessed"
    else:
        problem = f"{name} = {unit!r} is unknown"
    raise InputError(f"{problem}. {checks.suggestion(str(unit or ''), table)}")


def phonon_unit(unit: object) -> str:
    """Return the key of PHONON_UNITS for a user's spelling, or raise InputError."""
    if _canonical(str(unit)).replace("−", "-") in ("1/cm", "cm-1"):
        return "cm-1"
    return checks.choice(unit, "unit", PHONON_UNITS)


def known_length(unit: str) -> float | None:
    """Return the size in Å of a microscope's unit of length, or None if it is no such unit."""
    for word, symbol in _LENGTH_WORDS:
        unit = re.sub(word, symbol, _canonical(unit))
    return _size_in(unit, LENGTHS | _LARGER_LENGTHS)


def length(unit: object, name: str) -> float:
    """Return the size in Å of a unit of length, or raise InputError."""
    return _required_size(unit, name, LENGTHS)


def energy_per_area(
    unit: object, name: str, cell_area: float, atoms_per_cell: int | None = None
) -> float:
    """Return a unit's size in eV/Å². Units per atom exist only if ``atoms_per_cell`` is given."""
    table = _PER_AREA | {f"{energy}/cell": size / cell_area for energy, size in ENERGIES.items()}
    if atoms_per_cell is not None:
        for energy, size in ENERGIES.items():
            table[f"{energy}/atom"] = size * atoms_per_cell / cell_area
    return _required_size(unit, name, table)


def is_per_atom(unit: object) -> bool:
    """Return whether a unit of energy needs the number of atoms in a cell."""
    return isinstance(unit, str) and _canonical(unit).endswith("/atom")


def is_unit(word: str) -> bool:
    """Return whether a word, up to any slash, is a unit of length or energy."""
    return _size_in(_canonical(word).split("/")[0], LENGTHS | _ENERGIES_WITH_SI) is not None


def contradicts(printed: str, stated: str) -> bool:
    """Return whether a unit printed in a column's title, such as meV, rules out the stated one."""
    parts = zip(_canonical(printed).split("/"), _canonical(stated).split("/"), strict=False)
    return is_unit(printed) and any(ours != theirs for ours, theirs in parts)
