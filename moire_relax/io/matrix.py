"""A matrix of numbers from a text file, below any header, with NaN where a value is missing.

``looks_like_matrix`` recognises such a file, ``split_matrices`` parts one that holds several, and
``parse_matrix`` reads each. The thresholds are empirical: looser ones would take more headers for
rows, and stricter ones would refuse more files with a few damaged cells.
"""

from __future__ import annotations

import math
import re
from itertools import groupby, pairwise, takewhile
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Floats
from .table import DELIMITERS, is_value, number_in, split_line

# Unlike a row of an energy scan, a row of an image may open with any of a spreadsheet's errors,
# which is a missing pixel.
# So is the #### of a column that was too narrow, if a value follows it.
_COMMENT = re.compile(
    r'(?!\s*"?#{3,}"?(?:[\s,;|"]+(?:#+|#N/A|nan|[-+−]?[\d.,]+(?:e[-+]?\d+)?)(?![^\s,;|"])){2})'
    r'\s*"?(?:#(?![A-Z/0#]*[!?]|N/A)|[!%]|//)',
    re.I,
)
_WIDE = 16  # the fewest cells in a row, or rows, that count as an image
#: A row of this many cells is too long for a list of points. From 3 cells up to it, a row may be
#: x, y, z and further columns.
_LONG_ROW = 8
#: The fraction of values among a line's cells that shows a file to be a matrix, and the fraction
#: that shows a line of a matrix to be a row.
_MATRIX_SHARE = 0.9
_ROW_SHARE = 0.8
#: The first cells of a line tell what it is, and testing all of a large image's would be slow.
_TESTED_CELLS = 50
#: Titles and the marks of a file of atoms are sought in this many first characters.
_HEAD_LENGTH = 5000
#: A line with fewer cells than this may be a header's numbers, such as the image's size.
_MIN_DAMAGED_ROW = 5
#: A line numbers the rows or columns if it has this many steps, equal to within this fraction.
#: Fewer could be even by chance, and printed coordinates are rounded.
_MIN_EVEN_STEPS = 5
_STEP_TOLERANCE = 0.01
#: A line of titles that names x and y.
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


#: A line's number in the file, and its text.
_Line = tuple[int, str]


def looks_like_matrix(start: bytes) -> bool:
    """Return whether a file's first bytes are long rows of numbers, or x, y and z, but no atoms."""
    text = re.sub(r"\r\n?", "\n", start.replace(b"\0", b"").decode("utf-8", "replace"))
    head = text[:_HEAD_LENGTH]
    if _ATOMS.search(head):
        return False
    lines = [line for line in text.split("\n") if line.strip() and not _COMMENT.match(line)]
    samples = _from_second_half(lines, count=10)
    short_widths = range(3, _LONG_ROW) if _TITLES.search(head) else (3,)
    for delimiter in DELIMITERS:
        fitting = 0
        for line in samples:
            cells = split_line(line.rstrip(delimiter), delimiter)
            has_width = len(cells) in short_widths or len(cells) >= _LONG_ROW
            if has_width and _share_of_values(cells) > _MATRIX_SHARE:
                fitting += 1
        if 2 * fitting > len(samples):
            return True
    return False


def _from_second_half(lines: list[str], count: int) -> list[str]:
    """Return about ``count`` evenly spread lines of the second half, which is below any header."""
    step = max(len(lines) // (2 * count), 1)
    return lines[len(lines) // 2 :: step]


def split_matrices(content: str) -> list[str]:
    """Return a text for each matrix in a file, with empty lines in place of those before it.

    A matrix ends where the file's first line of header comes again, with any numbers or name; or,
    if all runs of rows are equally long, at each line that is not a row.
    """
    lines = content.split("\n")
    runs = _runs_of_rows(lines)
    if len(runs) < 2:
        return [content]
    # A line's key is its text before any value, such as "Channel" in "Channel: Height".
    keys = [re.split(r"[:=\d]", line, maxsplit=1)[0].strip() for line in lines]
    first_key = next((key for key in keys[: runs[0].start] if re.search(r"\w", key)), None)
    are_equal_images = len({len(run) for run in runs}) == 1 and len(runs[0]) >= _WIDE
    cuts = [0]
    for run, next_run in pairwise(runs):
        if are_equal_images or first_key in keys[run.stop : next_run.start]:
            cuts.append(run.stop)
    cuts.append(len(lines))
    return ["\n" * start + "\n".join(lines[start:stop]) for start, stop in pairwise(cuts)]


def _runs_of_rows(lines: list[str]) -> list[range]:
    """Return the indices of each unbroken run of lines that could be an image's rows."""
    runs = []
    start = 0
    for are_rows, group in groupby(lines, _is_long_row):
        stop = start + len(list(group))
        if are_rows:
            runs.append(range(start, stop))
        start = stop
    return runs


def _is_long_row(line: str) -> bool:
    """Return whether a line opens with many values, and has room for a row of an image."""
    if len(line) < 2 * _WIDE - 1:
        return False
    cells = re.split(r'[\s,;|"]+', line.strip(), maxsplit=_LONG_ROW)[:_LONG_ROW]
    if len(cells) < _LONG_ROW:
        return False
    return _share_of_values(cells) > _ROW_SHARE and not _COMMENT.match(line)


def parse_matrix(content: str, origin: str) -> Matrix:
    """Return the matrix in a text, or raise an InputError that names ``origin`` and the line.

    No line that could be a row is passed over, unless it is a comment or numbers the columns.
    """
    comments, body = _comments_and_body(content)
    delimiter, width = _delimiter_and_width([text for _, text in body])
    while body and not body[-1][1].strip(delimiter + ' "'):
        body.pop()
    above = list(takewhile(lambda line: _is_header(split_line(line[1], delimiter), width), body))
    header = [text for _, text in comments + above]
    row_lines = body[len(above) :]
    values = _read_rows(row_lines, delimiter, width, origin)
    notes = _notes_on_comments(comments, row_lines)

    padded = None
    last_cells = split_line(row_lines[-1][1], delimiter)
    if not last_cells[width - 1] and np.isnan(values[:, -1]).all():
        padded = values
        values = values[:, :-1]
        notes.append("each row ends in a separator, which makes no column")
    if 3 <= values.shape[1] < _WIDE:  # columns of x, y and z
        return Matrix(values, header, notes)

    # A table's own labels: pandas numbers the rows and columns, and others give x and y.
    if _is_numbering(values[0, 1:], values[1:, 1:]):
        values = values[1:]
        notes.append("the first row numbers the columns, and is left out")
    if _is_numbering(values[:, 0], values[:, 1:].T):
        values = values[:, 1:]
        notes.append("the first column numbers the rows, and is left out")
    if padded is not None:
        padded = padded[len(padded) - len(values) :, -1 - values.shape[1] :]
    return Matrix(values, header, notes, padded)


def _comments_and_body(content: str) -> tuple[list[_Line], list[_Line]]:
    """Return the comments of a text, and its other lines that are not blank."""
    comments = []
    body = []
    for number, text in enumerate(content.split("\n"), start=1):
        if _COMMENT.match(text):
            comments.append((number, text))
        elif text.strip(" \u00a0"):
            body.append((number, text))
    return comments, body


def _delimiter_and_width(lines: list[str]) -> tuple[str, int]:
    """Return the delimiter that makes the most values of some sample lines, and a row's cells."""
    samples = _from_second_half(lines, count=5)

    def score(delimiter: str) -> float:
        return sum(_share_of_values(split_line(text, delimiter)) for text in samples)

    delimiter = max(DELIMITERS, key=score)
    width = max((len(split_line(text, delimiter)) for text in samples), default=0)
    return delimiter, width


def _read_rows(lines: list[_Line], delimiter: str, width: int, origin: str) -> Floats:
    """Return the numbers of lines that must each be a row of ``width`` cells."""
    rows = []
    last_line_with: dict[str, int] = {}  # each decimal mark
    for number, text in lines:
        cells = split_line(text, delimiter)
        if not any(cells):
            raise InputError(
                f"{origin}, line {number} has separators and no values. Delete it, or fill it with "
                "nan if it is a row of missing pixels."
            )
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{origin}, line {number}: {len(cells)} cells, where the other rows have {width}. "
                "Look for a stray separator or a file cut short. Write nan for a missing pixel, "
                "and put # before a line of text."
            )
        rows.append(_numbers(cells[:width], f"{origin}, line {number}"))
        for mark in ",.":
            if mark != delimiter and mark in text:
                last_line_with[mark] = number
    if not rows or width < 2:
        raise InputError(
            f"{origin} has no rows of numbers. Give one line for each row of pixels, with its "
            "cells set apart by commas, semicolons, tabs or spaces."
        )
    if len(last_line_with) == 2:
        raise InputError(
            f"{origin} has a comma in a number on line {last_line_with[',']}, and a point on line "
            f"{last_line_with['.']}. Use one decimal mark, and no thousands separator."
        )
    return np.array(rows)


def _notes_on_comments(comments: list[_Line], row_lines: list[_Line]) -> list[str]:
    """Return a note if there are comments among the rows, since each could be a lost row."""
    first_row, _ = row_lines[0]
    last_row, _ = row_lines[-1]
    among = [number for number, _ in comments if first_row < number < last_row]
    if not among:
        return []
    more = f", as are {len(among) - 1} more" if len(among) > 1 else ""
    return [f"line {among[0]}, among the rows, is a comment and is left out{more}"]


def _share_of_values(cells: list[str]) -> float:
    """Return the fraction of the first cells that are values or empty; 0 for an unsplit line."""
    tested = cells[:_TESTED_CELLS]
    if len(tested) < 2:
        return 0.0
    return sum(is_value(cell) or not cell for cell in tested) / len(tested)


def _is_header(cells: list[str], width: int) -> bool:
    """Return whether a line above the data has words, or too few cells to be a damaged row.

    A line of bare separators counts too, as a spreadsheet's empty row.
    """
    filled = [cell for cell in cells if cell]
    is_setting = width < _WIDE and any(cell.endswith((":", "=")) for cell in filled)
    if is_setting:
        return True
    value_count = sum(map(is_value, filled))
    has_words = value_count < len(filled)
    return 2 * value_count < width and (has_words or len(filled) < _MIN_DAMAGED_ROW)


def _numbers(cells: list[str], place: str) -> Floats:
    """Return a row's numbers, with NaN for a missing one. An error names the row's ``place``."""
    try:
        return np.array(cells, float)
    except ValueError:
        values = []  # the slow way also reads decimal commas and the marks of missing values
    for column, cell in enumerate(cells, 1):
        if cell and not is_value(cell):
            raise InputError(
                f"{place}: column {column} holds {cell[:40]!r}, where a number belongs. Write nan "
                "for a missing pixel, and put # before a line of text."
            )
        value = number_in(cell)
        values.append(math.nan if value is None else value)
    return np.array(values)


def _is_numbering(line: Floats, others: Floats) -> bool:
    """Return whether a row or column runs in even steps, and the next row or column does not."""
    return len(others) > 0 and _has_even_steps(line) and not _has_even_steps(others[0])


def _has_even_steps(values: Floats) -> bool:
    """Return whether values rise or fall in equal steps."""
    steps = np.diff(values)
    if len(steps) < _MIN_EVEN_STEPS or not steps[0]:
        return False
    return bool(np.ptp(steps) < _STEP_TOLERANCE * abs(steps[0]))
