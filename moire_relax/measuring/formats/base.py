"""What the readers share: the image, the choice of a channel, and checked blocks of numbers."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ... import checks
from ...errors import InputError
from ...io import units
from ...io.table import number_in
from ...numerics.arrays import Floats, Vector
from ..picture import LONGEST, SHORTEST, check_shape

#: A file is read whole, so its size is limited, also after unpacking.
MAX_BYTES = 1_000_000_000
EXPORT = "Export the image as a text matrix, .gsf or an uncompressed TIFF, as Gwyddion can."
#: The end of a note on a scale that is of no use, by which a later refusal finds that note.
NO_LENGTH = "is no known length"
#: The note on a file of bare rows.
ROW_ORDER = (
    "the file states no row order, so its first row is taken for the bottom, which affects φ"
)
#: The names that instruments give to a height, such as "Z (Forward)", "HeightRetrace" or "Topo".
_HEIGHT = re.compile(r"(?!.*error)(?:z(?![a-z])|zsensor|height|topo|höhe|hauteur)", re.I)
#: A message lists at most this many channels.
_CHANNELS_LISTED = 12
Channel = str | int | None
T = TypeVar("T")


class ScanSettings(NamedTuple):
    """The settings of a scanning probe that its distortion depends on.

    Attributes:
        angle_deg: The angle of the scan's frame in degrees, or None if the header has none.
        direction: "up" or "down", along the slow axis, or None if the header has none.
    """

    angle_deg: float | None = None
    direction: str | None = None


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
    #: Whether the format is that of a scanning probe, whose axes are distorted.
    is_scanning_probe: bool = False
    #: The scan's angle and direction, if the header states either.
    scan: ScanSettings | None = None

    def pixel_for(self, width: float | None, height: float | None) -> Floats | None:
        """Return the pixels' size in Å for these sides, or None if neither is given.

        One side alone keeps the file's shape of pixel.
        """
        rows, columns = self.values.shape
        shape = np.array(self.pixel or (1.0, 1.0))
        if width and height:
            return np.array([width / columns, height / rows])
        if width:
            return shape * (width / columns / shape[0])
        return shape * (height / rows / shape[1]) if height else None

    def noting(self, *notes: str) -> Image:
        """Return the image with these notes added."""
        return self._replace(notes=(*self.notes, *notes))

    def probed(self, scan: ScanSettings | None = None) -> Image:
        """Return the image marked as a scanning probe's, with any settings from its header."""
        stated = None if scan == ScanSettings() else scan
        return self._replace(is_scanning_probe=True, scan=stated)

    def scaled(self, sizes: Sequence[float], names: Sequence[str]) -> Image:
        """Return the image with a pixel's width and height, given in the units that are named.

        If they are of no use, the image gets a note that says so.
        """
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


class ImageFile(NamedTuple):
    """A file's unpacked content, the name that its user gave, and the channel asked for."""

    path: Path
    name: str
    channel: Channel

    def image(self, values: Vector, notes: Iterable[str] = ()) -> Image:
        """Return this file's image, from values whose last row is the top one on a screen."""
        return Image(values, self.name, None, tuple(notes), from_top=True)

    def chosen(
        self, images: Iterable[tuple[str, T]], default: str | None = None
    ) -> tuple[T, tuple[str, ...]]:
        """Return the named image that was asked for, and a note of which, if there are several.

        If none was asked for, it is the one named ``default``, or the height, or else the first.
        """
        options: dict[str, T] = {}
        for index, (name, image) in enumerate(images):
            options[f"{name}-{index}" if name in options else name or str(index)] = image
        if not options:
            raise self.unsupported("holds no image")
        if self.channel is None:
            name = default or _height_or_first(list(options))
        else:
            name = checks.choice(str(self.channel), "channel (--channel)", options)
        if len(options) == 1:
            return options[name], ()
        listed = ", ".join(list(options)[:_CHANNELS_LISTED])
        if len(options) > _CHANNELS_LISTED:
            listed += ", ..."
        return options[name], (f"the channel is {name}, of {listed}",)

    def refuse_channel(self) -> None:
        """Raise InputError if a channel was asked of this file, which has one unnamed image."""
        if self.channel is not None:
            raise InputError(f"{self.name} holds one image; leave out the channel.")

    def unsupported(self, what: str) -> InputError:
        """Return the error for a file that may well be sound, but cannot be read here."""
        return InputError(f"{self.name} {what}, which is not supported. {EXPORT}")

    def damaged(self, why: str) -> InputError:
        """Return the error for a file that contradicts itself."""
        return InputError(f"{self.name} is cut short or damaged: {why}. Copy it again.")

    def frames(self, data: bytes | memoryview, kind: str, shape: tuple[int, int, int]) -> Vector:
        """Return a view of bytes as (images, rows, columns), or refuse any other number of them."""
        needed = shape[0] * shape[1] * shape[2] * np.dtype(kind).itemsize
        if len(data) != needed:
            raise self.damaged(f"it announces {needed:,} bytes of pixels, and has {len(data):,}")
        check_shape(shape[1:], self.name)
        return np.frombuffer(data, kind).reshape(shape)

    def check_extent(self, page: Any) -> None:
        """Raise InputError if the pixels of a TIFF's page run past the end of the file."""
        if max(np.add(page.dataoffsets, page.databytecounts)) > page.parent.filehandle.size:
            raise self.damaged("its pixels run past its end")

    def split(self, end: bytes) -> tuple[str, memoryview]:
        """Return the file's text before a mark, and its bytes after that mark."""
        data = self.path.read_bytes()
        place = data.find(end)
        if place < 0:
            raise self.damaged("its header does not end")
        try:
            header = data[:place].decode()
        except UnicodeDecodeError:
            header = data[:place].decode("latin-1")
        return header, memoryview(data)[place + len(end) :]


def _height_or_first(names: list[str]) -> str:
    """Return the channel named Z, or else the first that is a height, or else the first."""
    named_z = [name for name in names if name.casefold() == "z"]
    heights = [name for name in names if _HEIGHT.match(name)]
    return (named_z + heights + names)[0]


def scan_settings(angle: str, direction: str) -> ScanSettings:
    """Return the settings for a header's texts of the angle in degrees and of the direction."""
    word = direction.casefold()
    return ScanSettings(number_in(angle), word if word in ("up", "down") else None)


def entries(header: str, separator: str) -> dict[str, str]:
    """Return a header's lines of a key and a value as a dict, with the keys in lower case."""
    pairs = (line.partition(separator) for line in header.replace("\r", "\n").split("\n"))
    return {key.strip().casefold(): value.strip() for key, found, value in pairs if found}
