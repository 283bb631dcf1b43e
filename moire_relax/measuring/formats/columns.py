"""An image from a table with a row of x, y and z for each pixel, in any order."""

from __future__ import annotations

import re
from unicodedata import normalize

import numpy as np

from ...errors import InputError
from ...io import units
from ...io.matrix import Matrix
from ...numerics.arrays import Floats, Vector
from ..picture import check_shape
from .base import Image, Source

_TITLE = re.compile(r"([^\W\d][\w.]*)(?: *[(\[]([^)\]]*)[)\]]| */ *(\w+))?")


def from_columns(source: Source, table: Matrix) -> Image:
    """Each column after x and y is a channel. A pixel without a row is missing."""
    width = table.values.shape[1]
    titles = _titles(table.header, width)
    names = [name.casefold() for name, _ in titles]
    axes = [names.index(axis) for axis in "xy"] if {"x", "y"} <= set(names) else [0, 1]
    (across, x_step), (up, y_step) = (_indices(source, table.values[:, i]) for i in axes)
    shape = int(up.max()) + 1, int(across.max()) + 1
    if shape[0] * shape[1] > 2 * len(up):
        raise _no_grid(source)
    check_shape(shape, source.name)
    if repeats := len(up) - len(np.unique(up * shape[1] + across)):
        raise InputError(
            f"{source.name} has {repeats:,} rows whose x and y came before. Keep one scan, in one "
            "direction, in each file."
        )
    column, notes = source.chosen((titles[i][0], i) for i in range(width) if i not in axes)
    values = np.full(shape, np.nan)
    values[up, across] = table.values[:, column]
    if absent := values.size - len(up):
        notes += (f"{absent:,} of its {shape[1]} × {shape[0]} pixels have no row",)
    common = re.search(r"^\W*lateral units:\s*(\S+)", "\n".join(table.header), re.I | re.M)
    image = Image(values, source.name, None, (*table.notes, *notes))
    stated = [titles[i][1] or (common[1] if common else "") for i in axes]
    if not any(stated) and abs(x_step / y_step - 1) > 1e-3:
        raise InputError(
            f"{source.name} has steps of {x_step:g} in x and {y_step:g} in y, and no unit. Put a "
            "line of titles above the rows, such as x (nm), y (nm), z."
        )
    return image.scaled((x_step, y_step), stated)


def _titles(header: list[str], width: int) -> list[tuple[str, str]]:
    """Each column's name and unit, from "x (nm)", "X[nm]", "x/nm", "x_nm" or a row of units."""
    below: list[str] = [""] * width
    for line in reversed(header):
        titles = [
            (name, one or other) for name, one, other in _TITLE.findall(normalize("NFKC", line))
        ]
        if len(titles) != width or ":" in line:
            continue
        if all(units.known_length(name) for name, _ in titles[:2]):
            below = [name for name, _ in titles]
            continue
        for i, (name, unit) in enumerate(titles):
            stem, _, ending = name.rpartition("_")
            is_joined = stem and not unit and units.known_length(ending)
            titles[i] = (stem, ending) if is_joined else (name, unit or below[i])
        return titles
    return [("", unit) for unit in below]


def _indices(source: Source, places: Floats) -> tuple[Vector, float]:
    """Each place's number on an even grid, which it may miss by rounding, and the grid's step."""
    if not (known := np.isfinite(places)).all():
        raise InputError(
            f"{source.name} lacks x or y in row {known.argmin() + 1} of its numbers; delete that."
        )
    if not (span := np.ptp(places)):
        raise _no_grid(source)
    levels = np.unique(places)
    gaps = np.diff(levels)
    usual = np.median(gaps[gaps > 0.1 * np.median(np.sort(gaps)[-8:])])
    numbers = np.concatenate([[0], np.cumsum(np.rint(gaps / usual))])
    if numbers[-1] > len(places):
        raise _no_grid(source)
    step, first = np.polyfit(numbers, (levels - levels[0]) / span, 1) * span
    if np.abs(levels - levels[0] - first - step * numbers).max() > 0.2 * step:
        raise _no_grid(source)
    return numbers[np.searchsorted(levels, places)].astype(int), float(step)


def _no_grid(source: Source) -> InputError:
    return InputError(
        f"{source.name} has too few columns for a matrix of pixels, and its x and y do not fill an "
        "even grid. Resample it on one. For a list of AA positions, use measure_sites (--sites)."
    )
