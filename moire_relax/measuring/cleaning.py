"""Find the part of an image that is data, and say what was left out."""

from __future__ import annotations

import math
import operator
import os
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, warn_accuracy
from ..numerics.arrays import Floats, Vector
from .cleaning_figure import Box, data_box, lettering
from .cleaning_surface import blemishes, terraces
from .image_file import Image, read_image
from .picture import Picture, check_shape

_COARSE = 256  # pixels a side, at which steps and bubbles are looked for


class Cleaned(NamedTuple):
    """An image's data, levelled and scaled, with NaN for what is left out."""

    values: Vector
    #: Where they lie in the image, and the same as ``crop`` counts it.
    box: Box
    corners: tuple[int, int, int, int]
    #: All of the image, scaled, and by reason the pixels of it that are left out.
    whole: Vector
    parts: dict[str, Vector]
    notes: list[str]

    @property
    def words(self) -> str:
        """Which pixels the data are."""
        (rows, columns), corners = self.values.shape, ",".join(map(str, self.corners))
        return f"the {columns} × {rows} pixels at {corners} (left, top, right, bottom)"


def cleaned(image: Image, crop: Any = None, mask: Any = None) -> Cleaned:
    """``crop`` and ``mask`` are those of ``measure_image``."""
    whole, cropped = _scaled(image.values, image.name), _crop_box(image, crop)
    masked = None if mask is None else _mask(image, mask)
    inner, panels = data_box(whole[cropped])
    rows, columns = (
        slice(a.start + b.start, a.start + b.stop) for a, b in zip(cropped, inner, strict=True)
    )
    box, parts, notes = (rows, columns), {}, []
    for reason, around, kept in (("cropped", np.s_[:, :], cropped), ("margins", cropped, box)):
        if whole[kept].size < whole[around].size:
            parts[reason] = np.zeros(whole.shape, bool)
            parts[reason][around], parts[reason][kept] = True, False
    values = whole[box].copy()

    def leave_out(reason: str, where: Vector) -> None:
        if where.any() and (where := where & np.isfinite(values)).any():
            values[where] = np.nan
            parts[reason] = np.zeros(whole.shape, bool)
            parts[reason][box] = where
            notes.append(f"left out as {reason}: {where.sum():,} of {where.size:,} pixels")

    if masked is not None:
        leave_out("masked", masked[box])
    if parts:
        _check_rest(values, image.name, parts, 0)
    leave_out("lettering", lettering(values))
    if "lettering" in parts:
        _check_rest(values, image.name, parts, 0)
    coarse, fine, spread = _binned(values)
    if found := terraces(coarse, fine):
        values -= found[0][spread]
        notes.append(f"terraces at {found[2]} heights were levelled")
        leave_out("steps", found[1][spread])
        coarse, fine, spread = _binned(values)
    for reason, where in zip(("bubbles or dirt", "spikes"), blemishes(coarse, fine), strict=True):
        if where.any():
            leave_out(reason, where[spread])
    if parts:
        _check_rest(values, image.name, parts, 1e-6 * float(np.ptp(found[0])) if found else 0)
        values = _scaled(values, image.name)
    rows = _as_shown(image, rows)
    corners = columns.start, rows.start, columns.stop, rows.stop
    result = Cleaned(values, box, corners, whole, parts, notes)
    if "margins" in parts or "cropped" in parts:
        rest = "; margins, with any axes and colour bar, are left out" * ("margins" in parts)
        notes.insert(0, f"the data are {result.words}{rest}")
    if panels > 1:
        warn_accuracy(
            f"{image.name} seems to have {panels} panels, and the largest is measured: "
            f"{result.words}. Crop it to the one that you mean."
        )
    return result


def _check_rest(values: Vector, name: str, parts: dict[str, Vector], round_off: float) -> None:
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
    """In single precision, about a level that no spike moves."""
    low, high = np.nanmin(values), np.nanmax(values)
    if low == high:
        raise InputError(f"Every pixel of {name} is {low:g}; check the file, or its channel.")
    some = values[:: len(values) // 64 + 1, :: values.shape[1] // 64 + 1]
    level = np.nanmedian(some if np.isfinite(some).any() else values)
    return ((values - level) / (high - low)).astype(np.float32)


def _binned(values: Vector) -> tuple[Floats, float, tuple[Vector, ...]]:
    """Means of blocks, the size of the detail within them, and each pixel's block as an index."""
    coarse = Picture(values, np.ones(2)).binned(math.ceil(math.sqrt(values.size) / _COARSE))
    rows, columns = (
        np.minimum(np.arange(n) // int(step), m - 1)
        for n, step, m in zip(values.shape, coarse.pixel[::-1], coarse.values.shape, strict=True)
    )
    detail = abs(values[::7, ::7] - coarse.values[np.ix_(rows[::7], columns[::7])])
    detail = detail[np.isfinite(detail)]
    fine = float(np.quantile(detail, 0.7)) if len(detail) else 0.0
    return coarse.values.astype(float), fine, np.ix_(rows, columns)


def _as_shown(image: Image, rows: slice) -> slice:
    """Rows of the values as a viewer counts them, or the other way round."""
    count = len(image.values)
    return slice(count - rows.stop, count - rows.start) if image.from_top else rows


def _crop_box(image: Image, crop: Any) -> Box:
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
    """True where pixels are left out, in the order of the image's values."""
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
    low, high = (known.min(), known.max()) if len(known) else (0, 0)
    bright = levels > ((low + high) / 2 if low < high else 0)
    return bright[::-1] if image.from_top else bright
