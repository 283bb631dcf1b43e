"""The units that papers print, as multiples of Å and eV/Å²."""

from __future__ import annotations

import re
import unicodedata

from .. import checks
from ..errors import InputError

_JOULE = 1 / 1.602176634e-19  # eV
_HARTREE = 27.211386245988  # eV

LENGTHS = {"angstrom": 1.0, "nm": 10.0, "pm": 0.01, "bohr": 0.529177210903}
_LARGER = {"um": 1e4, "m": 1e10}
ENERGIES = {"eV": 1.0, "meV": 1e-3, "Ry": _HARTREE / 2, "Ha": _HARTREE}
#: ħω of one eV.
PHONON_UNITS = {"meV": 1e3, "cm-1": 8065.543937, "THz": 241.7989242}
_ENERGIES_TOO = {**ENERGIES, "J": _JOULE, "mJ": 1e-3 * _JOULE}
_PER_AREA = {
    "eV/A^2": 1.0,
    "meV/A^2": 1e-3,
    "eV/nm^2": 1e-2,
    "meV/nm^2": 1e-5,
    "N/m": 1e-20 * _JOULE,
    "J/m^2": 1e-20 * _JOULE,
    "mJ/m^2": 1e-23 * _JOULE,
}
_SPELLINGS = (
    (r"\s+per\s+", "/"),
    (r"\{([^{}]*)\}", r"\1"),
    (r"[\s^*]", ""),
    (r"(å|a\u030a|angstrom|ångström|angstroem|ang)s?", "a"),
    (r"unit[_-]?cell|u\.?c\.?$", "cell"),
    (r"hartree", "ha"),
    (r"rydberg", "ry"),
)


def _key(unit: str) -> str:
    """One spelling for eV/Å², eV/A^2, ev per angstrom2 and their like."""
    key = unicodedata.normalize("NFKC", unit).casefold().strip()
    for pattern, replacement in _SPELLINGS:
        key = re.sub(pattern, replacement, key)
    return key


def _find(unit: str, table: dict[str, float]) -> float | None:
    return next((size for name, size in table.items() if _key(name) == _key(unit)), None)


def _look_up(unit: object, name: str, table: dict[str, float]) -> float:
    size = _find(unit, table) if isinstance(unit, str) else None
    if size is None:
        problem = "is not given, and units are never guessed" if unit is None else "is unknown"
        given = "" if unit is None else f" = {unit!r}"
        raise InputError(f"{name}{given} {problem}. {checks.suggestion(str(unit or ''), table)}")
    return size


def phonon_unit(unit: object) -> str:
    """The key of PHONON_UNITS for a user's spelling."""
    plain = re.sub(r"^1/cm$", "cm-1", _key(str(unit)).replace("−", "-"))
    return checks.choice(plain if plain == "cm-1" else unit, "unit", PHONON_UNITS)


def known_length(unit: str) -> float | None:
    """A microscope's unit in Å, however it is spelled, if it is one."""
    for word, short in (
        ("met(?:er|re)s?$", "m"),
        ("^nano", "n"),
        ("^pico", "p"),
        ("^(?:microns?$)", "um"),
        ("^(?:micro|μ)", "u"),
    ):
        unit = re.sub(word, short, _key(unit))
    return _find(unit, LENGTHS | _LARGER)


def length(unit: object, name: str) -> float:
    """The unit in Å."""
    return _look_up(unit, name, LENGTHS)


def energy_per_area(
    unit: object, name: str, cell_area: float, atoms_per_cell: int | None = None
) -> float:
    """The unit in eV/Å². Units per atom exist only where ``atoms_per_cell`` is known."""
    table = _PER_AREA | {f"{energy}/cell": size / cell_area for energy, size in ENERGIES.items()}
    if atoms_per_cell is not None:
        table |= {f"{e}/atom": size * atoms_per_cell / cell_area for e, size in ENERGIES.items()}
    return _look_up(unit, name, table)


def is_per_atom(unit: object) -> bool:
    """Whether an energy unit needs the number of atoms in a cell."""
    return isinstance(unit, str) and _key(unit).endswith("/atom")


def is_unit(word: str) -> bool:
    """Whether a word starts with a unit of length or energy."""
    return _find(_key(word).split("/")[0], LENGTHS | _ENERGIES_TOO) is not None


def contradicts(printed: str, stated: str) -> bool:
    """Whether a unit printed in a column's title, such as meV, rules out the stated one."""
    parts = zip(_key(printed).split("/"), _key(stated).split("/"), strict=False)
    return is_unit(printed) and any(ours != theirs for ours, theirs in parts)
