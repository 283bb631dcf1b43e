"""An image from a table with a row of x, y and z for each pixel, in any order."""

from __future__ import annotations

import re

import numpy as np

from ...errors import InputError, warn_accuracy
from ...io.matrix import Matrix
from ...io.table import DELIMITERS, is_value, split_line
from ...io.titles import Title, in_axis_order, named_axes, parse_title, spaced_titles, states_unit
from ...numerics.arrays import Floats, Vector
from ..picture import check_shape
from .base import NO_LENGTH, Image, ImageFile

#: Steps in x and y that differ by less than this fraction are equal but for rounding.
_SQUARE = 1e-3
#: Rounding may move a position off its grid by this fraction of a step. Further off, there is no
#: grid.
_MAX_OFF_GRID = 0.2


def from_columns(source: ImageFile, table: Matrix) -> Image:
    """Return the image of a table, where each column besides x and y is a channel.

    A pixel without a row is missing.
    """
    width = table.values.shape[1]
    titles = _titles(table.header, width)
    axes = named_axes(titles) or in_axis_order(titles, 0, 1)
    across, x_step = _indices(source, table.values[:, axes[0]])
    up, y_step = _indices(source, table.values[:, axes[1]])
    shape = int(up.max()) + 1, int(across.max()) + 1
    if shape[0] * shape[1] > 2 * len(up):
        raise _no_grid(source)
    check_shape(shape, source.name)
    if repeats := len(up) - len(np.unique(up * shape[1] + across)):
        raise InputError(
            f"{source.name} has {repeats:,} rows whose x and y came before. Keep one scan, in one "
            "direction, in each file."
        )
    channels = [(_channel_name(titles[i]), i) for i in range(width) if i not in axes]
    column, notes = source.chosen(channels)
    values = np.full(shape, np.nan)
    values[up, across] = table.values[:, column]
    if absent := values.size - len(up):
        notes += (f"{absent:,} of its {shape[1]} × {shape[0]} pixels have no row",)
    image = Image(values, source.name, None, (*table.notes, *notes), title=titles[column].text)
    x_first, y_first = table.values[:, axes].min(axis=0)
    image = image._replace(first_pixel=(x_first / x_step, y_first / y_step))
    return _scaled(image, [titles[i] for i in axes], (x_step, y_step), table.header)


def _channel_name(title: Title) -> str:
    """Return a column's title without its unit of length, or whatever it has in brackets."""
    has_suffix = title.length is None and not re.search(r"[(\[/]", title.text)
    return title.text if has_suffix else title.name or title.text


def _scaled(
    image: Image, axes: list[Title], steps: tuple[float, float], header: list[str]
) -> Image:
    """Return the image with the size of its pixels, if the titles or the header give the unit."""
    common = re.search(r"^\W*lateral units:\s*(\S+)", "\n".join(header), re.I | re.M)
    stated = [title.unit or (common[1] if common else "") for title in axes]
    if unknown := [title for title in axes if title.unit and title.length is None]:
        image = image.noting(f"the unit in its title {unknown[0].text!r} {NO_LENGTH}")
    else:
        image = image.scaled(steps, stated)
    if image.pixel is None and abs(steps[0] / steps[1] - 1) > _SQUARE:
        unequal = f"{image.name} has steps of {steps[0]:g} in x and {steps[1]:g} in y"
        if not any(stated):
            raise InputError(
                f"{unequal}, and no unit. Put a line of titles above the rows, such as x (nm), "
                "y (nm), z."
            )
        warn_accuracy(
            f"{unequal}, in no known unit. A scale of one number takes its pixels for square, so "
            "give both their width and their height."
        )
    return image


def _titles(header: list[str], width: int) -> list[Title]:
    """Return each column's title, with its unit from any row of units below it.

    The header is the nearest line that names x and y, or else the nearest with a title for each
    column.
    """
    below = [""] * width
    headers = []
    for line in reversed(header):
        cells = _cells(line, width)
        if cells is None:
            continue
        bare = [cell.strip("()[]") for cell in cells]
        if all(map(states_unit, bare[:2])) and not named_axes(list(map(parse_title, cells))):
            below = bare
            continue
        joined = (f"{x} ({unit})" if unit else x for x, unit in zip(cells, below, strict=True))
        headers.append([parse_title(text) for text in joined])
    naming = [titles for titles in headers if named_axes(titles)]
    return next(iter(naming or headers), [Title(unit, "", unit) for unit in below])


def _cells(line: str, width: int) -> list[str] | None:
    """Return the titles in a line of the header, or None unless it has one for each column."""
    bare = re.sub(r'^\s*("?)(?:[#!%]|//)+\s*', r"\1", line)
    if ":" in bare:  # a setting, such as "Lateral units: m"
        return None
    for delimiter in DELIMITERS:
        cells = split_line(bare, delimiter)
        for titles in (cells, [cell for cell in cells if cell]):
            if len(titles) == width and not any(map(is_value, titles)):
                return titles
    return spaced_titles(bare, width)


def _indices(source: ImageFile, places: Floats) -> tuple[Vector, float]:
    """Return each position's index on an even grid, and the grid's step, or raise InputError."""
    known = np.isfinite(places)
    if not known.all():
        raise InputError(
            f"{source.name} lacks x or y in row {known.argmin() + 1} of its numbers; delete that."
        )
    span = np.ptp(places)
    if not span:
        raise _no_grid(source)
    levels = np.unique(places)
    gaps = np.diff(levels)
    # Rounding splits a level into several, whose gaps are far below the widest few.
    usual = np.median(gaps[gaps > 0.1 * np.median(np.sort(gaps)[-8:])])
    numbers = np.concatenate([[0], np.cumsum(np.rint(gaps / usual))])
    if numbers[-1] > len(places):
        raise _no_grid(source)
    step, first = np.polyfit(numbers, (levels - levels[0]) / span, 1) * span
    if np.abs(levels - levels[0] - first - step * numbers).max() > _MAX_OFF_GRID * step:
        raise _no_grid(source)
    return numbers[np.searchsorted(levels, places)].astype(int), float(step)


def _no_grid(source: ImageFile) -> InputError:
    """Return the error for a table whose x and y are not those of pixels."""
    return InputError(
        f"{source.name} has too few columns for a matrix of pixels, and its x and y do not fill an "
        "even grid. Resample it on one. For a list of AA positions, use measure_sites (--sites)."
    )
