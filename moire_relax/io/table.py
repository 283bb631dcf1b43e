"""A table of numbers from a text file, as DFT scripts, spreadsheets and people write them.

A file is read in three steps:

1. ``_layout`` finds the delimiter, and what a row of data looks like, from the last lines.
2. ``Table`` takes every line from the first such row on as data, and sorts the lines above it into
   headers and captions.
3. The caller chooses a header, and ``Table.align`` refuses any line that could be a lost row.
"""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import dropwhile, zip_longest
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..numerics.arrays import Floats
from .text import plain_numbers
from .titles import spaced_titles, states_unit

DELIMITERS = (";", "\t", ",", "|", " ")  # in order of preference, where they read equally well
# A row whose first cell is a spreadsheet's error, such as #DIV/0! or ####, is no comment.
_COMMENT = re.compile(
    r"""(?!\s*"?#(?:N/A|DIV/0!|NAME\?|(?:NULL|NUM|REF|VALUE)!))"""
    r"""(?!\s*"?#[A-Z/0#]*[!?]?"?[,;\t|]\s*"?[-+]?\d)\s*("?)(?:[#!%]|//)+\s*"""
)
#: A number with a decimal point or a decimal comma.
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?)')  # a title keeps its "(unit)"
#: What programs write in place of a number.
_NO_VALUE = re.compile(r"[+-]?(?:nan|inf)|n/?a|none|null|\*+|#[A-Z/0#]+[!?]?", re.IGNORECASE)
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|mean|average|avg|合計|合计):?", re.I)
# VASP ends each ionic step with such a line; a script or grep may have put something before it.
_OSZICAR = re.compile(
    r"(.*?)(?<!\S)(\d+)\s+F=\s*(\S+)\s+E0=\s*(\S+)\s+d\s?E\s*=[^=]*(?:mag=[^=]*)?"
)
OSZICAR_TITLES = ("ionic step", "F", "E0")
_MEND = "Mend it, or put # before the line."
#: The layout is judged from this many last lines, where a header is least likely. More would
#: cost time, since each is split by every delimiter.
_SAMPLE_LINES = 200
#: A cell that opens with a digit, after any signs, may be a damaged number.
_STARTS_AS_NUMBER = re.compile(r"\W*\d")

#: A line's number in the file, and its text.
_Line = tuple[int, str]
#: A test of whether a line's cells are a row of data.
_RowTest = Callable[[list[str]], bool]


class Row(NamedTuple):
    """A line's number in the file, and its cells."""

    line: int
    cells: list[str]


class Table:
    """The rows of data in a file, and the lines above them that could be their header.

    Call ``align`` with the header before reading a column. It refuses any line that could be data
    and is not among the rows, unless it is blank or a comment.
    """

    def __init__(self, content: str, origin: str) -> None:
        self.origin = origin
        lines = list(enumerate(content.split("\n"), start=1))
        body = _without_comments_and_blanks(lines)
        sample = [text for _, text in body[-_SAMPLE_LINES:]]
        #: Whether the rows are lines of VASP's, whose last cells have the OSZICAR_TITLES.
        self.is_oszicar = any("E0=" in text and _OSZICAR.fullmatch(text) for text in sample)
        if self.is_oszicar:
            self._delimiter = " "
            self.rows = self._oszicar_rows(body)
        else:
            self._delimiter, is_data = _layout(sample)
            rows = [Row(number, split_line(text, self._delimiter)) for number, text in body]
            self.rows = list(dropwhile(lambda row: not is_data(row.cells), rows))
        if not self.rows:
            raise InputError(
                f"{self.origin} has no rows of numbers. Give one row for each point, with its "
                "cells set apart by commas, semicolons, tabs or spaces."
            )
        # Empty cells at a row's end may be a spreadsheet's padding, or a column without values.
        self.width = _commonest(len(_trimmed(row.cells)) for row in self.rows)
        self._padded_width = _commonest(len(row.cells) for row in self.rows)
        #: Lines above the data with a title for each column, the nearest first.
        self.headers: list[Row] = []
        #: The other lines of words above the data.
        self.captions: list[Row] = []
        self._above = [(number, text) for number, text in body if number < self.rows[0].line]
        for number, text in lines[: self.rows[0].line - 1]:
            self._read_above(number, text)
        if self.is_oszicar:
            before = [f"column {i + 1}" for i in range(self.width - len(OSZICAR_TITLES))]
            self.headers = [Row(self.rows[0].line, [*before, *OSZICAR_TITLES])]

    def align(self, header: Row | None) -> None:
        """Give each row a cell for each title, or name the line that does not fit."""
        for line, text in self._above:
            if self._could_be_data(line, text, header):
                raise InputError(
                    f"{self.origin}, line {line}: {text.strip()[:40]!r} is neither a header nor "
                    f"a whole row of numbers. {_MEND}"
                )
        self._refuse_totals()
        self._check_widths()
        self.width = max(self.width, len(header.cells) if header else 0)
        for row in self.rows:
            row.cells.extend([""] * (self.width - len(row.cells)))

    def filled(self) -> list[int]:
        """Return the indices of the columns that hold anything."""
        return [i for i in range(self.width) if any(row.cells[i] for row in self.rows)]

    def column(self, index: int) -> Floats:
        """Return one column's numbers. Raise InputError for a cell that holds no finite number."""
        values = []
        for line, cells in self.rows:
            value = number_in(cells[index])
            if value is None:
                found = f"holds {cells[index][:40]!r}" if cells[index] else "is empty"
                raise InputError(
                    f"{self.origin}, line {line}: column {index + 1} {found}, where a finite "
                    f"number belongs. {_MEND}"
                )
            values.append(value)
        return np.array(values)

    def check_decimal_marks(self, indices: list[int]) -> None:
        """Refuse a mix of 1,5 and 1.5, since one of the two marks may then group thousands."""
        cells = [(row.line, row.cells[index]) for row in self.rows for index in indices]
        with_comma = [(line, cell) for line, cell in cells if "," in cell]
        with_point = [(line, cell) for line, cell in cells if "." in cell]
        if with_comma and with_point:
            comma_line, comma_cell = with_comma[0]
            point_line, point_cell = with_point[0]
            raise InputError(
                f"{self.origin}, line {comma_line}: {comma_cell} has a comma, but {point_cell} on "
                f"line {point_line} has a point. Use one decimal mark, and no thousands separator."
            )

    def _oszicar_rows(self, body: list[_Line]) -> list[Row]:
        """Return a row for each of VASP's lines: any words before it, and the OSZICAR_TITLES."""
        rows = []
        for number, text in body:
            if match := _OSZICAR.fullmatch(text):
                before = re.sub(r"[/\\]?OSZICAR:?|^\./", "", match[1])
                cells = [cell.rstrip(":,;") for cell in before.split()]
                rows.append(Row(number, [*cells, *match.groups()[1:]]))
            elif rows or "E0=" in text or _STARTS_AS_NUMBER.match(text):
                raise InputError(
                    f"{self.origin}, line {number}: this is not a whole F= ... E0= ... line of "
                    f"VASP's, as others are. Keep each run's last such line. {_MEND}"
                )
        return rows

    def _read_above(self, number: int, text: str) -> None:
        """File a line under headers or captions. A row of units joins the header above it."""
        cells = self._titles_in(number, _without_comment_mark(text))
        if cells is None:
            return
        if self.headers and all(map(_is_unit_cell, cells)):
            units = [cell.strip("()[]") for cell in cells]
            titles = zip_longest(self.headers[0].cells, units, fillvalue="")
            self.headers[0] = Row(number, [f"{title} ({unit})" for title, unit in titles])
        else:
            self.headers.insert(0, Row(number, cells))

    def _titles_in(self, number: int, text: str) -> list[str] | None:
        """Return a title for each column from a line, or None if it cannot be split so.

        A header may have another delimiter than the data. Each split that fails becomes a caption.
        """
        for delimiter in (self._delimiter, *DELIMITERS):
            cells = _trimmed(split_line(text, delimiter))
            widest = self._padded_width if delimiter == self._delimiter else self.width
            if self.width <= len(cells) <= widest and not any(map(is_value, cells)):
                return cells
            self.captions.append(Row(number, cells))
        spaced = spaced_titles(text, self.width)
        if spaced is None or any(map(is_value, spaced)):
            return None
        return spaced

    def _could_be_data(self, line: int, text: str, header: Row | None) -> bool:
        """Return whether a line above the rows is nearer to a damaged row than to a title."""
        if header and line == header.line:
            return False
        # A line that is ruled with signs has no letter, no digit and no cell of asterisks.
        if not re.search(r"[^\W_]|\*\s*[,;]", text):
            return False
        cells = _trimmed(split_line(text.strip(" "), self._delimiter))
        numeric_cells = [cell for cell in cells if is_value(cell) or _STARTS_AS_NUMBER.match(cell)]
        is_mostly_numeric = 2 * len(numeric_cells) >= len(cells)
        has_value = any(map(is_value, cells))
        if header:
            return line > header.line or (len(cells) > 1 and is_mostly_numeric and has_value)
        if self._delimiter != " " and len(cells) > 1:
            return has_value or is_mostly_numeric
        # Spaces split any sentence into cells, so such a line needs stronger signs of being a row.
        words = split_line(text, " ")
        for word, cell_below in zip(words, self.rows[0].cells, strict=False):
            if is_value(word) and is_value(cell_below):
                return True
        ends_as_a_row = re.fullmatch(r"[^=:]*\d[.,]\d+(?:[eEdD][+-]?\d+)?\s*", text)
        return bool(ends_as_a_row) or all(_STARTS_AS_NUMBER.match(word) for word in words)

    def _refuse_totals(self) -> None:
        """Raise InputError for a row of totals, which would otherwise pass for a labelled point."""
        totals: list[tuple[int, str]] = []
        for line, cells in self.rows:
            totals.extend((line, cell) for cell in cells if _TOTAL.fullmatch(cell))
        counts = Counter(word for _, word in totals)
        for line, word in totals:
            if counts[word] == 1:  # a word on many rows labels a group
                raise InputError(
                    f"{self.origin}, line {line}: {word!r} marks a row of totals, which is no "
                    "point of the scan. Delete it, or put # before the line."
                )

    def _check_widths(self) -> None:
        """Raise InputError for a row that has more or fewer cells than the others."""
        for line, cells in self.rows:
            if len(_trimmed(cells)) != self.width and len(cells) != self._padded_width:
                raise InputError(
                    f"{self.origin}, line {line}: {len(cells)} cells, where the other rows have "
                    f"{self._padded_width}. Look for a missing value, a stray separator or a "
                    "decimal comma; put # before a line of text."
                )


def number_in(cell: str) -> float | None:
    """Return the finite number that a cell holds, or None if it holds none."""
    plain = plain_numbers(cell)
    value = float(plain.replace(",", ".")) if _NUMBER.fullmatch(plain) else math.nan
    return value if math.isfinite(value) else None


def is_value(cell: str) -> bool:
    """Return whether a cell is a number, or what programs write in place of one."""
    return bool(_NUMBER.fullmatch(plain_numbers(cell)) or _NO_VALUE.fullmatch(cell))


def _is_unit_cell(cell: str) -> bool:
    """Return whether a cell could stand in a row of units, below a row of titles."""
    unitless = re.fullmatch(r"-?|frac\w*\.?|[(\[].*[)\]]", cell, re.IGNORECASE)
    return bool(unitless) or states_unit(cell)


def _uncommented(text: str) -> str:
    """Return a line without any comment at its end."""
    return re.split(r"\s[#!]\s", text, maxsplit=1)[0]


def _without_comments_and_blanks(lines: list[_Line]) -> list[_Line]:
    """Return the lines that hold more than a comment, spaces and separators."""
    body = []
    for number, text in lines:
        if _COMMENT.match(text):
            continue
        content = _uncommented(text)
        if content.strip(' \t;,|"\u00a0'):
            body.append((number, content))
    return body


def _without_comment_mark(text: str) -> str:
    """Return the words of a line that may be a header, even one that is written as a comment."""
    mark = _COMMENT.match(text)
    if not mark:
        return _uncommented(text).strip(" ")
    opening_quote = mark[1]
    return (opening_quote + text[mark.end() :]).strip(" ")


def split_line(text: str, delimiter: str) -> list[str]:
    """Return a line's cells, without their quotes and the spaces around them."""
    if delimiter == " ":
        if not any(mark in text for mark in '"(['):  # an image has millions of cells
            return text.split()
        return [quoted or bare for quoted, bare in _WORD.findall(text)]
    reader = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    try:
        return list(map(str.strip, next(reader) if '"' in text else text.split(delimiter)))
    except csv.Error:
        return [text]


def _trimmed(cells: list[str]) -> list[str]:
    """Return a row's cells without the empty ones at its end."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _commonest(values: Iterable[int]) -> int:
    """Return the value that occurs most often."""
    return Counter(values).most_common(1)[0][0]


def _count_numbers(cells: list[str]) -> int:
    """Return how many of the cells are numbers."""
    return sum(bool(_NUMBER.fullmatch(plain_numbers(cell))) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    """Return whether a row has two numbers or more, and they are at least half of its cells."""
    numbers = _count_numbers(cells)
    return numbers >= 2 and 2 * numbers >= sum(map(bool, cells))


def _is_labelled_data(cells: list[str]) -> bool:
    """Return whether a row has two numbers or more, among any number of labels."""
    return _count_numbers(cells) >= 2


def _is_lone_number(cells: list[str]) -> bool:
    """Return whether a row has one number, and at most one label."""
    return _count_numbers(cells) == 1 and sum(map(bool, cells)) <= 2


def _layout(lines: list[str]) -> tuple[str, _RowTest]:
    """Return the delimiter, and the strictest test for a row of data that most of the lines pass.

    If no test is passed by most lines, the one that the most lines pass is taken.
    """
    splits = {option: [split_line(line, option) for line in lines] for option in DELIMITERS}
    rows_found: dict[tuple[str, _RowTest], int] = {}
    for test in (_is_data, _is_labelled_data, _is_lone_number):
        rows = {option: list(filter(test, split)) for option, split in splits.items()}
        delimiter = max(rows, key=lambda option: _readability(rows[option]))
        if 2 * len(rows[delimiter]) > len(lines):
            return delimiter, test
        rows_found[delimiter, test] = len(rows[delimiter])
    return max(rows_found, key=lambda layout: rows_found[layout])


def _readability(rows: list[list[str]]) -> tuple[float, int]:
    """Return a score for the rows that a delimiter makes, where higher is better.

    The summed fraction of numbers decides. It is rounded so that ties are exact, and then the rows
    with fewer different widths win.
    """
    share = sum(_count_numbers(cells) / sum(map(bool, cells)) for cells in rows)
    widths = {len(_trimmed(cells)) for cells in rows}
    return round(share, 6), -len(widths)
