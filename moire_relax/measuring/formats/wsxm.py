"""WSxM's binary images (.top, .stp, .ch1 and so on). They start at the bottom right corner."""

from __future__ import annotations

import re

import numpy as np

from .base import Image, Source, entries

_KINDS = {"short": "<i2", "integer": "<i2", "float": "<f4", "double": "<f8"}


def read_wsxm(source: Source) -> Image:
    """One channel a file. Whole numbers span the Z amplitude."""
    with source.path.open("rb") as file:
        if b"SxM Image file" not in file.read(100):
            raise source.unsupported("is a WSxM curve or film")
    text, data = source.split(b"[Header end]")
    parts = re.split(r"^\[(.+)\]\s*$", text, flags=re.M)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    general, control = (entries(sections.get(x, ""), ":") for x in ("General Info", "Control"))
    rows, columns = int(general["number of rows"]), int(general["number of columns"])
    if (kind := general.get("image data type", "short")) not in _KINDS:
        raise source.unsupported(f"holds pixels of the type {kind[:40]!r}")
    data = data[2 if bytes(data[:2]) == b"\r\n" else 1 :]
    values = source.frames(data, _KINDS[kind], (1, rows, columns))[0, :, ::-1]
    if values.dtype.kind == "i" and (span := np.ptp(values.astype(float))):
        values = values * ((_quantity(general.get("z amplitude", ""))[0] or span) / span)
    image = source.image(source.chosen([(general.get("acquisition channel", ""), values)])[0])
    (width, x_unit), (height, y_unit) = (_quantity(control.get(f"{x} amplitude", "")) for x in "xy")
    return image.scaled((width / columns, height / rows), (x_unit, y_unit))


def _quantity(text: str) -> tuple[float, str]:
    found = re.fullmatch(r"(\d+[.,]?\d*(?:[eE][+-]?\d+)?)\s*(.*)", text)
    return (float(found[1].replace(",", ".")), found[2]) if found else (0, "")
