"""A matrix of numbers from a text file, below any header, with NaN where a value is missing."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Floats
from .table import DELIMITERS, is_value, number_in, split_line

# Unlike a scan's, a row may open with any of a spreadsheet's errors: it is a missing pixel.
_COMMENT = re.compile(r'\s*"?(?:#(?![A-Z/0#]*[!?]|N/A)|[!%]|//)')
# A dump and a data file of LAMMPS; XYZ; and a POSCAR's scale, cell and counts.
_ATOMS = re.compile(
    r"^ITEM: |^ *\d+[ \t]+atoms\b|\A\s*\d+ *\n.*\n *[A-Z][a-z]?\d*[ \t]"
    r"|\A.*\n.*\d.*\n(?:.*\d.*\n){3}(?:.*\n){1,3} *(?i:direct|cart|[dck] *$)",
    re.M,
)


class Matrix(NamedTuple):
    """The values, the lines of text about them, and what was left out."""

    values: Floats
    header: list[str]
    notes: list[str]


def looks_like_matrix(start: bytes) -> bool:
    """Whether a file that starts so has long rows of numbers, or x, y and z, and lists no atoms."""
    text = re.sub(r"\r\n?", "\n", start.replace(b"\0", b"").decode("utf-8", "replace"))
    lines = [line for line in text.split("\n") if line.strip() and not _COMMENT.match(line)]
    samples = lines[len(lines) // 2 :: max(len(lines) // 20, 1)]
    if _ATOMS.search(text[:5000]):
        return False
    for delimiter in DELIMITERS:
        rows = [split_line(line.rstrip(delimiter), delimiter) for line in samples]
        fitting = sum(_share(row) > 0.9 and (len(row) == 3 or len(row) > 7) for row in rows)
        if 2 * fitting > len(rows):
            return True
    return False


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
        if not rows and 2 * sum(map(is_value, cells)) < width and _is_text(cells):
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
    values, notes = np.array(rows), []
    if not cells[width - 1] and np.isnan(values[:, -1]).all():
        values = values[:, :-1]
        notes.append("each row ends in a separator, which makes no column")
    # A table's own labels: pandas numbers the rows and columns, and others give x and y.
    if _counts(values[0, 1:], values[1:, 1:]):
        values = values[1:]
        notes.append("the first row numbers the columns, and is left out")
    if _counts(values[:, 0], values[:, 1:].T):
        values = values[:, 1:]
        notes.append("the first column numbers the rows, and is left out")
    return Matrix(values, header, notes)


def _share(cells: list[str]) -> float:
    """Of the cells that are values; nothing for a line that was not split."""
    some = cells[:50]
    return sum(is_value(cell) or not cell for cell in some) / len(some) if len(some) > 1 else 0


def _is_text(cells: list[str]) -> bool:
    """Whether a line has words or nothing, or too few cells to be a damaged row."""
    filled = [cell for cell in cells if cell]
    return len(filled) < 5 or not all(map(is_value, filled))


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
