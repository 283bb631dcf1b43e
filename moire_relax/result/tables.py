"""Any result's amplitudes and field maps as CSV."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import checks
from ..errors import InputError
from ..io.csv_table import titled, write_csv
from ..io.writing import FilePath
from ..models.bilayer import is_graphene
from ..models.layout import Layout
from ..numerics.arrays import Floats
from . import observables, summary
from .blur import checked_width
from .electrostatics import UNITS, Electrostatics
from .layered import LayeredResult
from .local import modes_of

MAX_MAP_SIDE = 2000
Columns = dict[str, NDArray[Any]]


def checked_side(layout: Layout, side: int, name: str = "side") -> int:
    """The points along a map's side, if the table is then no longer than a bilayer's may be."""
    side, count = checks.whole(side, name, 1, MAX_MAP_SIDE), len(layout.bilayers)
    if side > (most := math.isqrt(MAX_MAP_SIDE**2 // count)):
        raise InputError(
            f"{name} = {side} makes {count * side**2:,} rows for {count} interfaces, past the "
            f"limit of {MAX_MAP_SIDE**2:,}; give at most {most}."
        )
    return side


def write_amplitudes(result: LayeredResult, path: FilePath) -> None:
    """One row for each interface and each kept G, both of each pair ±G."""
    _write(result, partial(_amplitudes, result), path)


def write_maps(
    result: LayeredResult,
    path: FilePath,
    side: int,
    *,
    smooth: float = 0.0,
    electrostatics: Electrostatics | None = None,
) -> None:
    """One row for each interface and each point (i L1 + j L2) / side, blurred over ``smooth`` Å."""
    side, sigma = checked_side(result.layout, side), checked_width(smooth)
    _write(result, partial(_maps, result, side, sigma, electrostatics), path)


def _write(result: LayeredResult, table: Callable[[int, bool], Columns], path: FilePath) -> None:
    """Numbered layers get their interface's number and their own columns. NaN fills any gap."""
    count, numbered = len(result.layout.bilayers), not result.layout.names
    columns: Columns = {}
    for index in range(count):
        for title, values in table(index, numbered).items():
            rows = len(values)
            if numbered and not columns:
                columns["interface"] = np.repeat(np.arange(count), rows)
            if title not in columns:
                columns[title] = np.zeros(count * rows, values.dtype)
                if values.dtype == float:
                    columns[title][:] = np.nan
            columns[title][index * rows : (index + 1) * rows] = values
    write_csv(columns, path)


def xy_columns(name: str, values: Floats, unit: str = "angstrom") -> Columns:
    """A vector's two."""
    return {titled(f"{name}{axis}", unit): values[:, i] for i, axis in enumerate("xy")}


def _amplitudes(result: LayeredResult, index: int, own: bool) -> Columns:
    modes = result.interface(index).modes
    columns: Columns = {"n1": modes.indices[:, 0], "n2": modes.indices[:, 1]}
    columns |= (
        xy_columns("g_", modes.g, "1/angstrom")
        | xy_columns("W_", modes.sine)
        | xy_columns("C_", modes.cosine)
    )
    for step, layer in enumerate(("bottom", "top") * own):
        modes = modes_of(result.layer_field(index + step))
        columns |= xy_columns(f"{layer}_W_", modes.sine) | xy_columns(f"{layer}_C_", modes.cosine)
    return columns


def local_columns(values: dict[str, Floats]) -> Columns:
    """Those that every table of maps begins with."""
    columns = xy_columns("", values["point"]) | xy_columns("displacement_", values["displacement"])
    columns |= xy_columns("stacking_", values["stacking"])
    units = {"adhesion": "eV/angstrom^2"} | summary.UNITS
    return columns | {titled(name, x): values[name] for name, x in units.items() if name in values}


def _maps(
    result: LayeredResult,
    side: int,
    sigma: float,
    fields: Electrostatics | None,
    index: int,
    own: bool,
) -> Columns:
    pair = result.interface(index)
    values = summary.maps_on_grid(pair, side, sigma)
    columns = local_columns(values)
    for name, function in (fields.maps(sigma) if fields else {}).items():
        columns[titled(name, UNITS[name])] = function(values["point"])
    for step, layer in enumerate(("bottom", "top") * own):
        field = result.layer_field(index + step).smoothed(sigma)
        columns |= xy_columns(
            f"{layer}_displacement_", field.on_grid(side, observables.displacement)
        )
    smoothed = pair.smoothed(sigma) if own and sigma else pair
    for name, height in summary.height_maps(smoothed).items():
        columns[titled(name, "angstrom")] = height(values["point"])
    if own and is_graphene(pair.bilayer, "bottom"):
        curl = partial(smoothed._curl, "bottom", observables.GRAPHENE_BETA)
        columns[titled("bottom_pseudomagnetic_field", "T")] = smoothed.field.on_grid(side, curl)[
            :, 0
        ]
    return columns
