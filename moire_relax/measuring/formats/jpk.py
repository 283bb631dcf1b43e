"""JPK's TIFF (.jpk): a thumbnail with the scan's settings, and then a page for each channel."""

from __future__ import annotations

import math
from typing import Any

from ..picture import check_shape
from .base import Image, ImageFile, ScanSettings

#: The first page's tags: the sides in metres, the angle in radians, whether the top row comes
#: first, and the planned numbers of pixels.
_WIDTH = 0x8042
_HEIGHT = 0x8043
_ANGLE = 0x8044
_TOP_FIRST = 0x8045
_COLUMNS = 0x8046
_ROWS = 0x8047
#: A channel's tags.
_SHORT_NAME = 0x8050
_IS_RETRACE = 0x8051
_NAME = 0x8052
_SLOT_COUNT = 0x8080
_DEFAULT_SLOT = 0x8081
#: A slot is one way to scale a channel. These are the first slot's tags, and each later slot's
#: lie one stride further.
_SLOT_NAME = 0x8090
_SLOT_SCALING = 0x80A3
_SLOT_FACTOR = 0x80A4
_SLOT_OFFSET = 0x80A5
_SLOT_STRIDE = 0x30
#: The numbers of a TIFF's tags end here.
_TAG_LIMIT = 2**16


def is_jpk(file: Any) -> bool:
    """Return whether an open TIFF was written by a microscope of JPK."""
    tags = file.pages.first.tags
    return _WIDTH in tags and _HEIGHT in tags


def read_jpk(source: ImageFile, file: Any) -> Image:
    """Read one channel of an open TIFF of JPK, in the unit of its default slot."""
    settings = file.pages.first.tags
    pages = [page.aspage() for page in file.pages[1:]]
    channels = [(_name(page.tags), page) for page in pages if page.bitspersample > 8]
    if not channels:
        raise source.damaged("it has a thumbnail, and lacks the data")
    page, notes = source.chosen(channels)
    rows = page.imagelength
    columns = page.imagewidth
    check_shape((rows, columns), source.name)
    source.check_extent(page)
    factor, offset = _scaling(source, page.tags)
    values = factor * page.asarray().astype(float) + offset
    if page.tags.valueof(_TOP_FIRST, settings.valueof(_TOP_FIRST)):
        values = values[::-1]

    planned_rows = rows
    if settings.valueof(_COLUMNS) == columns and settings.valueof(_ROWS, rows) > rows:
        planned_rows = settings.valueof(_ROWS)
        notes += (f"the scan was stopped after {rows} of {planned_rows} rows",)
    angle = settings.valueof(_ANGLE)
    scan = ScanSettings(None if angle is None else math.degrees(angle))
    sizes = settings.valueof(_WIDTH) / columns, settings.valueof(_HEIGHT) / planned_rows
    return source.image(values, notes).probed(scan).scaled(sizes, ["m"] * 2)


def _name(tags: Any) -> str:
    """Return a channel's name, which ends in "-backward" for a retrace."""
    name = str(tags.valueof(_NAME) or tags.valueof(_SHORT_NAME, ""))
    return f"{name}-backward" if tags.valueof(_IS_RETRACE) else name


def _scaling(source: ImageFile, tags: Any) -> tuple[float, float]:
    """Return the factor, which may be negative, and the offset of a channel's default slot."""
    end = min(tags.valueof(_SLOT_COUNT, 0) * _SLOT_STRIDE, _TAG_LIMIT)
    for shift in range(0, end, _SLOT_STRIDE):
        if tags.valueof(_SLOT_NAME + shift) != tags.valueof(_DEFAULT_SLOT, ""):
            continue
        scaling = tags.valueof(_SLOT_SCALING + shift)
        if scaling == "NullScaling":
            return 1.0, 0.0
        if scaling == "LinearScaling":
            return tags[_SLOT_FACTOR + shift].value, tags.valueof(_SLOT_OFFSET + shift, 0.0)
    raise source.unsupported("is a TIFF of JPK whose channel has no linear scaling")
