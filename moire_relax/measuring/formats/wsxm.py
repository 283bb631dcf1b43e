"""WSxM's binary images (.top, .stp, .ch1 and so on). They start at the bottom right corner."""

from __future__ import annotations

import re

import numpy as np

from .base import Image, ImageFile, entries, scan_settings

_KINDS = {"short": "<i2", "integer": "<i2", "float": "<f4", "double": "<f8"}


def read_wsxm(source: ImageFile) -> Image:
    """Read the one channel of a WSxM file. Integers are scaled to span its Z amplitude."""
    with source.path.open("rb") as file:
        if b"SxM Image file" not in file.read(100):
            raise source.unsupported("is a WSxM curve or film")
    text, data = source.split(b"[Header end]")
    parts = re.split(r"^\[(.+)\]\s*$", text, flags=re.M)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    general, control = (entries(sections.get(x, ""), ":") for x in ("General Info", "Control"))
    rows = int(general["number of rows"])
    columns = int(general["number of columns"])
    kind = general.get("image data type", "short")
    if kind not in _KINDS:
        raise source.unsupported(f"holds pixels of the type {kind[:40]!r}")
    data = data[2 if bytes(data[:2]) == b"\r\n" else 1 :]
    values = source.frames(data, _KINDS[kind], (1, rows, columns))[0, :, ::-1]
    span = np.ptp(values.astype(float)) if values.dtype.kind == "i" else 0
    if span:
        amplitude, _ = _quantity(general.get("z amplitude", ""))
        values = values * ((amplitude or span) / span)
    values, _ = source.chosen([(general.get("acquisition channel", ""), values)])
    scan = scan_settings(control.get("angle", ""), general.get("y scanning direction", ""))
    image = source.image(values).probed(scan)
    width, x_unit = _quantity(control.get("x amplitude", ""))
    height, y_unit = _quantity(control.get("y amplitude", ""))
    return image.scaled((width / columns, height / rows), (x_unit, y_unit))


def _quantity(text: str) -> tuple[float, str]:
    """Return the number and the unit of a text such as "12,5 nm", or 0 and no unit."""
    match = re.fullmatch(r"(\d+[.,]?\d*(?:[eE][+-]?\d+)?)\s*(.*)", text)
    return (float(match[1].replace(",", ".")), match[2]) if match else (0, "")
