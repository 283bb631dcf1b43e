"""Createc .dat: 16384 bytes of header, a spare number, and each channel with its top row first."""

from __future__ import annotations

import math
import zlib

from ..picture import check_shape
from .base import MAX_BYTES, Image, ImageFile, entries, scan_settings

#: Pixels whose stated shape differs from the scanner's by less than this fraction differ only by
#: rounding.
_SHAPE_TOLERANCE = 0.002
_HEADER = 16384  # bytes
_PADDING = 16_000_000  # bytes that may follow the images


def read_createc(source: ImageFile) -> Image:
    """Read one channel of a Createc file, in its converter's units. 0 is the forward height."""
    data = source.path.read_bytes()
    named = entries(data[:_HEADER].decode("latin-1"), "=")
    header = {key.split(" / ")[0]: value for key, value in named.items()}
    count, rows, columns = (int(header[key]) for key in ("channels", "num.y", "num.x"))
    check_shape((rows, columns), source.name)
    kind, size = ("<i2", 2) if data.startswith(b"[Parameter]") else ("<f4", 4)
    end = size * (1 + count * rows * columns)
    body = data[_HEADER:]
    if not 0 < end <= MAX_BYTES:
        raise source.unsupported(f"announces {count} channels, of {end:,} bytes in all")
    if data.startswith(b"[Paramco32]"):
        stream = zlib.decompressobj()
        body = stream.decompress(body, end + _PADDING)
        if not stream.eof:
            raise source.damaged("its compressed pixels do not end where they should")
    frames = source.frames(body[size:end], kind, (count, rows, columns))
    values, notes = source.chosen(("", frame) for frame in frames)
    width = float(header.get("length x[a]", 0)) / columns
    height = float(header.get("length y[a]", 0)) / rows
    x_step, y_step = (_step(header, axis) for axis in "xy")
    if (
        x_step
        and y_step
        and abs(height * x_step - width * y_step) > _SHAPE_TOLERANCE * width * y_step
    ):
        height = width * y_step / x_step
        notes += ("its stated height does not fit its rows, so the scanner's step is used",)
    scan = scan_settings(header.get("rotation", ""), "")
    return source.image(values[::-1], notes).probed(scan).scaled((width, height), ["Å"] * 2)


def _step(header: dict[str, str], axis: str) -> float:
    """Return the scanner's step between pixels, up to a factor that both axes share, or 0."""
    keys = f"delta {axis}", f"gain{axis}", f"{axis}piezoconst"
    return abs(math.prod(float(header.get(key, 0)) for key in keys))
