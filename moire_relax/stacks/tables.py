"""A stack's field maps as CSV."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import checks
from ..errors import InputError
from ..io.csv_table import titled, write_csv
from ..io.writing import FilePath
from ..models.bilayer import is_graphene
from ..numerics.arrays import Floats
from ..result.blur import checked_width
from ..result.observables import GRAPHENE_BETA
from ..result.tables import MAX_MAP_SIDE, map_columns
from .interface import Interface
from .result import StackResult
from .stack import Stack


def checked_side(stack: Stack, side: int, name: str = "side") -> int:
    """The points along a map's side, if the table is then no longer than a bilayer's may be."""
    side, count = checks.whole(side, name, 1, MAX_MAP_SIDE), len(stack.interfaces)
    if side > (most := math.isqrt(MAX_MAP_SIDE**2 // count)):
        raise InputError(
            f"{name} = {side} makes {count * side**2:,} rows for {count} interfaces, past the "
            f"limit of {MAX_MAP_SIDE**2:,}; give at most {most}."
        )
    return side


def write_stack_maps(
    result: StackResult, path: FilePath, side: int, *, smooth: float = 0.0
) -> None:
    """One row for each interface and each of side × side points, blurred over ``smooth`` Å.

    The columns are a bilayer's, and each layer's own. One that an interface lacks holds NaN.
    """
    side, sigma = checked_side(result.stack, side), checked_width(smooth)
    count, rows = len(result.stack.interfaces), side * side
    columns: dict[str, NDArray[Any]] = {"interface": np.repeat(np.arange(count), rows)}
    for index in range(count):
        for title, values in _columns(result.interface(index), side, sigma).items():
            if title not in columns:
                columns[title] = np.full(count * rows, np.nan)
            columns[title][index * rows : (index + 1) * rows] = values
    write_csv(columns, path)


def _columns(interface: Interface, side: int, sigma: float) -> dict[str, Floats]:
    columns = map_columns(interface, side, sigma)
    pair = interface.smoothed(sigma) if sigma else interface
    for layer in ("bottom", "top"):
        moved = pair.field.on_grid(side, partial(pair._moved, layer))
        for axis, values in zip("xy", moved.T, strict=True):
            columns[titled(f"{layer}_displacement_{axis}", "angstrom")] = values
    if is_graphene(pair.bilayer, "bottom"):
        curl = pair.field.on_grid(side, partial(pair._curl, "bottom", GRAPHENE_BETA))
        columns[titled("bottom_pseudomagnetic_field", "T")] = curl[:, 0]
    return columns
