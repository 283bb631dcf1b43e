"""Find the shifts, energies and spacings of a stacking-energy scan among a table's columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..io import units
from ..io.table import OSZICAR_TITLES, Row, Table, number_in
from ..io.text import Text, reading_text
from ..io.titles import ATOMIC_UNITS, FRACTIONS, is_unusable, parse_title, states_unit
from ..io.writing import FilePath
from . import scan_grid, scan_groups
from .scan_array import array_as_text, is_array_file
from .scan_grid import GIVE_SHIFTS, GivenShifts
from .spacing import Scan

#: The largest table that is read. Even a fine scan has only some thousands of rows.
MAX_BYTES = 5_000_000

Column = str | int
Columns = Mapping[str, Column | Sequence[Column] | None]
Where = Mapping[Any, str | float]

#: The titles by which each role is recognised, as patterns of ``_name_and_unit``'s spelling.
_TITLES = {
    "energy": r"((d|δ|∆|delta)_?)?(e|e0|energy)|e_?(tot(al)?|rel)|toten|gsfe|v"
    r"|(total|stacking|binding|relative)_energy",
    "spacing": r"z|dz|d|h|((relaxed|interlayer|layer)_)?(z_)?(spacing|distance|separation|height)",
    "error": r"(e_|e0_|energy_)?(err|error|sigma|std|stderr|uncertainty)",
}
#: The titles of a shift's two columns.
_SHIFT_PAIRS = ("x y", "bx by", "dx dy", "ux uy", "shift_x shift_y", "s1 s2", "u1 u2", "f1 f2")
#: The titles of a shift along a line.
_LINE_TITLES = ("shift", "disregistry", "displacement", "s", "t", "u", "x", "y")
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
    chosen = {
        checks.choice(role, "columns", (*ROLES, "ignore")): columns
        for role, columns in given.items()
    }
    given_shifts = None if shifts is None else GivenShifts.checked(shifts, dimensions)
    with _reading_table(path) as text:
        table = Table(text.content, str(path))
        header = _find_header(table, chosen)
        has_energy_title = header and any(_is_energy(title) for title in header.cells)
        if not (has_energy_title or where or any(chosen.values())):
            if given_shifts is not None:
                return _bare_energies(table, header, given_shifts, stated_units)
            if dimensions == 2 and scan_grid.has_axes(table):
                return _read_matrix(table)
        if header is None and not {"shift", "energy"} <= chosen.keys():
            _refuse_misfit_header(table)
        table.align(header)
        return _read_columns(table, header, dimensions, chosen, stated_units, where, given_shifts)


def _reading_table(path: FilePath) -> AbstractContextManager[Text]:
    """Return the context that yields the text of a table, or of the array in a .npy file."""
    if is_array_file(path):
        return nullcontext(Text(array_as_text(path, MAX_BYTES), assumed_code_page=False))
    return reading_text(path, MAX_BYTES)


def _bare_energies(
    table: Table, header: Row | None, shifts: GivenShifts, stated: Mapping[str, str | None]
) -> Scan:
    """Return the scan of a table whose every cell is an energy, with the shifts given apart."""
    table.align(header)
    if header is not None:
        for index in range(len(header.cells)):
            _check_unit(table, header, index, "energy", stated)
    values, energies = scan_grid.bare_matrix(table, shifts)
    order = ", the second running fastest" if shifts.grid else ""
    return Scan(values, energies, None, None, f"shift: as given{order}; energy: every cell")


def _read_matrix(table: Table) -> Scan:
    """Return the scan of a matrix of energies whose first row and column are its axes.

    The rows have the first coordinate, unless the corner names them the other way, as y/x does.
    """
    shifts, energies, corner = scan_grid.matrix_with_axes(table)
    corner_names = [_name_and_unit(name)[0] for name in re.split(r"[\\/]", corner)]
    axes = "first column, first row"
    if " ".join(reversed(corner_names)) in _SHIFT_PAIRS:
        shifts = shifts[:, ::-1]
        axes = "first row, first column"
    return Scan(shifts, energies, None, None, f"shift: {axes}; energy: the matrix")


def _read_columns(
    table: Table,
    header: Row | None,
    dimensions: int,
    chosen: Columns,
    stated_units: Mapping[str, str | None],
    where: Where,
    given_shifts: GivenShifts | None,
) -> Scan:
    """Return the scan of a table that has one point in each row."""
    titles = list(header.cells[: table.width]) if header else []
    titles += [""] * (table.width - len(titles))
    labels = [title or f"column {i + 1}" for i, title in enumerate(titles)]

    # Decide which column is what.
    named = {role: _named_columns(table, header, role, value) for role, value in chosen.items()}
    filters = {
        _named_columns(table, header, "where", key)[0]: value for key, value in where.items()
    }
    ignored = named.get("ignore", [])
    named["ignore"] = [*ignored, *filters]  # a filter's column is constant, and has no other role
    roles = _roles(table, header, dimensions, named, given_shifts is not None)
    used = [index for indices in roles.values() for index in indices]
    if header is not None:
        for role, indices in roles.items():
            for index in indices:
                _check_unit(table, header, index, role, stated_units)

    # Read the rows that pass the filters.
    total_rows = len(table.rows)
    for index, value in filters.items():
        scan_groups.keep_rows(table, index, labels[index], value)
    values = {}
    for role in ROLES:
        values[role] = [table.column(index) for index in roles[role]]
    table.check_decimal_marks(used)
    if given_shifts is None:
        shifts = np.column_stack(values["shift"])
    else:
        shifts = given_shifts.for_rows(table)
    spacings = values["spacing"][0] if values["spacing"] else None
    errors = values["error"][0] if values["error"] else None
    unused = {
        index: title
        for index, title in enumerate(titles)
        if index not in (*used, *named["ignore"]) and not _is_outcome(table, title)
    }
    scan_groups.refuse_mixed(table, unused, ignored, shifts, spacings)

    # Say what was taken for what.
    words = [] if given_shifts is None else ["shift: as given"]
    for role, indices in roles.items():
        if indices:
            words.append(f"{role}: {', '.join(labels[index] for index in indices)}")
    if filters:
        tests = " and ".join(f"{labels[index]} = {value}" for index, value in filters.items())
        words.append(f"{len(table.rows)} of {total_rows} rows, where {tests}")
    return Scan(shifts, values["energy"][0], spacings, errors, "; ".join(words))


def _roles(
    table: Table,
    header: Row | None,
    dimensions: int,
    named: dict[str, list[int]],
    shifts_apart: bool,
) -> dict[str, list[int]]:
    """Return the indices of the columns for each of ``ROLES``, or raise InputError if in doubt.

    ``named`` has those that the user chose. ``shifts_apart`` says that the table holds no shifts.
    """
    shift_columns = 0 if shifts_apart else dimensions
    roles = named
    if table.is_oszicar:
        taken = {index for indices in named.values() for index in indices}
        leading = [i for i in range(table.width - len(OSZICAR_TITLES)) if i not in taken]
        leading = [i for i in leading if any(number_in(r.cells[i]) is not None for r in table.rows)]
        roles = {"shift": [] if shifts_apart else leading, "energy": [table.width - 1]} | named
    elif header is not None:
        roles = _by_title(table, header, dimensions, named)
    elif "energy" not in named or not (shifts_apart or "shift" in named):
        roles = _by_position(table, shift_columns, named["ignore"]) | named
    roles = {role: roles.get(role, []) for role in ROLES}
    if shifts_apart and roles["shift"]:
        raise InputError(
            f"{table.origin} has shifts of its own, in column {roles['shift'][0] + 1}. Leave out "
            "shifts (--shifts), or set that column aside with --shift-columns none."
        )
    used = [index for indices in roles.values() for index in indices]
    allowed_counts = {"shift": (shift_columns,), "energy": (1,), "spacing": (0, 1), "error": (0, 1)}
    if len(set(used)) < len(used) or any(len(roles[r]) not in allowed_counts[r] for r in ROLES):
        titles = f"line {header.line}: among {', '.join(header.cells)}" if header else "no header"
        raise InputError(
            f"{table.origin}, {titles}: cannot tell which {dimensions} column(s) hold the shift, "
            f"and which one the energy. Check the kind of coordinates (--coordinates). {_REMEDY}"
            f"{'' if shifts_apart or roles['shift'] else ' ' + GIVE_SHIFTS}"
        )
    return roles


def _is_energy(title: str) -> bool:
    """Return whether a title is one of those that head an energy."""
    return bool(re.fullmatch(_TITLES["energy"], _name_and_unit(title)[0]))


def _is_outcome(table: Table, title: str) -> bool:
    """Return whether a column holds a result, such as an energy, in which true repeats differ."""
    is_error = bool(re.fullmatch(_TITLES["error"], _name_and_unit(title)[0]))
    return is_error or _is_energy(title) or (table.is_oszicar and title == "F")


def _name_and_unit(title: str) -> tuple[str, str]:
    """Return a title's name in one spelling, and its unit. "x position" is spelled "x"."""
    parsed = parse_title(title)
    name = re.sub(r"[\s_-]+", "_", parsed.name.casefold())
    return re.sub(r"^([xy])_(position|coordinate)$", r"\1", name), parsed.unit


def _find_header(table: Table, given: Columns) -> Row | None:
    """Return the nearest line above the data with the energy's title, or else the nearest."""
    wanted = given.get("energy")
    for row in table.headers:
        names = [_name_and_unit(cell)[0] for cell in row.cells]
        if isinstance(wanted, str) and _name_and_unit(wanted)[0] in names:
            return row
        if any(map(_is_energy, row.cells)):
            return row
    return next(iter(table.headers), None)


def _named_columns(
    table: Table, header: Row | None, role: str, value: Column | Sequence[Column] | None
) -> list[int]:
    """Return the indices of the columns that the user names. None means that there is none."""
    if value is None:
        return []
    indices = []
    for column in value if isinstance(value, list | tuple) else [value]:
        if not isinstance(column, str):
            indices.append(checks.whole(column, f"the {role} column", 1, table.width) - 1)
            continue
        titles = header.cells if header else []
        matches = [i for i, title in enumerate(titles) if title == column]
        if not matches:  # then in any spelling, and with any unit
            name = _name_and_unit(column)[0]
            matches = [i for i, title in enumerate(titles) if _name_and_unit(title)[0] == name]
        if len(matches) != 1:
            remedy = checks.suggestion(column, titles) if header else "It has no header."
            raise InputError(
                f"{table.origin} has {len(matches)} columns titled {column!r}, for {role!r}. "
                f"{remedy} A column's number, from 1, serves too."
            )
        indices += matches
    return indices


def _refuse_misfit_header(table: Table) -> None:
    """Raise InputError for a header with too many or too few titles, which means a lost column."""
    shift_titles = {*_LINE_TITLES, *" ".join(_SHIFT_PAIRS).split()}
    for line, cells in table.captions:
        names = {_name_and_unit(cell)[0] for cell in cells}
        if names & shift_titles and any(map(_is_energy, cells)):
            raise InputError(
                f"{table.origin}, line {line}: this header has {len(cells)} titles, but the rows "
                f"have {table.width} values. Look for a lost column, or for decimal commas "
                "between commas, and give each column one title."
            )


def _by_position(table: Table, dimensions: int, ignored: list[int]) -> dict[str, list[int]]:
    """Return the roles in a table without a header, which must be the shift and the energy."""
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
    """Return the roles that the header's titles show, beside those that are ``given``."""
    taken = {index for indices in given.values() for index in indices}
    names = {i: _name_and_unit(title)[0] for i, title in enumerate(header.cells) if i not in taken}
    roles = {
        role: [i for i, name in names.items() if re.fullmatch(pattern, name)]
        for role, pattern in _TITLES.items()
    }
    if dimensions == 1:
        roles["shift"] = [i for i, name in names.items() if name in _LINE_TITLES]
        # This title often heads labels such as AB, beside a column of shifts.
        roles["shift"] = roles["shift"] or [i for i, name in names.items() if name == "registry"]
    else:
        roles["shift"] = []
        for pair in map(str.split, _SHIFT_PAIRS):
            if set(pair) <= set(names.values()):
                for axis in pair:
                    roles["shift"] += [i for i, name in names.items() if name == axis]
    for role in ("spacing", "error"):
        if len(roles[role]) > 1 and role not in given:
            raise InputError(
                f"{table.origin}, line {header.line}: more than one column could be the {role}. "
                f"Choose with --{role}-column, or columns={{'{role}': ...}} in Python."
            )
    return roles | given


def _check_unit(
    table: Table, header: Row, index: int, role: str, stated_units: Mapping[str, str | None]
) -> None:
    """Refuse a column whose title states another unit than it is to be read in."""
    title = header.cells[index]
    printed = _name_and_unit(title)[1]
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
