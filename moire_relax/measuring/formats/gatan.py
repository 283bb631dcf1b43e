"""Gatan's .dm3: a tree of tags. Its images store the top row first."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...errors import InputError
from .base import Image, Source

_GROUP, _TAG = 20, 21
_STRUCT, _STRING, _ARRAY = 15, 18, 20
_TAG_KINDS = dict(enumerate(("i2", "i4", "u2", "u4", "f4", "f8", "u1", "i1", "u1", "i8", "u8"), 2))
_PIXEL_KINDS = {1: "i2", 2: "f4", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4", 12: "f8", 14: "u1"}
_MAX_DEPTH = 50


def read_gatan(source: Source) -> Image:
    """Each image, or layer of a stack, is a channel. The thumbnail has colours, and is none."""
    tags = _Tags(source)
    root, options = tags.group(), []
    for entry in root["ImageList"].values():
        data, name = entry["ImageData"], _text(entry.get("Name"))
        columns, *others = (int(size[0]) for size in data["Dimensions"].values())
        kind = _PIXEL_KINDS.get(int(data["DataType"][0]))
        if kind is None or len(others) not in (1, 2):
            continue
        shape = (others[1] if len(others) == 2 else 1, others[0], columns)
        frames = source.frames(data["Data"].view("u1").data, tags.order + kind, shape)
        options += [(name, (frame, data)) for frame in frames]
    if not options:
        raise source.unsupported("holds only spectra, colours or complex numbers")
    (values, data), notes = source.chosen(options)
    image = source.image(values[::-1], notes)
    axes = list(data.get("Calibrations", {}).get("Dimension", {}).values())[:2]
    names = [_text(axis.get("Units")) for axis in axes]
    if any(name.startswith("1/") for name in names):
        raise InputError(
            f"{source.name} is a diffraction pattern, in {names[0]}; give an image in real space."
        )
    return image.scaled([axis["Scale"][0] for axis in axes], names) if len(axes) == 2 else image


def _text(letters: Any) -> str:
    return "" if letters is None else letters.astype("<u2").tobytes().decode("utf-16-le", "replace")


class _Tags:
    """Walks the tree. Every value is a view of the file's bytes, so no size in it allocates."""

    def __init__(self, source: Source) -> None:
        self._source, self._data, self._place = source, memoryview(source.path.read_bytes()), 8
        self.order = "<" if self._whole(4) else ">"

    def group(self, depth: int = 0) -> dict[Any, Any]:
        """Its entries by name, or by number where they have none."""
        self._take(2)
        found: dict[Any, Any] = {}
        for index in range(self._whole(4)):
            kind, name = self._whole(1), bytes(self._take(self._whole(2))).decode("latin-1")
            if kind not in (_GROUP, _TAG) or depth > _MAX_DEPTH:
                raise self._source.damaged(f"it has no tag before byte {self._place:,}")
            found[name or index] = self.group(depth + 1) if kind == _GROUP else self._value()
        return found

    def _value(self) -> Any:
        if bytes(self._take(4)) != b"%%%%":
            raise self._source.damaged(f"it has no tag before byte {self._place:,}")
        info = np.frombuffer(self._take(4 * self._whole(4)), ">u4").tolist()
        count = 1
        if info[0] == _STRING:
            count, info = info[1], [4]
        elif info[0] == _ARRAY:
            count, info = info[-1], info[1:-1]
        fields = info[4::2] if info[0] == _STRUCT else info[:1]
        data = self._take(count * sum(int(_TAG_KINDS[field][1]) for field in fields))
        return None if info[0] == _STRUCT else np.frombuffer(data, self.order + _TAG_KINDS[info[0]])

    def _whole(self, size: int) -> int:
        return int.from_bytes(self._take(size), "big")

    def _take(self, size: int) -> memoryview:
        self._place += size
        if self._place > len(self._data):
            raise self._source.damaged("a tag runs past its end")
        return self._data[self._place - size : self._place]
