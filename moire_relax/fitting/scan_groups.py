"""Keep apart the scans that share one table: several methods, materials or settings."""

from __future__ import annotations

import shlex
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from ..errors import InputError, warn_accuracy
from ..io.table import OSZICAR_TITLES, Table, number_in
from ..numerics.arrays import Floats

#: How many of a column's values a message lists, so that it stays short.
_MOST_SHOWN = 8


def keep_rows(table: Table, index: int, label: str, wanted: object) -> None:
    """Keep the rows whose cell is the wanted text, in any case, or the same number."""
    text = str(wanted).strip()
    cells = [row.cells[index] for row in table.rows]
    keep = [_value(cell) == _value(text) for cell in cells]
    if not any(keep):
        keep = [cell.casefold() == text.casefold() for cell in cells]
    if not any(keep):
        raise InputError(
            f"{table.origin} has no row left with {label} = {text!r}. "
            f"Choose from: {_listed(cells)}."
        )
    if text and "" in cells:
        warn_accuracy(
            f"{table.origin}, line {table.rows[cells.index('')].line}: {label} is empty, on "
            f"{cells.count('')} row(s) in all, which are left out. Fill it in if they belong."
        )
    table.rows = [row for row, kept in zip(table.rows, keep, strict=True) if kept]


def refuse_mixed(
    table: Table,
    unused: dict[int, str],
    ignored: list[int],
    shifts: Floats,
    spacings: Floats | None,
) -> None:
    """Refuse rows that repeat a point and differ in an unused column, given by index and title.

    The advice repeats the columns that are ``ignored`` already, since it replaces their list.
    """
    shift_labels = point_labels(shifts).tolist()
    spacing_labels = (
        [0] * len(shift_labels) if spacings is None else point_labels(spacings[:, None]).tolist()
    )
    points = list(zip(shift_labels, spacing_labels, strict=True))
    columns = {index: [_value(row.cells[index]) for row in table.rows] for index in unused}
    columns = {index: values for index, values in columns.items() if not _counts_rows(values)}
    clashes = {}
    for index, values in columns.items():
        if rows := _clash(points, values):
            clashes[index] = rows
    if clashes:
        order = sorted(clashes, key=lambda index: len(set(columns[index])))
        first, second = (table.rows[row].line for row in clashes[order[0]])
        raise InputError(
            f"{table.origin}, lines {first} and {second}: rows repeat a point but differ in "
            f"{_described(table, unused, order)}, so they are not averaged. "
            f"{_remedy(table, unused, order, ignored)}"
        )
    # Two methods that tried different spacings repeat no point, and would share one minimum.
    for index, values in columns.items():
        has_few_values = 3 * len(set(values)) <= len(values)
        mirrors_spacing = len(set(values)) == len(set(spacing_labels)) and not _clash(
            spacing_labels, values
        )
        if has_few_values and not mirrors_spacing and _clash(shift_labels, values):
            warn_accuracy(
                f"{table.origin}: the spacings tried at one shift differ in "
                f"{_described(table, unused, [index])}, and are taken as one scan. "
                f"{_remedy(table, unused, [index], ignored)}"
            )


def point_labels(points: Floats) -> np.typing.NDArray[np.intp]:
    """Return an integer label for each row. Rows that agree to seven digits share a label."""
    scale = float(abs(points).max()) or 1.0
    return np.unique(np.rint(points / scale * 1e7) + 0.0, axis=0, return_inverse=True)[1].ravel()


def _value(cell: str) -> float | str:
    """Return a cell's number, or its text if it has none."""
    number = number_in(cell)
    return cell if number is None else number


def _counts_rows(values: list[float | str]) -> bool:
    """Return whether the values are rising integers: an index, which labels no group."""
    whole = [value for value in values if isinstance(value, float) and value.is_integer()]
    return len(whole) == len(values) and all(a < b for a, b in pairwise(whole))


def _clash(keys: Sequence[Hashable], values: list[float | str]) -> tuple[int, int] | None:
    """Return the first two rows that have one key and different values, or None."""
    first_rows: dict[Hashable, int] = {}
    for row, key in enumerate(keys):
        first = first_rows.setdefault(key, row)
        if values[first] != values[row]:
            return first, row
    return None


def _listed(cells: Iterable[str]) -> str:
    """Return the first few different cells, quoted for a message."""
    distinct = [repr(cell[:40]) for cell in dict.fromkeys(cells)]
    return ", ".join(distinct[:_MOST_SHOWN]) + (", ..." if distinct[_MOST_SHOWN:] else "")


def _described(table: Table, titles: dict[int, str], indices: list[int]) -> str:
    """Return the names of these columns for a message, each with some of its values."""
    descriptions = []
    for index in indices:
        name = titles[index] or f"column {index + 1}"
        descriptions.append(f"{name} ({_listed(row.cells[index] for row in table.rows)})")
    return " and ".join(descriptions)


def _remedy(table: Table, titles: dict[int, str], indices: list[int], ignored: list[int]) -> str:
    """Return the advice on how to choose one scan, or to ignore the columns that part them."""
    if table.is_oszicar and OSZICAR_TITLES[0] in (titles[i] for i in indices):
        return "Keep only each run's last line, which has the relaxed energy."
    names: list[str | int] = []
    for index in indices:
        title = titles[index]
        fits_a_flag = title and "," not in title and "=" not in title
        is_unique = list(titles.values()).count(title) == 1
        names.append(title if fits_a_flag and is_unique else index + 1)
    names += [index + 1 for index in ignored]
    value = table.rows[0].cells[indices[0]]
    return (
        f"Choose one scan, as with --where {shlex.quote(f'{names[0]}={value}')} "
        f"(where={ {names[0]: value} } in Python). If a column is the spacing, name it with "
        "--spacing-column. If the rows are repeats of one scan, give --ignore-columns "
        f"{shlex.quote(','.join(map(str, names)))} (columns={ {'ignore': names} })."
    )
