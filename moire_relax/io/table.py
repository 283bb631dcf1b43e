"""A table of numbers from a text file, as DFT scripts, spreadsheets and people write them."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import zip_longest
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
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?)')  # a title keeps its "(unit)"
_NO_VALUE = re.compile(r"[+-]?(?:nan|inf)|n/?a|none|null|\*+|#[A-Z/0#]+[!?]?", re.IGNORECASE)
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum|summe|mean|average|avg|合計|合计):?", re.I)
# VASP ends each ionic step with such a line; a script or grep may have put something before it.
_OSZICAR = re.compile(
    r"(.*?)(?<!\S)(\d+)\s+F=\s*(\S+)\s+E0=\s*(\S+)\s+d\s?E\s*=[^=]*(?:mag=[^=]*)?"
)
OSZICAR_TITLES = ("ionic step", "F", "E0")
_MEND = "Mend it, or put # before the line."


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
        body = [(n, _uncommented(text)) for n, text in lines if not _COMMENT.match(text)]
        body = [(n, text) for n, text in body if text.strip(' \t;,|"\u00a0')]
        #: Whether the rows are lines of VASP's, whose last cells have the OSZICAR_TITLES.
        self.is_oszicar = any("E0=" in text and _OSZICAR.fullmatch(text) for _, text in body[-200:])
        if self.is_oszicar:
            self._delimiter, self.rows = " ", self._oszicar_rows(body)
        else:
            self._delimiter, is_data = _layout([text for _, text in body[-200:]])
            rows = [Row(n, split_line(text, self._delimiter)) for n, text in body]
            start = next((i for i, row in enumerate(rows) if is_data(row.cells)), len(rows))
            self.rows = rows[start:]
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
        self._above = [(n, text) for n, text in body if n < self.rows[0].line]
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
        """The columns that hold anything."""
        return [i for i in range(self.width) if any(row.cells[i] for row in self.rows)]

    def column(self, index: int) -> Floats:
        """One column's numbers."""
        values = []
        for line, cells in self.rows:
            if (value := number_in(cells[index])) is None:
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
        comma, point = (next((x for x in cells if mark in x[1]), None) for mark in ",.")
        if comma and point:
            raise InputError(
                f"{self.origin}, line {comma[0]}: {comma[1]} has a comma, but {point[1]} on line "
                f"{point[0]} has a point. Use one decimal mark, and no thousands separator."
            )

    def _oszicar_rows(self, body: list[tuple[int, str]]) -> list[Row]:
        rows = []
        for number, text in body:
            if match := _OSZICAR.fullmatch(text):
                before = re.sub(r"[/\\]?OSZICAR:?|^\./", "", match[1])
                cells = [cell.rstrip(":,;") for cell in before.split()]
                rows.append(Row(number, [*cells, *match.groups()[1:]]))
            elif rows or "E0=" in text or re.match(r"\W*\d", text):
                raise InputError(
                    f"{self.origin}, line {number}: this is not a whole F= ... E0= ... line of "
                    f"VASP's, as others are. Keep each run's last such line. {_MEND}"
                )
        return rows

    def _read_above(self, number: int, text: str) -> None:
        """File a line under headers or captions. A row of units joins the header above it."""
        mark, delimiter = _COMMENT.match(text), self._delimiter
        bare = (mark[1] + text[mark.end() :] if mark else _uncommented(text)).strip(" ")
        for option in (delimiter, *DELIMITERS):
            cells = _trimmed(split_line(bare, option))
            widest = self._padded_width if option == delimiter else self.width
            if self.width <= len(cells) <= widest and not any(map(is_value, cells)):
                break
            self.captions.append(Row(number, cells))
        else:
            spaced = spaced_titles(bare, self.width)
            if spaced is None or any(map(is_value, spaced)):
                return
            cells = spaced
        bracketless = [cell.strip("()[]") for cell in cells]
        if self.headers and all(map(_is_unit_cell, cells)):
            titles = zip_longest(self.headers[0].cells, bracketless, fillvalue="")
            self.headers[0] = Row(number, [f"{title} ({unit})" for title, unit in titles])
        else:
            self.headers.insert(0, Row(number, cells))

    def _could_be_data(self, line: int, text: str, header: Row | None) -> bool:
        """Whether a line above the rows is nearer to a damaged row than to a title."""
        if (header and line == header.line) or not re.search(r"[^\W_]|\*\s*[,;]", text):
            return False
        cells = _trimmed(split_line(text.strip(" "), self._delimiter))
        mostly = 2 * sum(is_value(x) or bool(re.match(r"\W*\d", x)) for x in cells) >= len(cells)
        values = any(map(is_value, cells))
        if header:
            return line > header.line or (len(cells) > 1 and mostly and values)
        if self._delimiter != " " and len(cells) > 1:
            return values or mostly
        words, first = split_line(text, " "), self.rows[0].cells
        in_place = any(is_value(a) and is_value(b) for a, b in zip(words, first, strict=False))
        ends_as_a_row = re.fullmatch(r"[^=:]*\d[.,]\d+(?:[eEdD][+-]?\d+)?\s*", text)
        return in_place or bool(ends_as_a_row) or all(re.match(r"\W*\d", x) for x in words)

    def _refuse_totals(self) -> None:
        """Such a row is all numbers wherever a column of labels has room for its word."""
        totals = [(row.line, x) for row in self.rows for x in row.cells if _TOTAL.fullmatch(x)]
        counts = Counter(word for _, word in totals)
        for line, word in totals:
            if counts[word] == 1:  # a word on many rows labels a group
                raise InputError(
                    f"{self.origin}, line {line}: {word!r} marks a row of totals, which is no "
                    "point of the scan. Delete it, or put # before the line."
                )

    def _check_widths(self) -> None:
        for line, cells in self.rows:
            if len(_trimmed(cells)) != self.width and len(cells) != self._padded_width:
                raise InputError(
                    f"{self.origin}, line {line}: {len(cells)} cells, where the other rows have "
                    f"{self._padded_width}. Look for a missing value, a stray separator or a "
                    "decimal comma; put # before a line of text."
                )


def number_in(cell: str) -> float | None:
    """The finite number that a cell holds, if it holds one."""
    plain = plain_numbers(cell)
    value = float(plain.replace(",", ".")) if _NUMBER.fullmatch(plain) else math.nan
    return value if math.isfinite(value) else None


def is_value(cell: str) -> bool:
    """Whether a cell is a number, or what programs write in place of one."""
    return bool(_NUMBER.fullmatch(plain_numbers(cell)) or _NO_VALUE.fullmatch(cell))


def _is_unit_cell(cell: str) -> bool:
    unitless = re.fullmatch(r"-?|frac\w*\.?|[(\[].*[)\]]", cell, re.IGNORECASE)
    return bool(unitless) or states_unit(cell)


def _uncommented(text: str) -> str:
    return re.split(r"\s[#!]\s", text, maxsplit=1)[0]


def split_line(text: str, delimiter: str) -> list[str]:
    """A line's cells, without their quotes and the spaces around them."""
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
    """Without the empty cells at the end."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _commonest(values: Iterable[int]) -> int:
    return Counter(values).most_common(1)[0][0]


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(plain_numbers(cell))) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    numbers = _count_numbers(cells)
    return numbers >= 2 and 2 * numbers >= sum(map(bool, cells))


def _is_labelled_data(cells: list[str]) -> bool:
    return _count_numbers(cells) >= 2


def _is_lone_number(cells: list[str]) -> bool:
    return _count_numbers(cells) == 1 and sum(map(bool, cells)) <= 2


def _layout(lines: list[str]) -> tuple[str, Callable[[list[str]], bool]]:
    """The delimiter, and the strictest test for a row of data that most of the lines pass."""
    splits = {option: [split_line(line, option) for line in lines] for option in DELIMITERS}
    layouts = []
    for test in (_is_data, _is_labelled_data, _is_lone_number):
        rows = {option: list(filter(test, split)) for option, split in splits.items()}
        delimiter = max(rows, key=lambda option: _readability(rows[option]))
        if 2 * len(rows[delimiter]) > len(lines):
            return delimiter, test
        layouts.append((len(rows[delimiter]), delimiter, test))
    return max(layouts, key=lambda layout: layout[0])[1:]


def _readability(rows: list[list[str]]) -> tuple[float, int]:
    """The summed share of numbers in the rows that a delimiter makes, and whether they align."""
    share = sum(_count_numbers(cells) / sum(map(bool, cells)) for cells in rows)
    return round(share, 6), -len({len(_trimmed(cells)) for cells in rows})
