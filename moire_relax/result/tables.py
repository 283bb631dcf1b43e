"""Amplitudes and field maps as CSV."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

from ..io.csv_table import titled, write_csv
from ..io.writing import FilePath
from ..numerics.arrays import Floats
from . import summary
from .blur import checked_width
from .local import LayerPair
from .result import RelaxationResult

MAX_MAP_SIDE = 2000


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
    write_csv(map_columns(result, side, checked_width(smooth)), path)


def map_columns(result: LayerPair, side: int, sigma: float) -> dict[str, Floats]:
    """The maps, by their titles."""
    values = summary.maps_on_grid(result, side, sigma)
    points = values["point"]
    columns = {titled(axis, "angstrom"): points[:, i] for i, axis in enumerate("xy")}
    for name in ("displacement", "stacking"):
        columns |= {
            titled(f"{name}_{x}", "angstrom"): values[name][:, i] for i, x in enumerate("xy")
        }
    columns[titled("adhesion", "eV/angstrom^2")] = values["adhesion"]
    for name in summary.available(result.bilayer):
        columns[titled(name, summary.UNITS[name])] = values[name]
    return columns
