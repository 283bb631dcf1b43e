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
from .electrostatics import Electrostatics
from .layered import LayeredResult
from .local import LayerPair, modes_of
from .observable_table import OBSERVABLES, POLAR_OBSERVABLES

#: The most points along the side of a bilayer's map, which make four million rows.
MAX_MAP_SIDE = 2000
#: A table's columns, under their titles.
Columns = dict[str, NDArray[Any]]


def checked_side(layout: Layout, side: int, name: str = "side") -> int:
    """Return the points along a map's side, or raise InputError if the table would be too long."""
    side = checks.whole(side, name, 1, MAX_MAP_SIDE)
    count = len(layout.bilayers)
    longest_side = math.isqrt(MAX_MAP_SIDE**2 // count)
    if side > longest_side:
        raise InputError(
            f"{name} = {side} makes {count * side**2:,} rows for {count} interfaces, past the "
            f"limit of {MAX_MAP_SIDE**2:,}; give at most {longest_side}."
        )
    return side


def write_amplitudes(result: LayeredResult, path: FilePath) -> None:
    """Write a row for each interface and each kept G, with both of each pair ±G."""
    _write(result, partial(_amplitudes, result), path)


def write_maps(
    result: LayeredResult,
    path: FilePath,
    side: int,
    *,
    smooth: float = 0.0,
    electrostatics: Electrostatics | None = None,
) -> None:
    """Write a row for each interface and point (i L1 + j L2) / side, blurred over ``smooth`` Å."""
    side = checked_side(result.layout, side)
    sigma = checked_width(smooth)
    _write(result, partial(_maps, result, side, sigma, electrostatics), path)


def _write(result: LayeredResult, table: Callable[[int, bool], Columns], path: FilePath) -> None:
    """Write the interfaces' tables below one another, with NaN where one lacks a column.

    ``table(index, is_stack)`` gives one interface's columns. A stack's layers have numbers in place
    of names, and its table begins with the number of the interface.
    """
    count = len(result.layout.bilayers)
    is_stack = not result.layout.names
    columns: Columns = {}
    for index in range(count):
        for title, values in table(index, is_stack).items():
            rows = len(values)
            if is_stack and not columns:
                columns["interface"] = np.repeat(np.arange(count), rows)
            if title not in columns:
                columns[title] = np.zeros(count * rows, values.dtype)
                if values.dtype == float:
                    columns[title][:] = np.nan
            columns[title][index * rows : (index + 1) * rows] = values
    write_csv(columns, path)


def xy_columns(name: str, values: Floats, unit: str = "angstrom") -> Columns:
    """Return the two columns of vectors of shape (rows, 2), titled ``name`` and x or y."""
    return {titled(f"{name}{axis}", unit): values[:, i] for i, axis in enumerate("xy")}


def _amplitudes(result: LayeredResult, index: int, is_stack: bool) -> Columns:
    """Return one interface's amplitudes of δU, and a stack's or a structure's layers' too."""
    modes = result.interface(index).modes
    columns: Columns = {"n1": modes.indices[:, 0], "n2": modes.indices[:, 1]}
    columns |= xy_columns("g_", modes.g, "1/angstrom")
    columns |= xy_columns("W_", modes.sine)
    columns |= xy_columns("C_", modes.cosine)
    if is_stack or result.heights is not None:
        for layer, number in (("bottom", index), ("top", index + 1)):
            modes = modes_of(result.layer_field(number))
            columns |= xy_columns(f"{layer}_W_", modes.sine)
            columns |= xy_columns(f"{layer}_C_", modes.cosine)
    return columns


def local_columns(values: dict[str, Floats]) -> Columns:
    """Return the columns that every table of maps begins with, from the values of ``summary``."""
    columns = xy_columns("", values["point"])
    columns |= xy_columns("displacement_", values["displacement"])
    columns |= xy_columns("stacking_", values["stacking"])
    for name, row in OBSERVABLES.items():
        if row.tabulated and name in values:
            columns[titled(name, row.unit)] = values[name]
    return columns


def _maps(
    result: LayeredResult,
    side: int,
    sigma: float,
    electrostatics: Electrostatics | None,
    index: int,
    is_stack: bool,
) -> Columns:
    """Return the maps of one interface, and in a stack or a structure its layers' too."""
    pair = result.interface(index)
    values = summary.maps_on_grid(pair, side, sigma)
    points = values["point"]
    columns = local_columns(values)
    if electrostatics is not None:
        for name, polar_map in electrostatics.maps(sigma).items():
            columns[titled(name, POLAR_OBSERVABLES[name].unit)] = polar_map(points)
    if not is_stack and result.heights is None:
        return columns
    for layer, number in (("bottom", index), ("top", index + 1)):
        field = result.layer_field(number).smoothed(sigma)
        displacements = field.on_grid(side, observables.displacement)
        columns |= xy_columns(f"{layer}_displacement_", displacements)
    smoothed = pair.smoothed(sigma) if sigma else pair
    return columns | _layer_maps(smoothed, points, side)


def _layer_maps(pair: LayerPair, points: Floats, side: int) -> Columns:
    """Return the heights of bent layers, and the pseudomagnetic field of a lower graphene layer."""
    columns: Columns = {}
    for name, row in OBSERVABLES.items():
        if row.needs_bending and pair._heights:
            columns[titled(name, row.unit)] = row.at(pair, points)
    if is_graphene(pair.bilayer, "bottom"):
        row = OBSERVABLES["pseudomagnetic_field"]
        curl = partial(pair._curl, "bottom", observables.GRAPHENE_BETA)
        columns[titled(f"bottom_{row.name}", row.unit)] = pair.field.on_grid(side, curl)[:, 0]
    return columns
