"""PNG, JPEG, BMP and TIFF, as a viewer shows them."""

from __future__ import annotations

import html
import re
from typing import Any

import numpy as np

from ...errors import InputError
from ...extras import require
from ...numerics.arrays import Vector
from ..picture import check_shape
from .base import Image, Source

_PLAIN = (1, 8, 32946, 34925)  # none, deflate under both numbers, and LZMA
#: For each orientation: whether rows and columns swap, and then the steps down and to the right.
_TURNS = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1)}
_TURNS |= {6: (1, 1, -1), 7: (1, -1, -1), 8: (1, -1, 1)}
_ORIENTATION = 274
_TURNED = "it is turned or mirrored as its orientation tag says"


def read_picture(source: Source) -> Image:
    """Transparent pixels are missing."""
    source.refuse_channel()
    return _by_pillow(source)


def read_tiff(source: Source) -> Image:
    """Each page is a channel. Dots per inch say nothing of the sample; ImageJ and OME do."""
    require("measure")
    import tifffile

    try:
        return _by_tifffile(source)
    except tifffile.TiffFileError as error:
        # It is a ValueError itself only in newer versions, and that is what marks a damaged file.
        raise ValueError(str(error)) from error


def _by_tifffile(source: Source) -> Image:
    """Read the chosen page of a TIFF."""
    import tifffile

    with tifffile.TiffFile(source.path) as file:
        if not len(file.pages):
            raise source.damaged("it has no page")
        index, notes = source.chosen(("", i) for i in range(len(file.pages)))
        page = file.pages[index].aspage()
        check_shape((page.imagelength, page.imagewidth), source.name)
        if max(np.add(page.dataoffsets, page.databytecounts)) > file.filehandle.size:
            raise source.damaged("its pixels run past its end")
        turn = page.tags.valueof(_ORIENTATION, 1)
        swap, down, right = _TURNS.get(turn, (0, 1, 1))
        is_plain = page.compression in _PLAIN and page.predictor < 3 and page.photometric <= 2
        if is_plain and page.bitspersample in (1, 8, 16, 32, 64):
            pixels = np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else page.asarray()
            pixels = pixels.swapaxes(0, 1) if swap else pixels
            image = _grey(source, pixels[::down, ::right])
        else:
            image = _coded_page(source, page, index, file.byteorder)
        sizes, names = _ome_scale(file, index) if file.is_ome else _imagej_scale(file)
    order = -1 if swap else 1
    image = image.noting(*notes, *[_TURNED] * (turn in _TURNS))
    return image.scaled(sizes[::order], names[::order])


def _coded_page(source: Source, page: Any, index: int, order: str) -> Image:
    """Pillow has the palettes and the codecs that tifffile leaves to a large package."""
    refusal = source.unsupported(
        f"is a TIFF of {page.bitspersample} bits with the compression "
        f"{getattr(page.compression, 'name', page.compression)} and predictor {int(page.predictor)}"
    )
    # Pillow swaps the bytes of these twice, and reads unsigned 32 bits as signed.
    is_swapped = order == ">" and (page.bitspersample > 16 or page.sampleformat != 1)
    if is_swapped or page.dtype == np.uint32:
        raise refusal
    try:
        return _by_pillow(source, index)
    except (OSError, SyntaxError) as error:
        raise refusal from error


def _imagej_scale(file: Any) -> tuple[list[float], list[str]]:
    tags = file.imagej_metadata or {}
    names = [str(tags.get(key, tags.get("unit", ""))) for key in ("xunit", "yunit")]
    names = [re.sub(r"\\u([0-9A-Fa-f]{4})", lambda x: chr(int(x[1], 16)), name) for name in names]
    return [1 / count if count else 0 for count in file.pages[0].aspage().resolution], names


def _ome_scale(file: Any, index: int) -> tuple[list[float], list[str]]:
    """That of the series which the page belongs to. Its unit is µm unless it says otherwise."""
    series = re.findall(r"<(?:\w+:)?Pixels\s[^>]*>", file.ome_metadata)
    if len(series) > 1:
        own = [any(page and page.index == index for page in each.pages) for each in file.series]
        series = [text for text, is_own in zip(series, own, strict=False) if is_own]
    tags = dict(re.findall(r"PhysicalSize(\w+)=[\"']([^\"']*)", series[0] if series else ""))
    sizes = [float(tags.get(axis, 0)) for axis in "XY"]
    return sizes, [html.unescape(tags.get(f"{x}Unit", "µm")) * (x in tags) for x in "XY"]


def _by_pillow(source: Source, page: int | None = None) -> Image:
    require("measure")
    import PIL.Image
    import PIL.ImageOps

    try:
        with source.path.open("rb") as file, PIL.Image.open(file) as stored:
            notes = []
            if page is not None:
                stored.seek(page)
            elif (count := getattr(stored, "n_frames", 1)) > 1:
                notes.append(f"only the first of its {count} frames is read")
            check_shape(stored.size[::-1], source.name)
            stored.load()  # which turns a TIFF, and drops its tag
            notes += [_TURNED] * (page is None and stored.getexif().get(_ORIENTATION) in _TURNS)
            picture = PIL.ImageOps.exif_transpose(stored) or stored
            clear = picture.info.get("transparency")
            if picture.mode in ("1", "L", "I", "F") or picture.mode.startswith("I;16"):
                pixels = np.asarray(picture)
                if clear is not None:
                    level = bool(clear) if picture.mode == "1" else clear
                    pixels = np.where(pixels == level, np.nan, pixels)
            else:
                pixels = np.asarray(picture.convert("RGBA"))
    except PIL.Image.DecompressionBombError as error:
        raise InputError(f"{source.name} has too many pixels; crop it, or bin it.") from error
    return _grey(source, pixels).noting(*notes)


def _grey(source: Source, pixels: Vector) -> Image:
    """Colours go by their main axis, which follows most colour maps better than brightness does."""
    if pixels.ndim == 2:
        return source.image(pixels[::-1])
    has_alpha = pixels.shape[2] in (2, 4)
    seen = pixels[..., -1] > 0 if has_alpha else np.ones(pixels.shape[:2], bool)
    colours = pixels[..., : pixels.shape[2] - has_alpha].astype(np.float32)
    sample = colours[seen][:: max(int(seen.sum()) // 100_003, 1)]
    sample = sample - sample.mean(axis=0) if len(sample) else sample
    axis = np.linalg.eigh(sample.T @ sample)[1][:, -1]
    values = np.where(seen, colours @ (axis if axis.sum() > 0 else -axis), np.nan)
    notes = ("its colours are read as one grey value",) * bool(np.ptp(axis) > 1e-3)
    return source.image(values[::-1], notes)
