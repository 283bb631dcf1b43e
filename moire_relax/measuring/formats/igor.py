"""Igor binary waves (.ibw), as Asylum and Omicron write them. Their axes are x and y."""

from __future__ import annotations

import struct
from itertools import takewhile
from typing import Any

import numpy as np

from ...extras import require
from ..picture import check_shape
from .base import Image, ImageFile, ScanSettings, entries, scan_settings

#: The sizes in bytes of the file's header, of the wave's, and of both.
_FILE_HEADER = 64
_WAVE_HEADER = 320
_HEADERS = _FILE_HEADER + _WAVE_HEADER
#: Each label fills this many bytes.
_LABEL = 32
_SIZES = {2: 4, 4: 8, 8: 1, 16: 2, 32: 4, 72: 1, 80: 2, 96: 4}  # of each type of real number


def read_igor(source: ImageFile) -> Image:
    """Read one layer of an Igor wave, whose layers are its channels."""
    require("measure")
    from igor2.binarywave import load

    unread = _checked(source)
    wave = load(str(source.path))["wave"]
    header = wave["wave_header"]
    data = np.atleast_3d(wave["wData"]).T
    labels = _layer_labels(source, wave["bin_header"])
    labels = labels if len(labels) == len(data) else [""] * len(data)
    values, notes = source.chosen(zip(labels, data, strict=True))
    # A unit of more than three letters is kept apart.
    ends = np.cumsum([0, *wave["bin_header"]["dimEUnitsSize"]])
    names = []
    for axis in (0, 1):
        long_unit = wave["dimension_units"][ends[axis] : ends[axis + 1]]
        short_unit = b"".join(takewhile(bool, header["dimUnits"][axis]))
        names.append(_decoded(long_unit or short_unit))
    steps = header["sfA"][:2]
    right, up = (-1 if step < 0 else 1 for step in steps)
    image = source.image(values[::up, ::right], notes + unread).probed(_settings(wave["note"]))
    return image.scaled(abs(steps), names)


def _layer_labels(source: ImageFile, sizes: Any) -> list[str]:
    """Return the layers' labels, each up to its first zero byte.

    What follows that byte is left over from an older label, and igor2 would join it on.
    """
    earlier_parts = ("wfmSize", "formulaSize", "noteSize", "dataEUnitsSize", "dimEUnitsSize")
    start = _FILE_HEADER + sum(int(np.sum(sizes[part])) for part in earlier_parts)
    of_columns, of_rows, of_layers, _ = map(int, sizes["dimLabelsSize"])
    with source.path.open("rb") as file:
        file.seek(start + of_columns + of_rows)
        block = file.read(of_layers)
    # The first label is that of the axis itself.
    fields = (block[place : place + _LABEL] for place in range(_LABEL, len(block), _LABEL))
    return [_decoded(field.partition(b"\0")[0]) for field in fields]


def _settings(note: bytes) -> ScanSettings:
    """Return the scan's angle and direction, which Asylum writes into a wave's note."""
    stated = entries(note.decode("latin-1"), ":")
    direction = {"0": "up", "1": "down"}.get(stated.get("scandown", ""), "")
    return scan_settings(stated.get("scanangle", ""), direction)


def _decoded(unit: bytes) -> str:
    """Return a unit's or a label's name from UTF-8, or from Latin-1 if it is no UTF-8."""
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
