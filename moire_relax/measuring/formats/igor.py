"""Igor binary waves (.ibw), as Asylum and Omicron write them. Their axes are x and y."""

from __future__ import annotations

import struct

import numpy as np

from ...extras import require
from ..picture import check_shape
from .base import Image, Source

_HEADERS = 384  # bytes
_SIZES = {2: 4, 4: 8, 8: 1, 16: 2, 32: 4, 72: 1, 80: 2, 96: 4}  # of each type of real number


def read_igor(source: Source) -> Image:
    """The layers of a wave are its channels."""
    require("measure")
    from igor2.binarywave import load

    unread = _checked(source)
    wave = load(str(source.path))["wave"]
    header, data = wave["wave_header"], np.atleast_3d(wave["wData"]).T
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
    return unit.decode("utf-8" if unit.decode(errors="ignore").encode() == unit else "latin-1")


def _checked(source: Source) -> tuple[str, ...]:
    """The sizes that the headers state, before anything is allocated by them; and any note."""
    with source.path.open("rb") as file:
        start, size = file.read(_HEADERS), file.seek(0, 2)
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
    agree = count == rows * columns * max(layers, 1) and parts[0] == 320 + count * _SIZES[kind]
    if not agree or (spare := size - 64 - sum(parts)) < 0:
        raise source.damaged(f"the sizes in its header do not add up to its {size:,} bytes")
    return (f"{spare:,} bytes after its wave are not read",) * (spare > 0 and not has_preview)
