"""Park Systems' TIFF. Its picture is a thumbnail, and a tag holds the data, bottom row first."""

from __future__ import annotations

import struct
from typing import Any

from .base import Image, ImageFile, ScanSettings

#: The numbers of the tags.
_MARK_TAG = 50432
_VERSION_TAG = 50433
_DATA_TAG = 50434
_HEADER_TAG = 50435
#: The first tag holds this mark, and the second one of these versions.
_MARK = 0x0E031301
_VERSION_1 = 0x01000001
_VERSION_2 = 0x01000002
#: The fields of the little-endian header, each with its first byte and its layout.
_FIELDS = {
    "content": (0, "<I"),
    "channel": (4, "64s"),
    "columns": (100, "<I"),
    "rows": (104, "<I"),
    "angle_deg": (108, "<d"),
    "runs_up": (132, "<I"),
    "width_um": (140, "<d"),
    "height_um": (148, "<d"),
    "gain": (220, "<d"),
    "scale": (228, "<d"),
    "offset": (236, "<d"),
    "pixel_type": (348, "<I"),
}
#: NumPy's type for each code of the pixels. Version 1 has only the first.
_KINDS = {0: "<i2", 1: "<i4", 2: "<f4"}


def is_park(file: Any) -> bool:
    """Return whether an open TIFF was written by a microscope of Park Systems."""
    return bool(file.pages.first.tags.valueof(_MARK_TAG) == _MARK)


def read_park(source: ImageFile, file: Any) -> Image:
    """Read the one channel of an open TIFF of Park Systems, in the unit of its header."""
    version = file.pages.first.tags.valueof(_VERSION_TAG)
    if version not in (_VERSION_1, _VERSION_2):
        raise source.unsupported("is a TIFF of Park Systems in an unknown version")
    header = _tag_bytes(source, file, _HEADER_TAG)
    pixel_type = _field(header, "pixel_type") if version == _VERSION_2 else 0
    if _field(header, "content") != 0 or pixel_type not in _KINDS:
        raise source.unsupported("holds a profile, spectra or an unknown type of pixel")
    rows = _field(header, "rows")
    columns = _field(header, "columns")
    data = _tag_bytes(source, file, _DATA_TAG)
    counts = source.frames(data, _KINDS[pixel_type], (1, rows, columns))[0]
    # A factor that is zero was not set.
    gain = _field(header, "gain") or 1.0
    scale = _field(header, "scale") or 1.0
    values = gain * (scale * counts.astype(float) + _field(header, "offset"))

    name = _field(header, "channel").decode("utf-16-le", "replace").partition("\0")[0]
    source.chosen([(name, None)])
    direction = "up" if _field(header, "runs_up") else "down"
    image = source.image(values).probed(ScanSettings(_field(header, "angle_deg"), direction))
    sizes = _field(header, "width_um") / columns, _field(header, "height_um") / rows
    return image.scaled(sizes, ["µm"] * 2)


def _field(header: bytes, name: str) -> Any:
    """Return the value of one of the header's fields."""
    start, layout = _FIELDS[name]
    return struct.unpack_from(layout, header, start)[0]


def _tag_bytes(source: ImageFile, file: Any, number: int) -> bytes:
    """Return a tag's bytes as they are stored, or raise InputError if the tag is lost."""
    tag = file.pages.first.tags.get(number)
    if tag is None:
        raise source.damaged("it has a thumbnail, and lacks the data")
    file.filehandle.seek(tag.valueoffset)
    return bytes(file.filehandle.read(tag.valuebytecount))
