"""Pixels with their size. x runs along the columns and y along the rows, from the first pixel."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..numerics.arrays import Floats, Vector

#: A side with fewer pixels cannot hold a lattice's few periods, at several pixels each.
MIN_SIDE = 16
#: This limit of 6000 × 6000 bounds the memory of the Fourier transforms.
MAX_PIXELS = 36_000_000
#: The range of a measured length in Å. No microscope resolves the first, and no sample spans the
#: second, which is a metre. Far outside it, the squares and inverses of lengths overflow.
SHORTEST = 1e-6
LONGEST = 1e10


class Picture(NamedTuple):
    """Pixels with their size and position.

    Attributes:
        values: The pixels, of shape (rows, columns), with NaN where one is missing.
        pixel: A pixel's (width, height) in Å.
        start: The (x, y) of the first pixel's centre, in Å.
        left_out: The image that the picture was cut from, or None if all of that is used as it
            came. A part of a picture has None.
    """

    values: Vector
    pixel: Floats
    start: Floats = np.zeros(2)
    left_out: LeftOut | None = None

    @property
    def size(self) -> Floats:
        """The picture's (width, height) in Å."""
        return self.pixel * self.values.shape[::-1]

    @property
    def centre(self) -> Floats:
        """The (x, y) of the picture's middle, in Å."""
        return self.start + (self.size - self.pixel) / 2

    def axes(self) -> tuple[Floats, Floats]:
        """Return the x of each column and the y of each row, in Å from the centre."""
        x, y = (np.arange(n) - (n - 1) / 2 for n in self.values.shape[::-1])
        return x * self.pixel[0], y * self.pixel[1]

    def places(self) -> Floats:
        """Return each pixel's (x, y) in Å from the centre, of shape (rows, columns, 2)."""
        return np.stack(np.meshgrid(*self.axes()), axis=-1)

    def part(self, rows: slice, columns: slice) -> Picture:
        """Return the rectangle with these rows and columns, in the same axes."""
        first = np.array([columns.start or 0, rows.start or 0])
        return Picture(self.values[rows, columns], self.pixel, self.start + first * self.pixel)

    def halves(self, axis: int) -> tuple[Picture, Picture]:
        """Return the left and the right half for axis 0, or the lower and the upper for axis 1."""
        middle = self.values.shape[1 - axis] // 2
        first = slice(middle)
        second = slice(middle, None)
        whole = slice(None)
        if axis == 0:
            return self.part(whole, first), self.part(whole, second)
        return self.part(first, whole), self.part(second, whole)

    def trimmed(self) -> Picture:
        """Return the picture without empty rows and columns at its edges, as of a stopped scan."""
        known = np.isfinite(self.values)
        rows = np.flatnonzero(known.any(axis=1))
        columns = np.flatnonzero(known.any(axis=0))
        if len(rows) == 0:
            return self.part(slice(0), slice(0))
        return self.part(slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1))

    def binned(self, length: float) -> Picture:
        """Return the picture as the means of blocks, whose sides are at most ``length`` Å."""
        largest = np.array(self.values.shape[::-1]) // MIN_SIDE
        wide, high = np.maximum(np.minimum(length // self.pixel, largest), 1).astype(int)
        if wide == high == 1:
            return self
        rows = len(self.values) // high
        columns = self.values.shape[1] // wide
        blocks = self.values[: rows * high, : columns * wide].reshape(rows, high, columns, wide)
        means = blocks.sum(axis=1).sum(axis=2) / int(wide * high)
        if not np.isfinite(means).all():
            known = np.isfinite(blocks)
            counts = known.sum(axis=1).sum(axis=2)
            sums = np.where(known, blocks, 0).sum(axis=1).sum(axis=2)
            means = np.where(counts, sums / np.maximum(counts, 1), np.nan).astype(means.dtype)
        pixel = self.pixel * (wide, high)
        return Picture(means, pixel, self.start + (pixel - self.pixel) / 2)


class LeftOut(NamedTuple):
    """What a plot needs to show an image as it came, and what was done to it."""

    #: All of the image, not levelled, in the same x and y as the picture that was cut from it.
    whole: Picture
    #: By reason, a mask of the shape of ``whole`` that is true where pixels were left out. The
    #: reasons
    #: are words for a legend, as "margins" or "spikes". No mask is empty, and no two overlap.
    parts: dict[str, Vector]
    #: The data's (left, top, right, bottom), as ``crop`` counts them.
    box: tuple[int, int, int, int]


def check_shape(shape: tuple[int, ...], name: str, most: int = MAX_PIXELS) -> None:
    """Refuse a picture that is too small or too large, by its rows and columns."""
    if min(shape) < MIN_SIDE:
        raise InputError(
            f"{name} has {shape[1]} × {shape[0]} pixels; give at least {MIN_SIDE} a side. For a "
            "list of AA positions, use measure_sites (--sites)."
        )
    if shape[0] * shape[1] > most:
        raise UnsupportedProblemError(
            f"{name} has {shape[1]} × {shape[0]} pixels, past the limit of {most:,}. Crop it, or "
            "bin it to about ten pixels a period."
        )


def pixel_array(values: Any, name: str, most: int = MAX_PIXELS) -> Floats:
    """Return a user's matrix as floats with NaN for what is masked or not finite, or refuse it."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length; give a regular array.") from None
    if array.dtype.kind not in "biuf" or array.ndim != 2:
        raise InputError(
            f"{name} holds {array.dtype.name} values of shape {array.shape}; give real numbers in "
            "rows and columns, with NaN for a missing pixel."
        )
    check_shape(array.shape, name, most)
    missing = ~np.isfinite(array) | np.ma.getmaskarray(values)
    if missing.all():
        raise InputError(f"Every pixel of {name} is missing; check the file, or its channel.")
    return np.where(missing, np.nan, array.astype(float, copy=False))


def measurable_length(value: Any, name: str) -> float:
    """Return a length in Å as a float, or refuse one that no measurement of a sample can have."""
    length = checks.positive(value, name)
    if not SHORTEST <= length <= LONGEST:
        raise InputError(
            f"{name} = {length:g} Å is outside the range of {SHORTEST:g} to {LONGEST:g} Å. Check "
            "the number and its unit."
        )
    return length


def pixel_sizes(value: Any) -> Floats:
    """Return a pixel's (width, height) in Å from one number or two, or raise InputError."""
    pair = value if isinstance(value, tuple | list) or np.ndim(value) == 1 else (value, value)
    if len(pair) != 2:
        raise InputError(f"pixel_size = {value!r} is neither a size nor (width, height); give Å.")
    return np.array([measurable_length(size, "pixel_size") for size in pair])
