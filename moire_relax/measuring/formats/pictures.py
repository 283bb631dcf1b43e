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
from .base import Image, ImageFile
from .jpk import is_jpk, read_jpk
from .park import is_park, read_park
from .previews import data_page

#: The compressions that tifffile reads by itself: none, deflate under both numbers, and LZMA.
_PLAIN = (1, 8, 32946, 34925)
#: For each orientation: whether rows and columns swap, and then the steps down and to the right.
_TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
#: The number of the orientation's tag, in TIFF and in EXIF.
_ORIENTATION = 274
#: So many pixels are enough to find the colours' main axis.
_COLOUR_SAMPLES = 100_003
#: The main axis of grey has three equal components, to within this.
_GREY = 1e-3
_TURNED = "it is turned or mirrored as its orientation tag says"


def read_picture(source: ImageFile) -> Image:
    """Read a PNG, JPEG or BMP file. Its transparent pixels are missing."""
    source.refuse_channel()
    return _by_pillow(source)


def read_tiff(source: ImageFile) -> Image:
    """Read one page of a TIFF, with any scale from ImageJ, OME, Park Systems or JPK.

    Dots per inch say nothing of the sample, and are not used.
    """
    require("measure")
    import tifffile

    try:
        return _by_tifffile(source)
    except tifffile.TiffFileError as error:
        # Only in newer versions is tifffile's error a ValueError, which marks a damaged file.
        raise ValueError(str(error)) from error


def _by_tifffile(source: ImageFile) -> Image:
    """Read the chosen page of a TIFF."""
    import tifffile

    with tifffile.TiffFile(source.path) as file:
        if not len(file.pages):
            raise source.damaged("it has no page")
        if is_park(file):
            return read_park(source, file)
        if is_jpk(file):
            return read_jpk(source, file)
        index, notes = data_page(source, file)
        page = file.pages[index].aspage()
        check_shape((page.imagelength, page.imagewidth), source.name)
        source.check_extent(page)
        turn = page.tags.valueof(_ORIENTATION, 1)
        swap, down, right = _TURNS.get(turn, (False, 1, 1))
        is_plain = page.compression in _PLAIN and page.predictor < 3 and page.photometric <= 2
        if is_plain and page.bitspersample in (1, 8, 16, 32, 64):
            pixels = np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else page.asarray()
            pixels = pixels.swapaxes(0, 1) if swap else pixels
            image = _grey(source, pixels[::down, ::right])
        else:
            image = _coded_page(source, page, index, file.byteorder)
        sizes, names = _ome_scale(file, index) if file.is_ome else _imagej_scale(file)
    order = -1 if swap else 1
    image = image.noting(*notes)
    if turn in _TURNS:
        image = image.noting(_TURNED)
    return image.scaled(sizes[::order], names[::order])


def _coded_page(source: ImageFile, page: Any, index: int, order: str) -> Image:
    """Read a TIFF's page by Pillow, which has the palettes and codecs that tifffile lacks."""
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
    """Return a pixel's width and height, and their units, as ImageJ states them."""
    tags = file.imagej_metadata or {}
    names = [str(tags.get(key, tags.get("unit", ""))) for key in ("xunit", "yunit")]
    names = [re.sub(r"\\u([0-9A-Fa-f]{4})", lambda x: chr(int(x[1], 16)), name) for name in names]
    pages = (page.aspage() for page in file.pages)
    first = next(page for page in pages if not page.is_reduced)
    return [1 / count if count else 0 for count in first.resolution], names


def _ome_scale(file: Any, index: int) -> tuple[list[float], list[str]]:
    """Return a pixel's width and height, and their units, in the OME series of this page."""
    series = re.findall(r"<(?:\w+:)?Pixels\s[^>]*>", file.ome_metadata)
    if len(series) > 1:
        has_page = [any(page and page.index == index for page in one.pages) for one in file.series]
        series = [text for text, is_ours in zip(series, has_page, strict=False) if is_ours]
    tags = dict(re.findall(r"PhysicalSize(\w+)=[\"']([^\"']*)", series[0] if series else ""))
    sizes = [float(tags.get(axis, 0)) for axis in "XY"]
    names = [html.unescape(tags.get(f"{axis}Unit", "µm")) if axis in tags else "" for axis in "XY"]
    return sizes, names


def _by_pillow(source: ImageFile, page: int | None = None) -> Image:
    """Read a picture, or this page of a TIFF, turned as a viewer shows it."""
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
            if page is None and stored.getexif().get(_ORIENTATION) in _TURNS:
                notes.append(_TURNED)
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


def _grey(source: ImageFile, pixels: Vector) -> Image:
    """Return an image with one value a pixel.

    Colours are projected on their principal axis, which follows most colour maps better than
    brightness does.
    """
    if pixels.ndim == 2:
        return source.image(pixels[::-1])
    has_alpha = pixels.shape[2] in (2, 4)
    seen = pixels[..., -1] > 0 if has_alpha else np.ones(pixels.shape[:2], bool)
    colours = (pixels[..., :-1] if has_alpha else pixels).astype(np.float32)
    sample = colours[seen][:: max(int(seen.sum()) // _COLOUR_SAMPLES, 1)]
    sample = sample - sample.mean(axis=0) if len(sample) else sample
    axis = np.linalg.eigh(sample.T @ sample)[1][:, -1]
    values = np.where(seen, colours @ (axis if axis.sum() > 0 else -axis), np.nan)
    notes = ["its colours are read as one grey value"] if np.ptp(axis) > _GREY else []
    return source.image(values[::-1], notes)
