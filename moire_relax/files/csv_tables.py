"""Amplitudes and field maps as CSV: one header row with units, then numbers."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..result import summary
from ..result.blur import checked_width
from ..result.result import RelaxationResult, solved_bilayer
from .atomic import FilePath, replacing

MAX_MAP_SIDE = 2000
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


def write_amplitudes(result: RelaxationResult, path: FilePath) -> None:
    """One row for each kept G, both of each pair ±G."""
    modes = result.modes
    columns: dict[str, NDArray[Any]] = {"n1": modes.indices[:, 0], "n2": modes.indices[:, 1]}
    for name, values, unit in (
        ("g", modes.g, "1/angstrom"),
        ("W", modes.sine, "angstrom"),
        ("C", modes.cosine, "angstrom"),
    ):
        columns |= {titled(f"{name}_{axis}", unit): values[:, i] for i, axis in enumerate("xy")}
    write_csv(columns, path)


def write_maps(result: RelaxationResult, path: FilePath, side: int, *, smooth: float = 0.0) -> None:
    """One row for each of side × side points (i L1 + j L2) / side, blurred over ``smooth`` Å."""
    fractions = np.mgrid[:side, :side].reshape(2, -1).T / side
    points = fractions @ result.geometry.lattice_vectors
    values = summary.maps_at(result, points, checked_width(smooth))
    columns = {titled(axis, "angstrom"): points[:, i] for i, axis in enumerate("xy")}
    for name in ("displacement", "stacking"):
        columns |= {
            titled(f"{name}_{x}", "angstrom"): values[name][:, i] for i, x in enumerate("xy")
        }
    columns[titled("adhesion", "eV/angstrom^2")] = values["adhesion"]
    for name in summary.available(solved_bilayer(result)):
        columns[titled(name, summary.UNITS[name])] = values[name]
    write_csv(columns, path)
