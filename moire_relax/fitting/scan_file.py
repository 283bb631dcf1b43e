"""Find the shifts, energies and spacings of a stacking-energy scan among a table's columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..io import units
from ..io.table import OSZICAR_TITLES, Row, Table, number_in
from ..io.text import reading_text
from ..io.titles import ATOMIC_UNITS, FRACTIONS, is_unusable, parse_title, states_unit
from ..io.writing import FilePath
from . import scan_grid, scan_groups
from .scan_grid import GIVE_SHIFTS, GivenShifts
from .spacing import Scan

MAX_BYTES = 5_000_000

Column = str | int
Columns = Mapping[str, Column | Sequence[Column] | None]
Where = Mapping[Any, str | float]

_TITLES = {
    "energy": r"((d|δ|∆|delta)_?)?(e|e0|energy)|e_?(tot(al)?|rel)|toten|gsfe|v"
    r"|(total|stacking|binding|relative)_energy",
    "spacing": r"z|dz|d|h|((relaxed|interlayer|layer)_)?(z_)?(spacing|distance|separation|height)",
    "error": r"(e_|e0_|energy_)?(err|error|sigma|std|stderr|uncertainty)",
}
_PAIRS = ("x y", "bx by", "dx dy", "ux uy", "shift_x shift_y", "s1 s2", "u1 u2", "f1 f2")
_LINES = ("shift", "disregistry", "displacement", "s", "t", "u", "x", "y")
_PER_ATOM = re.compile(r"(?:/\s*|per[\s_-])atom", re.IGNORECASE)
ROLES = ("shift", *_TITLES)
_REMEDY = (
    "Name the columns, by title or by number from 1: --shift-columns, --energy-column and "
    "--spacing-column, or columns={'shift': ..., 'energy': ..., 'spacing': ...} in Python."
)


def read_scan(
    path: FilePath,
    dimensions: int,
    given: Columns,
    stated_units: Mapping[str, str | None],
    where: Where,
    shifts: Any = None,
) -> Scan:
    """Read the columns that ``given`` names, and find the others by their titles.

    A unit in a title must agree with the one stated for that column's role. ``where`` chooses
    rows, and ``shifts`` serves a table that has none.
    """
    chosen = {checks.choice(role, "columns", (*ROLES, "ignore")): v for role, v in given.items()}
    apart = None if shifts is None else GivenShifts.checked(shifts, dimensions)
    with reading_text(path, MAX_BYTES) as text:
        table = Table(text.content, str(path))
        header = _header(table, chosen)
        titled = header and any(_is_energy(title) for title in header.cells)
        if not (titled or where or any(chosen.values())):
            if apart is not None:
                return _bare_energies(table, header, apart, stated_units)
            if dimensions == 2 and scan_grid.has_axes(table):
                return _matrix(table)
        if header is None and not {"shift", "energy"} <= chosen.keys():
            _refuse_misfit_header(table)
        table.align(header)
        return _columns(table, header, dimensions, chosen, stated_units, where, apart)


def _bare_energies(
    table: Table, header: Row | None, shifts: GivenShifts, stated: Mapping[str, str | None]
) -> Scan:
    table.align(header)
    if header is not None:
        for index in range(len(header.cells)):
            _check_unit(table, header, index, "energy", stated)
    values, energies = scan_grid.bare_matrix(table, shifts)
    order = ", the second running fastest" if shifts.grid else ""
    return Scan(values, energies, None, None, f"shift: as given{order}; energy: every cell")


def _matrix(table: Table) -> Scan:
    """The rows have the first coordinate, unless the corner reads like y\\x."""
    shifts, energies, corner = scan_grid.matrix_with_axes(table)
    axes = "first column, first row"
    if " ".join(_parts(name)[0] for name in re.split(r"[\\/]", corner)[::-1]) in _PAIRS:
        shifts, axes = shifts[:, ::-1], "first row, first column"
    return Scan(shifts, energies, None, None, f"shift: {axes}; energy: the matrix")


def _columns(
    table: Table,
    header: Row | None,
    dimensions: int,
    chosen: Columns,
    stated_units: Mapping[str, str | None],
    where: Where,
    apart: GivenShifts | None,
) -> Scan:
    titles = [*(header.cells if header else ()), *[""] * table.width][: table.width]
    labels = [title or f"column {i + 1}" for i, title in enumerate(titles)]
    named = {role: _given(table, header, role, value) for role, value in chosen.items()}
    filters = {_given(table, header, "where", key)[0]: value for key, value in where.items()}
    ignored = named.get("ignore", [])
    named["ignore"] = [*ignored, *filters]  # constant, so it has no other role
    found = _roles(table, header, dimensions, named, apart is not None)
    used = [index for indices in found.values() for index in indices]
    if header is not None:
        for role, indices in found.items():
            for index in indices:
                _check_unit(table, header, index, role, stated_units)
    total = len(table.rows)
    for index, value in filters.items():
        scan_groups.keep_rows(table, index, labels[index], value)
    values = {role: [table.column(index) for index in found.get(role, ())] for role in ROLES}
    table.check_decimal_marks(used)
    shifts = np.column_stack(values["shift"]) if apart is None else apart.for_rows(table)
    spacings, errors = (next(iter(values[role]), None) for role in ("spacing", "error"))
    unused = {
        index: title
        for index, title in enumerate(titles)
        if index not in (*used, *named["ignore"]) and not _is_outcome(table, title)
    }
    scan_groups.refuse_mixed(table, unused, ignored, shifts, spacings)
    words = [f"{r}: {', '.join(labels[i] for i in found[r])}" for r in ROLES if found.get(r)]
    if apart is not None:
        words.insert(0, "shift: as given")
    if filters:
        tests = " and ".join(f"{labels[index]} = {value}" for index, value in filters.items())
        words.append(f"{len(table.rows)} of {total} rows, where {tests}")
    return Scan(shifts, values["energy"][0], spacings, errors, "; ".join(words))


def _roles(
    table: Table, header: Row | None, dimensions: int, named: dict[str, list[int]], apart: bool
) -> dict[str, list[int]]:
    """The indices of the columns for each role. ``apart`` says that the shifts are not here."""
    count, found = 0 if apart else dimensions, named
    if table.is_oszicar:
        taken = {index for indices in named.values() for index in indices}
        before = [i for i in range(table.width - len(OSZICAR_TITLES)) if i not in taken]
        before = [i for i in before if any(number_in(r.cells[i]) is not None for r in table.rows)]
        found = {"shift": [] if apart else before, "energy": [table.width - 1]} | named
    elif header is not None:
        found = _by_title(table, header, dimensions, named)
    elif "energy" not in named or not (apart or "shift" in named):
        found = _by_position(table, count, named["ignore"]) | named
    found = {role: found.get(role, []) for role in ROLES}
    if apart and found["shift"]:
        raise InputError(
            f"{table.origin} has shifts of its own, in column {found['shift'][0] + 1}. Leave out "
            "shifts (--shifts), or set that column aside with --shift-columns none."
        )
    used = [index for indices in found.values() for index in indices]
    counts = {"shift": (count,), "energy": (1,), "spacing": (0, 1), "error": (0, 1)}
    if len(set(used)) < len(used) or any(len(found[r]) not in counts[r] for r in ROLES):
        titles = f"line {header.line}: among {', '.join(header.cells)}" if header else "no header"
        raise InputError(
            f"{table.origin}, {titles}: cannot tell which {dimensions} column(s) hold the shift, "
            f"and which one the energy. Check the kind of coordinates (--coordinates). {_REMEDY}"
            f"{'' if apart or found['shift'] else ' ' + GIVE_SHIFTS}"
        )
    return found


def _is_energy(title: str) -> bool:
    return bool(re.fullmatch(_TITLES["energy"], _parts(title)[0]))


def _is_outcome(table: Table, title: str) -> bool:
    """Whether a column holds a result, such as another energy, in which true repeats differ."""
    is_error = bool(re.fullmatch(_TITLES["error"], _parts(title)[0]))
    return is_error or _is_energy(title) or (table.is_oszicar and title == "F")


def _parts(title: str) -> tuple[str, str]:
    """Return a title's name in one spelling, and its unit. "x position" is spelled "x"."""
    parsed = parse_title(title)
    name = re.sub(r"[\s_-]+", "_", parsed.name.casefold())
    return re.sub(r"^([xy])_(position|coordinate)$", r"\1", name), parsed.unit


def _header(table: Table, given: Columns) -> Row | None:
    """The nearest line above the data that has the energy's title, or else just the nearest."""
    wanted = given.get("energy")
    for row in table.headers:
        names = [_parts(cell)[0] for cell in row.cells]
        if isinstance(wanted, str) and _parts(wanted)[0] in names:
            return row
        if any(map(_is_energy, row.cells)):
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
                f"{table.origin} has {len(matches)} columns titled {column!r}, for {role!r}. "
                f"{remedy} A column's number, from 1, serves too."
            )
        indices += matches
    return indices


def _refuse_misfit_header(table: Table) -> None:
    """A header with too many or too few titles means a lost column, and not a file without one."""
    shift_titles = {*_LINES, *" ".join(_PAIRS).split()}
    for line, cells in table.captions:
        names = {_parts(cell)[0] for cell in cells}
        if names & shift_titles and any(map(_is_energy, cells)):
            raise InputError(
                f"{table.origin}, line {line}: this header has {len(cells)} titles, but the rows "
                f"have {table.width} values. Look for a lost column, or for decimal commas "
                "between commas, and give each column one title."
            )


def _by_position(table: Table, dimensions: int, ignored: list[int]) -> dict[str, list[int]]:
    """Without a header, only the shift followed by the energy is beyond doubt."""
    filled = [index for index in table.filled() if index not in ignored]
    if len(filled) != dimensions + 1:
        remedy = GIVE_SHIFTS if len(filled) == 1 else f"{_REMEDY} {GIVE_SHIFTS}"
        raise InputError(
            f"{table.origin}, line {table.rows[0].line}: {len(filled)} column(s) of data, and no "
            f"header above with as many titles, so their meaning is not known. {remedy}"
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
        # This title often heads labels such as AB, beside a column of shifts.
        found["shift"] = found["shift"] or [i for i, name in names.items() if name == "registry"]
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


def _check_unit(
    table: Table, header: Row, index: int, role: str, stated_units: Mapping[str, str | None]
) -> None:
    """Refuse a column whose title states another unit than it is to be read in."""
    title = header.cells[index]
    printed = _parts(title)[1]
    stated = stated_units[role]
    is_energy = role in ("energy", "error")
    place = f"{table.origin}, line {header.line}: the column {title!r}"
    reading = f"is to be read as {stated or 'a fraction'}"
    flag = "--energy-unit" if is_energy else "--length-unit"
    if role == "shift" and (stated is None or FRACTIONS.fullmatch(printed)):
        flag = "--coordinates"
    agree = f"Make the two agree, with {flag} or in the title."
    if is_energy and _PER_ATOM.search(title) and not units.is_per_atom(stated):
        raise InputError(f"{place} is per atom, but {reading}. {agree}")
    if not printed or _agrees(printed, stated):
        return
    if not states_unit(printed):
        warn_accuracy(
            f"{place} {reading}, since {printed!r} is no known unit. If it is a remark, take it "
            "out of the brackets; if it is a unit, convert the column."
        )
    elif is_unusable(printed) and not FRACTIONS.fullmatch(printed):
        raise InputError(
            f"{place} is in {printed!r}, which is no unit that can be converted, but {reading}. "
            "Convert the numbers, unless they are so already, and put that unit in the title."
        )
    else:
        raise InputError(f"{place} is in {printed}, but {reading}. {agree}")


def _agrees(printed: str, stated: str | None) -> bool:
    """Return whether a title's unit is the stated one, where None stands for a fraction."""
    if stated is None:
        return bool(FRACTIONS.fullmatch(printed))
    if ATOMIC_UNITS.fullmatch(printed):
        return not (units.contradicts("bohr", stated) and units.contradicts("Ha", stated))
    return (
        units.is_unit(printed)
        and not is_unusable(printed)
        and not units.contradicts(printed, stated)
    )
