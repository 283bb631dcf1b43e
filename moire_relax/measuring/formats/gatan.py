"""Gatan's .dm3: a tree of tags. Its images store the top row first."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError
from .base import Image, ImageFile

#: The codes of the tree's two kinds of entry.
_GROUP = 20
_TAG = 21
#: The codes of the tags that hold more than one number.
_STRUCT = 15
_STRING = 18
_ARRAY = 20
#: The code of the 16-bit letters of a string.
_LETTER = 4
#: NumPy's type for each code of a tag's numbers, from 2 on, and for each code of real pixels.
_TAG_KINDS = dict(enumerate(("i2", "i4", "u2", "u4", "f4", "f8", "u1", "i1", "u1", "i8", "u8"), 2))
_PIXEL_KINDS = {1: "i2", 2: "f4", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4", 12: "f8", 14: "u1"}
#: A deeper tree is taken for damage, before it exhausts Python's recursion.
_MAX_DEPTH = 50


def read_gatan(source: ImageFile) -> Image:
    """Read one image, or one layer of a stack, of a .dm3 file. Its thumbnail is no channel."""
    tags = _Tags(source)
    root = tags.group()
    options = []
    for entry in root["ImageList"].values():
        data = entry["ImageData"]
        name = _text(entry.get("Name"))
        columns, *others = (int(size[0]) for size in data["Dimensions"].values())
        kind = _PIXEL_KINDS.get(int(data["DataType"][0]))
        if kind is None or len(others) not in (1, 2):
            continue
        layers = others[1] if len(others) == 2 else 1
        shape = (layers, others[0], columns)
        frames = source.frames(data["Data"].view("u1").data, tags.order + kind, shape)
        options += [(name, (frame, data)) for frame in frames]
    if not options:
        raise source.unsupported("holds only spectra, colours or complex numbers")
    channel, notes = source.chosen(options)
    values, data = channel
    image = source.image(values[::-1], notes)
    axes = list(data.get("Calibrations", {}).get("Dimension", {}).values())[:2]
    names = [_text(axis.get("Units")) for axis in axes]
    if any(name.startswith("1/") for name in names):
        raise InputError(
            f"{source.name} is a diffraction pattern, in {names[0]}; give an image in real space."
        )
    return image.scaled([axis["Scale"][0] for axis in axes], names) if len(axes) == 2 else image


def _text(letters: Any) -> str:
    """Return a tag's UTF-16 letters as a string, which is empty if there is no tag."""
    return "" if letters is None else letters.astype("<u2").tobytes().decode("utf-16-le", "replace")


class _Tags:
    """A walk through the tree. Every value is a view of the file, so no size allocates memory."""

    def __init__(self, source: ImageFile) -> None:
        self._source = source
        self._data = memoryview(source.path.read_bytes())
        self._place = 8  # past the version and the file's size
        self.order = "<" if self._whole(4) else ">"

    def group(self, depth: int = 0) -> dict[Any, Any]:
        """Read a group, and return its entries by name, or by number where they have none."""
        self._take(2)
        entries: dict[Any, Any] = {}
        for index in range(self._whole(4)):
            kind = self._whole(1)
            name = bytes(self._take(self._whole(2))).decode("latin-1")
            if kind not in (_GROUP, _TAG) or depth > _MAX_DEPTH:
                raise self._source.damaged(f"it has no tag before byte {self._place:,}")
            entries[name or index] = self.group(depth + 1) if kind == _GROUP else self._value()
        return entries

    def _value(self) -> Any:
        """Read a tag, and return its numbers as an array, or None for a struct."""
        if bytes(self._take(4)) != b"%%%%":
            raise self._source.damaged(f"it has no tag before byte {self._place:,}")
        info = np.frombuffer(self._take(4 * self._whole(4)), ">u4").tolist()
        count = 1
        if info[0] == _STRING:
            count = info[1]
            info = [_LETTER]
        elif info[0] == _ARRAY:
            count = info[-1]
            info = info[1:-1]
        fields = info[4::2] if info[0] == _STRUCT else info[:1]
        data = self._take(count * sum(int(_TAG_KINDS[field][1]) for field in fields))
        return None if info[0] == _STRUCT else np.frombuffer(data, self.order + _TAG_KINDS[info[0]])

    def _whole(self, size: int) -> int:
        """Read an integer of so many bytes, which in the tree itself is big-endian."""
        return int.from_bytes(self._take(size), "big")

    def _take(self, size: int) -> memoryview:
        """Return the next bytes and move past them, or raise InputError at the file's end."""
        self._place += size
        if self._place > len(self._data):
            raise self._source.damaged("a tag runs past its end")
        return self._data[self._place - size : self._place]
