"""Find the shifts, energies and spacings of a stacking-energy scan among a table's columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import checks
from ..checks import Floats
from ..errors import InputError
from . import units
from .atomic import FilePath
from .table import Row, Table

Column = str | int
Columns = Mapping[str, Column | Sequence[Column] | None]

_TITLES = {
    "energy": r"e|e0|e_?tot(al)?|toten|de|gsfe|v|((total|stacking|binding|relative)_)?energy",
    "spacing": r"z|dz|d|h|((relaxed|interlayer|layer)_)?(z_)?(spacing|distance|separation|height)",
    "error": r"(e_|e0_|energy_)?(err|error|sigma|std|stderr|uncertainty)",
}
_PAIRS = ("x y", "bx by", "dx dy", "ux uy", "shift_x shift_y", "s1 s2", "u1 u2", "f1 f2")
_LINES = ("shift", "disregistry", "displacement", "s", "t", "u", "x", "y")
ROLES = ("shift", *_TITLES)
_REMEDY = (
    "Name the columns, by title or by number from 1: --shift-columns, --energy-column and "
    "--spacing-column, or columns={'shift': ..., 'energy': ..., 'spacing': ...} in Python."
)


class ScanColumns(NamedTuple):
    """A scan's numbers, in the file's own units."""

    shifts: Floats
    energies: Floats
    spacings: Floats | None
    errors: Floats | None
    #: Which column was taken for what, in words.
    description: str


def read_scan(
    path: FilePath, dimensions: int, given: Columns, stated_units: Mapping[str, str | None]
) -> ScanColumns:
    """Read the columns that ``given`` names, and find the others by their titles.

    A unit in a title must agree with the one stated for that column's role.
    """
    table = Table(path)
    chosen = {checks.choice(role, "columns", ROLES): value for role, value in given.items()}
    header = _header(table, chosen)
    found = {role: _given(table, header, role, value) for role, value in chosen.items()}
    if header is not None:
        found = _by_title(table, header, dimensions, found)
    elif not {"shift", "energy"} <= found.keys():
        _refuse_misfit_header(table)
        found = _by_position(table, dimensions) | found
    used = [index for indices in found.values() for index in indices]
    counts = {"shift": (dimensions,), "energy": (1,), "spacing": (0, 1), "error": (0, 1)}
    if len(set(used)) < len(used) or any(len(found.get(r, ())) not in counts[r] for r in ROLES):
        titles = f"line {header.line}: among {', '.join(header.cells)}" if header else "no header"
        raise InputError(
            f"{table.origin}, {titles}: cannot tell which {dimensions} column(s) hold the shift, "
            f"and which one the energy. Check the kind of coordinates (--coordinates). {_REMEDY}"
        )
    if header is not None:
        for role, indices in found.items():
            for index in indices:
                _check_unit(table, header, index, stated_units[role])
    values = {role: [table.column(index) for index in found.get(role, ())] for role in ROLES}
    table.check_decimal_marks(used)
    labels = header.cells if header else [f"column {i + 1}" for i in range(table.width)]
    return ScanColumns(
        np.column_stack(values["shift"]),
        values["energy"][0],
        next(iter(values["spacing"]), None),
        next(iter(values["error"]), None),
        "; ".join(f"{r}: {', '.join(labels[i] for i in found[r])}" for r in ROLES if found.get(r)),
    )


def _parts(title: str) -> tuple[str, str]:
    """A title's name in one spelling, and its unit: from "Energy (eV)", "energy_eV" or "x/Å"."""
    if match := re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", title):
        name, unit = match.groups()
    else:
        splits = ((title[: m.start()], title[m.end() :]) for m in re.finditer(r"[\s_/]+", title))
        plain = ((name, re.sub(r"_(per_)?", "/", unit)) for name, unit in splits)
        name, unit = next((pair for pair in plain if units.is_unit(pair[1])), (title, ""))
    return re.sub(r"[\s_-]+", "_", name.strip("# ").casefold()), unit


def _header(table: Table, given: Columns) -> Row | None:
    """The nearest line above the data that has the energy's title, or else just the nearest."""
    wanted = given.get("energy")
    for row in table.headers:
        names = [_parts(cell)[0] for cell in row.cells]
        if isinstance(wanted, str) and _parts(wanted)[0] in names:
            return row
        if any(re.fullmatch(_TITLES["energy"], name) for name in names):
            return row
    return next(iter(table.headers), None)


def _given(
    table: Table, header: Row | None, role: str, value: Column | Sequence[Column] | None
) -> list[int]:
    """The indices of the columns that the user names. None means that there is no such column."""
    if value is None:
        return []
    indices = []
    for column in value if isinstance(value, list | tuple) else [value]:
        if not isinstance(column, str):
            indices.append(checks.whole(column, f"the {role} column", 1, table.width) - 1)
            continue
        titles = header.cells if header else []
        matches = [i for i, title in enumerate(titles) if title == column] or [
            i for i, title in enumerate(titles) if _parts(title)[0] == _parts(column)[0]
        ]
        if len(matches) != 1:
            remedy = checks.suggestion(column, titles) if header else "It has no header."
            raise InputError(
                f"{table.origin} has {len(matches)} columns titled {column!r}, for the {role}. "
                f"{remedy} A column's number, from 1, serves too."
            )
        indices += matches
    return indices


def _refuse_misfit_header(table: Table) -> None:
    """A header with too many or too few titles means a lost column, and not a file without one."""
    shift_titles = {*_LINES, *" ".join(_PAIRS).split()}
    for line, cells in table.captions:
        names = {_parts(cell)[0] for cell in cells}
        if names & shift_titles and any(re.fullmatch(_TITLES["energy"], name) for name in names):
            raise InputError(
                f"{table.origin}, line {line}: this header has {len(cells)} titles, but the rows "
                f"have {table.width} values. Look for a lost column, or for decimal commas "
                "between commas, and give each column one title."
            )


def _by_position(table: Table, dimensions: int) -> dict[str, list[int]]:
    """Without a header, only the shift followed by the energy is beyond doubt."""
    filled = [i for i in range(table.width) if any(row.cells[i] for row in table.rows)]
    if len(filled) != dimensions + 1:
        raise InputError(
            f"{table.origin}, line {table.rows[0].line}: {len(filled)} columns of data, and no "
            f"header above with as many titles, so their meaning is not known. {_REMEDY}"
        )
    return {"shift": filled[:-1], "energy": filled[-1:]}


def _by_title(
    table: Table, header: Row, dimensions: int, given: dict[str, list[int]]
) -> dict[str, list[int]]:
    taken = {index for indices in given.values() for index in indices}
    names = {i: _parts(title)[0] for i, title in enumerate(header.cells) if i not in taken}
    found = {
        role: [i for i, name in names.items() if re.fullmatch(pattern, name)]
        for role, pattern in _TITLES.items()
    }
    if dimensions == 1:
        found["shift"] = [i for i, name in names.items() if name in _LINES]
    else:
        words = [
            word for pair in _PAIRS if {*pair.split()} <= {*names.values()} for word in pair.split()
        ]
        found["shift"] = [i for word in words for i, name in names.items() if name == word]
    for role in ("spacing", "error"):
        if len(found[role]) > 1 and role not in given:
            raise InputError(
                f"{table.origin}, line {header.line}: more than one column could be the {role}. "
                f"Choose with --{role}-column, or columns={{'{role}': ...}} in Python."
            )
    return found | given


def _check_unit(table: Table, header: Row, index: int, stated: str | None) -> None:
    printed = _parts(header.cells[index])[1]
    if units.is_unit(printed) and (stated is None or units.contradicts(printed, stated)):
        raise InputError(
            f"{table.origin}, line {header.line}: the column {header.cells[index]!r} is in "
            f"{printed}, but is to be read as {stated or 'a fraction'}. Make the two agree."
        )
