"""A table of numbers from a text file, as DFT scripts, spreadsheets and people write them."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..checks import Floats
from ..errors import InputError
from . import units
from .atomic import FilePath
from .text import plain_numbers, read_text

MAX_BYTES = 5_000_000

_DELIMITERS = (";", "\t", ",", "|", " ")  # in order of preference, where they read equally well
_COMMENT = re.compile(r"""\s*"?(?:[#!%]|//)+""")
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
        self.width = Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]
        #: Lines above the data with a title for each column, the nearest first.
        self.headers = self._headers(lines[: self.rows[0].line - 1], delimiter)
        self._check_widths()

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

    def _headers(self, lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
        headers: list[Row] = []
        for number, text in lines:
            bare = text[mark.end() :] if (mark := _COMMENT.match(text)) else _uncommented(text)
            for option in (delimiter, *_DELIMITERS):
                cells = _split(bare.strip(" "), option)
                numbers = _count_numbers(cells)
                if numbers and not mark and option == delimiter and self._is_broken_row(cells):
                    raise InputError(
                        f"{self.origin}, line {number}: this is neither a header nor a whole row "
                        "of numbers. Mend it, or put # before the line."
                    )
                if len(cells) != self.width or numbers:
                    continue
                bracketless = [cell.strip("()[]") for cell in cells]
                if headers and all(units.is_unit(x) or x in ("", "-") for x in bracketless):
                    titles = zip(headers[0].cells, bracketless, strict=True)
                    headers[0] = Row(number, [f"{title} ({unit})" for title, unit in titles])
                else:
                    headers.insert(0, Row(number, cells))
                break
        return headers

    def _is_broken_row(self, cells: list[str]) -> bool:
        """Whether a line with some numbers is nearer to data than to a title."""
        return len(cells) > 1 and 2 * sum(bool(re.match(r"\W*\d", x)) for x in cells) >= len(cells)

    def _check_widths(self) -> None:
        for line, cells in self.rows:
            if len(cells) != self.width:
                raise InputError(
                    f"{self.origin}, line {line}: {len(cells)} cells, where the other rows have "
                    f"{self.width}. Look for a missing value, a stray separator or a decimal "
                    "comma; put # before a line of text."
                )


def _uncommented(text: str) -> str:
    return re.split(r"\s[#!]\s", text, maxsplit=1)[0]


def _split(text: str, delimiter: str) -> list[str]:
    """A line's cells, without the empty ones at its end."""
    if delimiter == " ":
        return [quoted or bare for quoted, bare in _WORD.findall(text)]
    try:
        cells = [
            x.strip() for x in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        return [text]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(plain_numbers(cell))) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    numbers = _count_numbers(cells)
    return numbers >= 2 and 2 * numbers >= sum(map(bool, cells))


def _readability(lines: list[str], delimiter: str) -> tuple[float, int]:
    """The mean share of numbers in the rows that this delimiter makes, and whether they align."""
    rows = [cells for line in lines if _is_data(cells := _split(line, delimiter))]
    share = sum(_count_numbers(cells) / sum(map(bool, cells)) for cells in rows)
    return round(share, 6), -len({len(cells) for cells in rows})
