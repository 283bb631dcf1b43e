"""Igor binary waves (.ibw), as Asylum and Omicron write them. Their axes are x and y."""

from __future__ import annotations

import struct

import numpy as np

from ...extras import require
from ..picture import check_shape
from .base import Image, ImageFile

#: The sizes in bytes of the file's header, of the wave's, and of both.
_FILE_HEADER = 64
_WAVE_HEADER = 320
_HEADERS = _FILE_HEADER + _WAVE_HEADER
_SIZES = {2: 4, 4: 8, 8: 1, 16: 2, 32: 4, 72: 1, 80: 2, 96: 4}  # of each type of real number


def read_igor(source: ImageFile) -> Image:
    """Read one layer of an Igor wave, whose layers are its channels."""
    require("measure")
    from igor2.binarywave import load

    unread = _checked(source)
    wave = load(str(source.path))["wave"]
    header = wave["wave_header"]
    data = np.atleast_3d(wave["wData"]).T
    labels = [label.decode("latin-1") for label in wave["labels"][2][1:]]
    labels = labels if len(labels) == len(data) else [""] * len(data)
    values, notes = source.chosen(zip(labels, data, strict=True))
    # A unit of more than three letters is kept apart.
    ends = np.cumsum([0, *wave["bin_header"]["dimEUnitsSize"]])
    names = [
        _decoded(wave["dimension_units"][ends[i] : ends[i + 1]] or b"".join(header["dimUnits"][i]))
        for i in (0, 1)
    ]
    steps = header["sfA"][:2]
    right, up = (-1 if step < 0 else 1 for step in steps)
    return source.image(values[::up, ::right], notes + unread).scaled(abs(steps), names)


def _decoded(unit: bytes) -> str:
    """Return a unit's name from UTF-8, or from Latin-1 if it is no UTF-8."""
    return unit.decode("utf-8" if unit.decode(errors="ignore").encode() == unit else "latin-1")


def _checked(source: ImageFile) -> tuple[str, ...]:
    """Check the sizes in the headers before anything is allocated by them, and return any note."""
    with source.path.open("rb") as file:
        start = file.read(_HEADERS)
        size = file.seek(0, 2)
        file.seek(max(size - 5, 0))
        has_preview = file.read() == b"MFP3D"  # Asylum appends one
    order = "<" if start[0] else ">"
    if len(start) < _HEADERS or int(np.frombuffer(start, f"{order}u2").sum()) % 2**16:
        raise source.damaged("its header fails its checksum")
    parts = struct.unpack_from(f"{order}13I", start, 4)
    count, kind = struct.unpack_from(f"{order}IH", start, 76)
    columns, rows, layers, chunks = struct.unpack_from(f"{order}4I", start, 132)
    if kind not in _SIZES or not rows or chunks:
        raise source.unsupported("is a wave of text, of complex numbers, or of one or four axes")
    check_shape((rows, columns), source.name)
    count_agrees = count == rows * columns * max(layers, 1)
    size_agrees = parts[0] == _WAVE_HEADER + count * _SIZES[kind]
    spare = size - _FILE_HEADER - sum(parts)
    if not count_agrees or not size_agrees or spare < 0:
        raise source.damaged(f"the sizes in its header do not add up to its {size:,} bytes")
    if spare > 0 and not has_preview:
        return (f"{spare:,} bytes after its wave are not read",)
    return ()
