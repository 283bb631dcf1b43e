"""Find the part of an image that is data, and say what was left out."""

from __future__ import annotations

import math
import operator
import os
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, warn_accuracy
from ..numerics.arrays import Floats, Vector
from .cleaning_background import flattened
from .cleaning_figure import Box, data_box, lettering
from .cleaning_surface import find_blemishes, find_terraces
from .image_file import Image, read_image
from .picture import Picture, check_shape

#: Steps and bubbles are wide, so they are looked for in an image binned to this many pixels a side.
_COARSE = 256
#: What is left of levelled terraces is round-off if it is below this fraction of their heights.
_ROUND_OFF = 1e-6


class Cleaned(NamedTuple):
    """An image's data, levelled and scaled, with NaN for what is left out."""

    values: Vector
    #: Where the data lie in the image, and the same box as ``crop`` counts it.
    box: Box
    corners: tuple[int, int, int, int]
    #: All of the image, scaled, and its pixels that are left out for each reason.
    whole: Vector
    parts: dict[str, Vector]
    notes: list[str]

    @property
    def words(self) -> str:
        """A phrase for messages that says which of the image's pixels are the data."""
        rows, columns = self.values.shape
        corners = ",".join(map(str, self.corners))
        return f"the {columns} × {rows} pixels at {corners} (left, top, right, bottom)"


class _Binned(NamedTuple):
    """An image that is reduced to the means of blocks of pixels."""

    means: Floats
    #: The size of the variation within the blocks.
    detail: float
    #: The index that spreads an array over the blocks back over the pixels.
    to_pixels: tuple[Vector, ...]


def cleaned(image: Image, crop: Any = None, mask: Any = None) -> Cleaned:
    """Return an image's data, without margins, lettering, steps, blemishes and background.

    ``crop`` and ``mask`` are those of ``measure_image``.
    """
    whole = _scaled(image.values, image.name)
    cropped = _crop_box(image, crop)
    masked = None if mask is None else _mask(image, mask)
    inner, panels = data_box(whole[cropped])
    rows = _shifted(inner[0], cropped[0].start)
    columns = _shifted(inner[1], cropped[1].start)
    box = (rows, columns)
    values = whole[box].copy()
    parts: dict[str, Vector] = {}
    notes = []

    def leave_out_frame(reason: str, outside: Box, inside: Box) -> None:
        if whole[inside].size < whole[outside].size:
            parts[reason] = np.zeros(whole.shape, bool)
            parts[reason][outside] = True
            parts[reason][inside] = False

    def leave_out(reason: str, where: Vector) -> None:
        if not where.any():
            return
        where = where & np.isfinite(values)
        if where.any():
            values[where] = np.nan
            parts[reason] = np.zeros(whole.shape, bool)
            parts[reason][box] = where
            notes.append(f"left out as {reason}: {where.sum():,} of {where.size:,} pixels")

    # First, leave out the user's mask and what a figure has added.
    leave_out_frame("cropped", np.s_[:, :], cropped)
    leave_out_frame("margins", cropped, box)
    if masked is not None:
        leave_out("masked", masked[box])
    if parts:
        _check_rest(values, image.name, parts, 0)
    leave_out("lettering", lettering(values))
    if "lettering" in parts:
        _check_rest(values, image.name, parts, 0)

    # Then, leave out what lies on the sample.
    binned = _binned(values)
    terraces = find_terraces(binned.means, binned.detail)
    round_off = 0.0
    if terraces is not None:
        values -= terraces.heights[binned.to_pixels]
        notes.append(f"terraces at {terraces.levels} heights were levelled")
        leave_out("steps", terraces.steps[binned.to_pixels])
        binned = _binned(values)
        round_off = _ROUND_OFF * float(np.ptp(terraces.heights))
    bubbles, spikes = find_blemishes(binned.means, binned.detail)
    if bubbles.any():
        leave_out("bubbles or dirt", bubbles[binned.to_pixels])
    if spikes.any():
        leave_out("spikes", spikes[binned.to_pixels])
    if parts:
        _check_rest(values, image.name, parts, round_off)
        values = _scaled(values, image.name)

    # Last, take out what lies beneath the lattice. Only the shape of a pixel matters for that.
    pixel = np.ones(2) if image.pixel is None else np.divide(image.pixel, image.pixel[0])
    values, background_notes = flattened(Picture(values, pixel))
    notes += background_notes

    shown_rows = _as_shown(image, rows)
    corners = (columns.start, shown_rows.start, columns.stop, shown_rows.stop)
    result = Cleaned(values, box, corners, whole, parts, notes)
    if "margins" in parts:
        margins = "margins, with any axes and colour bar, are left out"
        notes.insert(0, f"the data are {result.words}; {margins}")
    elif "cropped" in parts:
        notes.insert(0, f"the data are {result.words}")
    if panels > 1:
        warn_accuracy(
            f"{image.name} seems to have {panels} panels, and the largest is measured: "
            f"{result.words}. Crop it to the one that you mean."
        )
    return result


def _shifted(span: slice, offset: int) -> slice:
    """Return a span of rows or columns, moved by an offset."""
    return slice(offset + span.start, offset + span.stop)


def _check_rest(values: Vector, name: str, parts: dict[str, Vector], round_off: float) -> None:
    """Raise InputError if no pixel is left, or if those that are left all have one value."""
    if np.isnan(values).all():
        raise InputError(
            f"Nothing is left of {name}. A mask is true, or bright, where pixels are to be left "
            "out; check it, and the crop."
        )
    if np.nanmax(values) - np.nanmin(values) <= round_off:
        raise InputError(
            f"{name} is flat, with no pattern on it, apart from what is left out "
            f"({', '.join(parts)}); check the file, or its channel."
        )


def _scaled(values: Vector, name: str) -> Vector:
    """Return the values in single precision, minus their median, divided by their range."""
    low = np.nanmin(values)
    high = np.nanmax(values)
    if low == high:
        raise InputError(f"Every pixel of {name} is {low:g}; check the file, or its channel.")
    some = values[:: len(values) // 64 + 1, :: values.shape[1] // 64 + 1]
    level = np.nanmedian(some if np.isfinite(some).any() else values)
    return ((values - level) / (high - low)).astype(np.float32)


def _binned(values: Vector) -> _Binned:
    """Return the image in blocks, of which there are about ``_COARSE`` a side at most."""
    coarse = Picture(values, np.ones(2)).binned(math.ceil(math.sqrt(values.size) / _COARSE))
    block_width, block_height = coarse.pixel
    last_row, last_column = np.subtract(coarse.values.shape, 1)
    rows = np.minimum(np.arange(values.shape[0]) // int(block_height), last_row)
    columns = np.minimum(np.arange(values.shape[1]) // int(block_width), last_column)
    # Every seventh row and column is a sufficient sample. A quantile ignores spikes.
    misses = abs(values[::7, ::7] - coarse.values[np.ix_(rows[::7], columns[::7])])
    misses = misses[np.isfinite(misses)]
    detail = float(np.quantile(misses, 0.7)) if len(misses) else 0.0
    return _Binned(coarse.values.astype(float), detail, np.ix_(rows, columns))


def _as_shown(image: Image, rows: slice) -> slice:
    """Convert a span of rows between the order of the values and that of a viewer."""
    count = len(image.values)
    return slice(count - rows.stop, count - rows.start) if image.from_top else rows


def _crop_box(image: Image, crop: Any) -> Box:
    """Return the rows and columns that a crop keeps, or raise InputError if it is no box."""
    rows, columns = image.values.shape
    try:
        left, top, right, bottom = (
            (0, 0, columns, rows) if crop is None else map(operator.index, crop)
        )
    except (TypeError, ValueError):
        raise InputError(
            f"crop = {crop!r} is not four whole numbers; give (left, top, right, bottom) in pixels."
        ) from None
    if not (0 <= left < right <= columns and 0 <= top < bottom <= rows):
        raise InputError(
            f"The crop {left},{top},{right},{bottom} is no rectangle within the {columns} × {rows} "
            f"pixels of {image.name}; give left, top, right and bottom, from 0,0,{columns},{rows}."
        )
    check_shape((bottom - top, right - left), f"The crop of {image.name}")
    return _as_shown(image, slice(top, bottom)), slice(left, right)


def _mask(image: Image, mask: Any) -> Vector:
    """Return a user's mask in the order of the image's values, true where they are left out."""
    if isinstance(mask, str | os.PathLike):
        file = read_image(mask)
        mask = file.values[::-1] if file.from_top else file.values
    try:
        levels = np.asarray(mask, float)
    except (TypeError, ValueError):
        levels = np.zeros(())
    if levels.shape != image.values.shape:
        size = " × ".join(map(str, levels.shape[::-1])) or "no"
        raise InputError(
            "The mask has {} pixels, and {} has {} × {}; give a mask as large as the whole "
            "image.".format(size, image.name, *image.values.shape[::-1])
        )
    known = levels[np.isfinite(levels)]
    threshold = 0.0
    if len(known) and known.min() < known.max():
        threshold = (known.min() + known.max()) / 2
    bright = levels > threshold
    return bright[::-1] if image.from_top else bright
