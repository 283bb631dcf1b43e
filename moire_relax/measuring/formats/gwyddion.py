"""Gwyddion's .gwy and .gsf. Both store the top row first."""

from __future__ import annotations

import re

import numpy as np

from ...extras import require
from .base import Image, ImageFile, entries


def read_gwy(source: ImageFile) -> Image:
    """Read one channel of a .gwy file. The pixels under its mask are missing."""
    require("measure")
    import gwyfile

    content = gwyfile.load(str(source.path))
    numbers = [match[1] for key in content if (match := re.fullmatch(r"/(\d+)/data", key))]
    number, notes = source.chosen((content.get(f"/{n}/data/title", n), n) for n in numbers)
    field = content[f"/{number}/data"]
    mask = content.get(f"/{number}/mask")
    values = field.data
    if mask is not None and (mask.data > 0).any():
        hidden = mask.data > 0
        values = np.where(hidden, np.nan, values)
        notes += (
            f"its mask leaves out {hidden.sum():,} pixels; to use them, remove it in Gwyddion",
        )
    unit = field.si_unit_xy.unitstr if field.si_unit_xy else ""
    sizes = field.xreal / values.shape[1], field.yreal / values.shape[0]
    return source.image(values[::-1], notes).probed().scaled(sizes, [unit] * 2)


def read_gsf(source: ImageFile) -> Image:
    """Read a .gsf file: a header, one to four zeros up to a multiple of four bytes, and floats."""
    text, data = source.split(b"\0")
    header = entries(text, "=")
    start = source.path.stat().st_size - len(data)
    rows = int(header["yres"])
    columns = int(header["xres"])
    frames = source.frames(data[-start % 4 :], "<f4", (1, rows, columns))
    image = source.image(source.chosen([(header.get("title", ""), frames[0, ::-1])])[0])
    sizes = float(header.get("xreal", 0)) / columns, float(header.get("yreal", 0)) / rows
    return image.probed().scaled(sizes, [header.get("xyunits", "")] * 2)
