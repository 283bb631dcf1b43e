"""Write CSV: one header row with units, then numbers."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from .writing import FilePath, replacing

_BLOCK = 10_000  # rows turned into Python objects at a time


def titled(name: str, unit: str | None) -> str:
    """Return a column's title, with its unit in brackets."""
    return f"{name} [{unit}]" if unit else name


def write_csv(columns: Mapping[str, NDArray[Any]], path: FilePath) -> None:
    """Write equally long columns, with every digit of their numbers."""
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        first_column = next(iter(columns.values()))
        for start in range(0, len(first_column), _BLOCK):
            block = (_cells(column[start : start + _BLOCK]) for column in columns.values())
            writer.writerows(zip(*block, strict=True))


def _cells(column: NDArray[Any]) -> list[Any]:
    """Return a column's values as Python objects that are safe to open in a spreadsheet."""
    cells: list[Any] = column.tolist()
    holds_text = column.dtype.kind in "OUT"  # NumPy's codes for objects and two kinds of string
    if holds_text:
        return [_kept_as_text(cell) for cell in cells]
    return cells


def _kept_as_text(cell: str) -> str:
    """Return a cell with an apostrophe before it, if a spreadsheet would run it as a formula."""
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
