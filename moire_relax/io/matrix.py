"""A matrix of numbers from a text file, below any header, with NaN where a value is missing."""

from __future__ import annotations

import math
import re
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Floats
from .table import DELIMITERS, is_value, number_in, split_line

# Unlike a scan's, a row may open with any of a spreadsheet's errors: it is a missing pixel.
# So is the #### of a column that was too narrow, if a value follows it.
_COMMENT = re.compile(
    r'(?!\s*"?#{3,}"?(?:[\s,;|"]+(?:#+|#N/A|nan|[-+−]?[\d.,]+(?:e[-+]?\d+)?)(?![^\s,;|"])){2})'
    r'\s*"?(?:#(?![A-Z/0#]*[!?]|N/A)|[!%]|//)',
    re.I,
)
_WIDE = 16  # cells or rows; fewer are no image
_TITLES = re.compile(r"^\W*[xy](?![a-z]).{0,40}\W[xy](?![a-z])", re.I | re.M)
# A dump and a data file of LAMMPS; XYZ; and a POSCAR's scale, cell and counts.
_ATOMS = re.compile(
    r"^ITEM: |^ *\d+[ \t]+atoms\b|\A\s*\d+ *\n.*\n *[A-Z][a-z]?\d*[ \t]"
    r"|\A(?:.*\n){6,8} *(?i:(?:direct|cartesian|[dck]) *$)",
    re.M,
)


class Matrix(NamedTuple):
    """The values, the lines of text about them, and what was left out."""

    values: Floats
    header: list[str]
    notes: list[str]
    #: The values with an empty last column, if each row ends in a separator.
    padded: Floats | None = None


def looks_like_matrix(start: bytes) -> bool:
    """Whether a file that starts so has long rows of numbers, or x, y and z, and lists no atoms."""
    text = re.sub(r"\r\n?", "\n", start.replace(b"\0", b"").decode("utf-8", "replace"))
    lines = [line for line in text.split("\n") if line.strip() and not _COMMENT.match(line)]
    samples = lines[len(lines) // 2 :: max(len(lines) // 20, 1)]
    if _ATOMS.search(text[:5000]):
        return False
    sizes = range(3, 8) if _TITLES.search(text[:5000]) else (3,)
    for delimiter in DELIMITERS:
        rows = [split_line(line.rstrip(delimiter), delimiter) for line in samples]
        fitting = sum(_share(row) > 0.9 and (len(row) in sizes or len(row) > 7) for row in rows)
        if 2 * fitting > len(rows):
            return True
    return False


def split_matrices(content: str) -> list[str]:
    """A text for each matrix in a file, with empty lines in place of those before it.

    A matrix ends where the file's first line of header comes again, with any numbers or name; or,
    if that makes equal parts, at each line that is no row.
    """
    lines = content.split("\n")
    is_row = [len(line) >= 2 * _WIDE - 1 and _is_long_row(line) for line in lines]
    runs = [list(run) for row, run in groupby(range(len(lines)), is_row.__getitem__) if row]
    if len(runs) < 2:
        return [content]
    keys = [re.split(r"[:=\d]", line, maxsplit=1)[0].strip() for line in lines]
    first = next((key for key in keys[: runs[0][0]] if re.search(r"\w", key)), None)
    is_even = len({len(run) for run in runs}) == 1 and len(runs[0]) >= _WIDE
    cuts = [a[-1] + 1 for a, b in pairwise(runs) if is_even or first in keys[a[-1] + 1 : b[0]]]
    return ["\n" * a + "\n".join(lines[a:b]) for a, b in pairwise([0, *cuts, len(lines)])]


def _is_long_row(line: str) -> bool:
    cells = re.split(r'[\s,;|"]+', line.strip(), maxsplit=8)[:8]
    return len(cells) == 8 and _share(cells) > 0.8 and not _COMMENT.match(line)


def parse_matrix(content: str, origin: str) -> Matrix:
    """No line that could be a row is passed over, unless it is a comment or numbers the columns."""
    lines = [(n, text) for n, text in enumerate(content.split("\n"), 1) if text.strip(" \u00a0")]
    header = [text for _, text in lines if _COMMENT.match(text)]
    body = [(n, text) for n, text in lines if not _COMMENT.match(text)]
    samples = [text for _, text in body[len(body) // 2 :: max(len(body) // 10, 1)]]
    delimiter = max(DELIMITERS, key=lambda x: sum(_share(split_line(text, x)) for text in samples))
    width = max((len(split_line(text, delimiter)) for text in samples), default=0)
    while body and not body[-1][1].strip(delimiter + ' "'):
        body.pop()
    rows: list[Floats] = []
    marks: dict[str, int] = {}
    for number, text in body:
        cells = split_line(text, delimiter)
        # Above the data, a line of bare separators is a spreadsheet's empty row.
        if not rows and _is_header(cells, width):
            header.append(text)
            continue
        if not any(cells):
            raise InputError(
                f"{origin}, line {number} has separators and no values. Delete it, or fill it with "
                "nan if it is a row of missing pixels."
            )
        if len(cells) != width and (len(cells) < width or any(cells[width:])):
            raise InputError(
                f"{origin}, line {number}: {len(cells)} cells, where the other rows have {width}. "
                "Look for a stray separator or a file cut short. Write nan for a missing pixel, "
                "and put # before a line of text."
            )
        rows.append(_numbers(cells[:width], f"{origin}, line {number}"))
        marks |= {mark: number for mark in ",." if mark != delimiter and mark in text}
    if not rows or width < 2:
        raise InputError(
            f"{origin} has no rows of numbers. Give one line for each row of pixels, with its "
            "cells set apart by commas, semicolons, tabs or spaces."
        )
    if len(marks) == 2:
        raise InputError(
            f"{origin} has a comma in a number on line {marks[',']}, and a point on line "
            f"{marks['.']}. Use one decimal mark, and no thousands separator."
        )
    values, notes, padded = np.array(rows), [], None
    first = body[-len(rows)][0]
    if among := [n for n, text in lines if first < n < body[-1][0] and _COMMENT.match(text)]:
        more = f", as are {len(among) - 1} more" * (len(among) > 1)
        notes.append(f"line {among[0]}, among the rows, is a comment and is left out{more}")
    if not cells[width - 1] and np.isnan(values[:, -1]).all():
        values, padded = values[:, :-1], values
        notes.append("each row ends in a separator, which makes no column")
    if 3 <= values.shape[1] < _WIDE:  # columns of x, y and z
        return Matrix(values, header, notes)
    # A table's own labels: pandas numbers the rows and columns, and others give x and y.
    if _counts(values[0, 1:], values[1:, 1:]):
        values = values[1:]
        notes.append("the first row numbers the columns, and is left out")
    if _counts(values[:, 0], values[:, 1:].T):
        values = values[:, 1:]
        notes.append("the first column numbers the rows, and is left out")
    if padded is not None:
        padded = padded[len(padded) - len(values) :, -1 - values.shape[1] :]
    return Matrix(values, header, notes, padded)


def _share(cells: list[str]) -> float:
    """Of the cells that are values; nothing for a line that was not split."""
    some = cells[:50]
    return sum(is_value(cell) or not cell for cell in some) / len(some) if len(some) > 1 else 0


def _is_header(cells: list[str], width: int) -> bool:
    """Whether a line has words or nothing, or too few cells to be a damaged row."""
    filled = [cell for cell in cells if cell]
    count = sum(map(is_value, filled))
    is_setting = width < _WIDE and any(cell.endswith((":", "=")) for cell in filled)
    return is_setting or (2 * count < width and (len(filled) < 5 or count < len(filled)))


def _numbers(cells: list[str], place: str) -> Floats:
    try:
        return np.array(cells, float)
    except ValueError:
        values = []
    for column, cell in enumerate(cells, 1):
        if cell and not is_value(cell):
            raise InputError(
                f"{place}: column {column} holds {cell[:40]!r}, where a number belongs. Write nan "
                "for a missing pixel, and put # before a line of text."
            )
        values.append(math.nan if (value := number_in(cell)) is None else value)
    return np.array(values)


def _counts(line: Floats, others: Floats) -> bool:
    """Whether a line rises in even steps, and its neighbour does not."""

    def is_even(values: Floats) -> bool:
        steps = np.diff(values)
        return len(steps) > 4 and bool(steps[0]) and bool(np.ptp(steps) < 0.01 * abs(steps[0]))

    return len(others) > 0 and is_even(line) and not is_even(others[0])
