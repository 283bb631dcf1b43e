"""What the readers share: the image, the choice of a channel, and checked blocks of numbers."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from ... import checks
from ...errors import InputError
from ...io import units
from ...numerics.arrays import Floats, Vector
from ..picture import LONGEST, SHORTEST, check_shape

MAX_BYTES = 1_000_000_000
EXPORT = "Export the image as a text matrix, .gsf or an uncompressed TIFF, as Gwyddion can."
NO_LENGTH = "is no known length"
Channel = str | int | None
T = TypeVar("T")


class Image(NamedTuple):
    """Values with NaN for what is missing, and the pixels' (width, height) in Å if it is known."""

    values: Floats
    name: str
    pixel: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()
    #: Whether the format's viewer shows the last row at the top, and counts the rows from there.
    from_top: bool = False
    #: The title of the column that held the values, if they came from one.
    title: str = ""
    #: The x and y that the file gives its first pixel, counted in pixels.
    first_pixel: tuple[float, float] = (0.0, 0.0)

    def pixel_for(self, width: float | None, height: float | None) -> Floats | None:
        """The pixels' size for these sides in Å. One side alone keeps the file's shape of pixel."""
        (rows, columns), shape = self.values.shape, np.array(self.pixel or (1.0, 1.0))
        if width and height:
            return np.array([width / columns, height / rows])
        if width:
            return shape * (width / columns / shape[0])
        return shape * (height / rows / shape[1]) if height else None

    def noting(self, *notes: str) -> Image:
        """With more notes."""
        return self._replace(notes=(*self.notes, *notes))

    def scaled(self, sizes: Sequence[float], names: Sequence[str]) -> Image:
        """With a pixel's width and height in their units, or a note of why they are of no use."""
        x, y = (
            float(size) * (units.known_length(name) or 0)
            for size, name in zip(sizes, names, strict=True)
        )
        if SHORTEST <= x <= LONGEST and SHORTEST <= y <= LONGEST:
            return self._replace(pixel=(x, y))
        stated = " × ".join(
            f"{size:g} {name[:20]}" for size, name in zip(sizes, names, strict=True)
        )
        return self.noting(f"its pixel of {stated} {NO_LENGTH}") if any(names) else self


class Source(NamedTuple):
    """A file's unpacked content, the name that its user gave, and the channel asked for."""

    path: Path
    name: str
    channel: Channel

    def image(self, values: Vector, notes: Iterable[str] = ()) -> Image:
        """Of values whose last row is the top one on a screen."""
        return Image(values, self.name, None, tuple(notes), from_top=True)

    def chosen(self, images: Iterable[tuple[str, T]]) -> tuple[T, tuple[str, ...]]:
        """One of the file's named images, and a note of which, if it has several."""
        options: dict[str, T] = {}
        for index, (name, image) in enumerate(images):
            options[f"{name}-{index}" if name in options else name or str(index)] = image
        if not options:
            raise self.unsupported("holds no image")
        if self.channel is None:
            name = next((key for key in options if key.casefold() == "z"), next(iter(options)))
        else:
            name = checks.choice(str(self.channel), "channel (--channel)", options)
        listed = ", ".join(list(options)[:12]) + ", ..." * (len(options) > 12)
        return options[name], (f"the channel is {name}, of {listed}",) * (len(options) > 1)

    def refuse_channel(self) -> None:
        """For a file with one image that has no name."""
        if self.channel is not None:
            raise InputError(f"{self.name} holds one image; leave out the channel.")

    def unsupported(self, what: str) -> InputError:
        """For a file that may well be sound."""
        return InputError(f"{self.name} {what}, which is not supported. {EXPORT}")

    def damaged(self, why: str) -> InputError:
        """For a file that contradicts itself."""
        return InputError(f"{self.name} is cut short or damaged: {why}. Copy it again.")

    def frames(self, data: bytes | memoryview, kind: str, shape: tuple[int, int, int]) -> Vector:
        """A view of bytes that must be just these images × rows × columns."""
        needed = shape[0] * shape[1] * shape[2] * np.dtype(kind).itemsize
        if len(data) != needed:
            raise self.damaged(f"it announces {needed:,} bytes of pixels, and has {len(data):,}")
        check_shape(shape[1:], self.name)
        return np.frombuffer(data, kind).reshape(shape)

    def split(self, end: bytes) -> tuple[str, memoryview]:
        """The text before a mark, and the bytes after it."""
        data = self.path.read_bytes()
        if (place := data.find(end)) < 0:
            raise self.damaged("its header does not end")
        try:
            header = data[:place].decode()
        except UnicodeDecodeError:
            header = data[:place].decode("latin-1")
        return header, memoryview(data)[place + len(end) :]


def entries(header: str, separator: str) -> dict[str, str]:
    """The lines of a key and a value, with the keys in lower case."""
    pairs = (line.partition(separator) for line in header.replace("\r", "\n").split("\n"))
    return {key.strip().casefold(): value.strip() for key, found, value in pairs if found}
