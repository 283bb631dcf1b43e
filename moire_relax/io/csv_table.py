"""Write CSV: one header row with units, then numbers."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from .writing import FilePath, replacing

_BLOCK = 10_000  # rows turned into Python objects at a time


def titled(name: str, unit: str | None) -> str:
    """A column's title, with its unit in brackets."""
    return f"{name} [{unit}]" if unit else name


def write_csv(columns: Mapping[str, NDArray[Any]], path: FilePath) -> None:
    """Write equally long columns, with every digit of their numbers."""
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for start in range(0, len(next(iter(columns.values()))), _BLOCK):
            block = (_cells(column[start : start + _BLOCK]) for column in columns.values())
            writer.writerows(zip(*block, strict=True))


def _cells(column: NDArray[Any]) -> list[Any]:
    cells: list[Any] = column.tolist()
    if column.dtype.kind in "OUT":  # a spreadsheet would run such text as a formula
        return [f"'{x}" if x.lstrip().startswith(("=", "+", "-", "@")) else x for x in cells]
    return cells
