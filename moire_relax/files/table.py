"""A table of numbers from a text file, as DFT scripts, spreadsheets and people write them."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from ..checks import Floats
from ..errors import InputError
from . import units
from .atomic import FilePath
from .text import plain_numbers, read_text

MAX_BYTES = 5_000_000

_DELIMITERS = (";", "\t", ",", "|", " ")  # in order of preference, where they read equally well
# A row whose first cell is a spreadsheet's error, such as #DIV/0! or ####, is no comment.
_COMMENT = re.compile(r"""(?!\s*"?#[A-Z/0#]*[!?]?"?[,;\t|]\s*"?[-+]?\d)\s*("?)(?:[#!%]|//)+\s*""")
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*|,\d+)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?)')  # a title keeps its "(unit)"


class Row(NamedTuple):
    """A line's number in the file, and its cells."""

    line: int
    cells: list[str]


class Table:
    """The rows of data in a file, and the lines above them that could be their header.

    No line below the first row of data is passed over, unless it is blank or a comment.
    """

    def __init__(self, path: FilePath) -> None:
        self.origin = str(path)
        lines = list(enumerate(read_text(path, MAX_BYTES).content.split("\n"), start=1))
        body = [(n, _uncommented(text)) for n, text in lines if not _COMMENT.match(text)]
        body = [(n, text) for n, text in body if text.strip(' \t;,|"\u00a0')]
        sample = [text for _, text in body[-200:]]
        delimiter = max(_DELIMITERS, key=lambda option: _readability(sample, option))
        rows = [Row(n, _split(text, delimiter)) for n, text in body]
        start = next((i for i, row in enumerate(rows) if _is_data(row.cells)), None)
        if start is None:
            raise InputError(
                f"{self.origin} has no rows of numbers. Give one row for each shift, with its "
                "cells set apart by commas, semicolons, tabs or spaces."
            )
        self.rows = rows[start:]
        # Empty cells at a row's end may be a spreadsheet's padding, or a column without values.
        self.width = _commonest(len(_trimmed(row.cells)) for row in self.rows)
        self._padded_width = _commonest(len(row.cells) for row in self.rows)
        #: Lines above the data with a title for each column, the nearest first.
        self.headers: list[Row] = []
        #: The other lines of words above the data.
        self.captions: list[Row] = []
        for number, text in lines[: self.rows[0].line - 1]:
            self._read_above(number, text, delimiter)
        self._check_widths()
        self.width = max([self.width, *(len(header.cells) for header in self.headers)])
        for row in self.rows:
            row.cells.extend([""] * (self.width - len(row.cells)))

    def column(self, index: int) -> Floats:
        """One column's numbers."""
        values = []
        for line, cells in self.rows:
            plain = plain_numbers(cells[index])
            value = float(plain.replace(",", ".")) if _NUMBER.fullmatch(plain) else math.nan
            if not math.isfinite(value):
                found = f"holds {cells[index][:40]!r}" if plain else "is empty"
                raise InputError(
                    f"{self.origin}, line {line}: column {index + 1} {found}, where a finite "
                    "number belongs. Mend it, or put # before the line."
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

    def _read_above(self, number: int, text: str, delimiter: str) -> None:
        """File a line under headers or captions. A row of units joins the header above it."""
        mark = _COMMENT.match(text)
        bare = (mark[1] + text[mark.end() :] if mark else _uncommented(text)).strip(" ")
        words = _trimmed(_split(bare, delimiter))
        if _count_numbers(words) and not mark and self._is_broken_row(words):
            raise InputError(
                f"{self.origin}, line {number}: this is neither a header nor a whole row of "
                "numbers. Mend it, or put # before the line."
            )
        for option in (delimiter, *_DELIMITERS):
            cells = _trimmed(_split(bare, option))
            widest = self._padded_width if option == delimiter else self.width
            if self.width <= len(cells) <= widest and not _count_numbers(cells):
                break
            self.captions.append(Row(number, cells))
        else:
            return
        bracketless = [cell.strip("()[]") for cell in cells]
        if self.headers and all(units.is_unit(x) or x in ("", "-") for x in bracketless):
            titles = zip_longest(self.headers[0].cells, bracketless, fillvalue="")
            self.headers[0] = Row(number, [f"{title} ({unit})" for title, unit in titles])
        else:
            self.headers.insert(0, Row(number, cells))

    def _is_broken_row(self, cells: list[str]) -> bool:
        """Whether a line with some numbers is nearer to data than to a title."""
        return len(cells) > 1 and 2 * sum(bool(re.match(r"\W*\d", x)) for x in cells) >= len(cells)

    def _check_widths(self) -> None:
        for line, cells in self.rows:
            if len(_trimmed(cells)) != self.width and len(cells) != self._padded_width:
                raise InputError(
                    f"{self.origin}, line {line}: {len(cells)} cells, where the other rows have "
                    f"{self._padded_width}. Look for a missing value, a stray separator or a "
                    "decimal comma; put # before a line of text."
                )


def _uncommented(text: str) -> str:
    return re.split(r"\s[#!]\s", text, maxsplit=1)[0]


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [quoted or bare for quoted, bare in _WORD.findall(text)]
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [text]
    return [cell.strip() for cell in cells]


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


def _readability(lines: list[str], delimiter: str) -> tuple[float, int]:
    """The mean share of numbers in the rows that this delimiter makes, and whether they align."""
    rows = [cells for line in lines if _is_data(cells := _split(line, delimiter))]
    share = sum(_count_numbers(cells) / sum(map(bool, cells)) for cells in rows)
    return round(share, 6), -len({len(_trimmed(cells)) for cells in rows})
