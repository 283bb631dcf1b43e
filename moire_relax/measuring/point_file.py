"""Read points from a table: AA sites, the corners of an outline, or traced walls."""

from __future__ import annotations

import re

import numpy as np

from ..errors import InputError, warn_accuracy
from ..io import units
from ..io.table import Row, Table
from ..io.text import read_text, reading_text
from ..io.titles import PIXELS, Title, in_axis_order, is_unusable, named_axes, parse_title
from ..io.writing import FilePath, as_path
from ..numerics.arrays import Floats
from .picture import LONGEST

#: This leaves a hundred bytes a row for the million sites that can be measured.
_MAX_BYTES = 100_000_000
_MAX_GLANCED_BYTES = 5_000_000  # wording a refusal is not worth over a second of reading
# A single letter is left out, since "in a" is more often prose than a unit.
_UNIT_IN_REMARK = re.compile(r"\b(?:in|units?)\b[\s:=]+(\w\w+|Å)", re.IGNORECASE)
_RETITLE = "title the columns with their unit, as in x (nm) and y (nm)"


def read_sites(path: FilePath, unit: str | None) -> Floats:
    """Read points from a table of two columns, or from the columns whose titles name x and y.

    Args:
        path: The table's file.
        unit: The unit of columns whose titles state none, such as "nm".

    Returns:
        The points in Å, of shape (points, 2).

    Raises:
        InputError: The table is damaged, or its unit is missing, unusable or not the given one.
    """
    return _read(path, unit, numbered=False)


def read_traces(path: FilePath, unit: str | None) -> dict[str, Floats]:
    """Read traced walls from a table of points that has one more column, with each wall's number.

    Args:
        path: The table's file.
        unit: The unit of columns whose titles state none, such as "nm".

    Returns:
        Each wall's points in Å, of shape (points, 2), under its number.

    Raises:
        InputError: The table is damaged, or its unit is missing, unusable or not the given one.
    """
    rows = _read(path, unit, numbered=True)
    return {f"{x:.15g}": rows[rows[:, 2] == x, :2] for x in np.unique(rows[:, 2]).tolist()}


def looks_like_sites(path: FilePath) -> bool:
    """Return whether a file is a table of two columns, or one whose titles name x and y."""
    try:
        table = Table(read_text(path, _MAX_GLANCED_BYTES).content, str(path))
        titles = _aligned_titles(table)
    except InputError:
        return False
    return len(table.filled()) == 2 or named_axes(titles) is not None


def is_calibrated(path: FilePath) -> bool:
    """Return whether a table's titles say that its points have been calibrated already."""
    if not as_path(path).is_file():  # A pipe can be read only once.
        return False
    titles = _aligned_titles(Table(read_text(path, _MAX_BYTES).content, str(path)))
    return any(title.axis and "calibrated" in title.name.casefold().split() for title in titles)


def _read(path: FilePath, unit: str | None, numbered: bool) -> Floats:
    """Return rows of x and y in Å, each followed by its wall's number if they are ``numbered``."""
    with reading_text(path, _MAX_BYTES) as text:
        table = Table(text.content, str(path))
        titles = _aligned_titles(table)
        if not any(title.axis for title in titles):
            _warn_of_misfit_titles(table)
        wall = None
        if numbered:
            axes, wall = _trace_columns(table, titles, path)
        else:
            axes = _point_columns(table, titles, path)
        table.check_decimal_marks(axes)
        columns = []
        for index in axes:
            size = _unit_size(titles[index], unit, path, numbered)
            if not titles[index].unit:
                _warn_of_another_unit(table, size)
            columns.append(_lengths(table, index, size))
        if wall is not None:
            columns.append(table.column(wall))
        return np.column_stack(columns)


def _point_columns(table: Table, titles: list[Title], path: FilePath) -> list[int]:
    """Return the columns of x and y: those that the titles name, or else the only two."""
    axes = named_axes(titles)
    if axes is not None:
        return axes
    filled = table.filled()
    if len(filled) != 2:
        raise InputError(
            f"{path} has {len(filled)} columns; give two, or a header that names x and y."
        )
    return in_axis_order(titles, *filled)


def _trace_columns(table: Table, titles: list[Title], path: FilePath) -> tuple[list[int], int]:
    """Return the columns of x and y, and that of the wall's number.

    Without titles that say otherwise, x and y come first.
    """
    filled = table.filled()
    titled_wall = [i for i in filled if "wall" in titles[i].text.casefold() and not titles[i].axis]
    axes = named_axes(titles)
    places = [index for index in filled if [index] != titled_wall]
    if axes is None and len(places) > 1:
        axes = in_axis_order(titles, *places[:2])
    others = [index for index in filled if index not in (axes or ())]
    walls = [index for index in titled_wall if index in others] or others
    if axes is None or len(walls) != 1:
        raise InputError(f"{path} has {len(filled)} columns; give x, y and the wall's number.")
    return axes, walls[0]


def _aligned_titles(table: Table) -> list[Title]:
    """Align a table with its header, and return a title for each column, empty if it has none."""
    naming = [row for row in table.headers if named_axes(_titles_of(row))]
    # Any other line with a decimal number in it is a damaged row, and no header.
    wordy = [row for row in table.headers if not re.search(r"\d[.,]\d", str(row.cells))]
    header = next(iter(naming or wordy), None)
    table.align(header)
    titles = _titles_of(header) if header else []
    return titles + [parse_title("")] * (table.width - len(titles))


def _titles_of(row: Row) -> list[Title]:
    """Return the cells of a row, parsed as titles."""
    return [parse_title(cell) for cell in row.cells]


def _warn_of_misfit_titles(table: Table) -> None:
    """Warn if a line states the axes' units or order, and yet is no header of these columns."""
    for row in table.captions:
        titles = _titles_of(row)
        axes = named_axes(titles)
        if axes and (axes[0] > axes[1] or any(title.unit for title in titles)):
            warn_accuracy(
                f"{table.origin}, line {row.line} has {len(titles)} titles for {table.width} "
                "columns, so neither their units nor their order is used. Give each column one "
                "title, with commas between them."
            )
            return


def _warn_of_another_unit(table: Table, size: float) -> None:
    """Warn if a remark above the rows, such as "# units: nm", names another unit than is used."""
    for row in [*table.captions, *table.headers]:
        remark = " ".join(row.cells)
        for word in _UNIT_IN_REMARK.findall(remark):
            if units.known_length(word) not in (None, size):
                warn_accuracy(
                    f"{table.origin}, line {row.line} names the unit {word}, and the columns are "
                    f"read in that of --unit. If they are in {word}, give --unit {word}."
                )
                return


def _lengths(table: Table, index: int, size: float) -> Floats:
    """Return a column in Å, given the size of its unit."""
    values = table.column(index)
    farthest = int(abs(values).argmax())
    if abs(values[farthest]) > LONGEST / size:
        raise InputError(
            f"{table.origin}, line {table.rows[farthest].line}: {values[farthest]:g} is more than "
            "a metre from the origin. Check that number, and the column's unit."
        )
    return size * values


def _unit_size(title: Title, unit: str | None, path: FilePath, numbered: bool) -> float:
    """Return the size in Å of a column's unit. What its title states is never overridden."""
    if PIXELS.fullmatch(title.unit):
        raise InputError(
            f"{path} is in pixels, by its title {title.text!r}. Multiply the columns by the "
            "pixel's size, and title them x (nm) and y (nm)."
        )
    if title.unit and title.length is None:
        problem = f"{path} has the title {title.text!r}, and {title.unit!r} is no definite length"
        if unit is None or is_unusable(title.unit):
            raise InputError(
                f"{problem}. Convert the numbers to nm, angstrom, pm, um or bohr, unless they are "
                f"in one of those, and {_RETITLE}."
            )
        warn_accuracy(f"{problem}. The column is read in {unit}; if that is wrong, {_RETITLE}.")
    if unit is None:
        if title.length is not None:
            return title.length
        if numbered:  # beside a displacement map, --unit is that of the map's values
            raise InputError(
                f"{path} states no unit, and units are never guessed. Put a line of titles above "
                "its rows, such as x (nm),y (nm),wall."
            )
        raise InputError(
            f"{path} states no unit, --unit is not given, and units are never guessed. Give --unit "
            f"nm or --unit angstrom, whichever it is, or {_RETITLE}."
        )
    if unit == "a":
        raise InputError(
            f"--unit a is the lattice constant, which serves a displacement map alone. If {path} "
            "is in Å, give --unit angstrom; otherwise multiply its columns by the lattice constant."
        )
    size = units.known_length(unit) or units.length(unit, "--unit")
    if title.length not in (None, size):
        raise InputError(f"{path} is in {title.unit}, and --unit is {unit}; leave that out.")
    return size
