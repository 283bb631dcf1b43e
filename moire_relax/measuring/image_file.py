"""Images from files, with their scale where the file has one.

Formats that store the top row first are turned over, so that y runs upwards as on their screen.
"""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError, MoireError
from ..extras import require
from ..io import units
from ..io.archives import DAMAGE
from ..io.matrix import looks_like_matrix, parse_matrix
from ..io.table import number_in
from ..io.text import reading_text
from ..io.writing import FilePath, as_path, opened
from ..numerics.arrays import Floats, Vector
from .picture import check_shape, pixel_array

_MAX_BYTES = 1_000_000_000
_METRE = 1e10  # Å
_NUMBER = r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?)"
_SPACE = r'[\s,;|"]*'


class Image(NamedTuple):
    """Values with NaN for what is missing, and the pixels' (width, height) in Å if it is known."""

    values: Floats
    name: str
    pixel: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()
    #: Whether a viewer shows the last row at the top, so that the file's rows were turned over.
    from_top: bool = False

    def pixel_for(self, width: float | None, height: float | None) -> Floats | None:
        """The pixels' size for these sides in Å. One side alone keeps the file's shape of pixel."""
        (rows, columns), shape = self.values.shape, np.array(self.pixel or (1.0, 1.0))
        if width and height:
            return np.array([width / columns, height / rows])
        if width:
            return shape * (width / columns / shape[0])
        return shape * (height / rows / shape[1]) if height else None


def is_image(path: FilePath) -> bool:
    """Whether a file's content is an image's, or a text matrix's, and not a list of atoms."""
    with opened(path) as file:
        start = file.read(1_000_000)
    return any(map(start.startswith, _READERS)) or looks_like_matrix(start)


def read_image(path: FilePath, channel: str | int | None = None) -> Image:
    """The kind of file is told by its first bytes. Anything unknown is read as a text matrix."""
    with opened(path) as file:
        start, size = file.read(32), file.seek(0, 2)
    if size > _MAX_BYTES:
        raise InputError(f"{path} is larger than the limit of 1 GB; crop the image, or bin it.")
    reader = next((each for marks, each in _READERS.items() if start.startswith(marks)), _text)
    try:
        image = reader(as_path(path), channel)
    except MoireError:
        raise
    except (*DAMAGE, AssertionError, AttributeError, struct.error, zlib.error) as error:
        raise InputError(
            f"{path} is cut short, damaged, or of a kind that cannot be read ({error!r}). Copy it "
            "again, or export it as a text matrix, PNG or TIFF."
        ) from error
    if image.pixel is not None and not all(0 < size < np.inf for size in image.pixel):
        image = image._replace(pixel=None)
    return image._replace(values=pixel_array(image.values, str(path)), name=str(path))


def _chosen(
    path: Path, options: Mapping[str, Any], channel: Any, usual: str = ""
) -> tuple[Any, tuple[str, ...]]:
    """One of a file's images, and a note of which, if it has several."""
    if channel is None:
        name = next((key for key in options if key.casefold() == usual), next(iter(options)))
    elif len(options) == 1 and not usual:
        raise InputError(f"{path} holds one image; leave out the channel.")
    else:
        name = checks.choice(str(channel), "channel (--channel)", options)
    listed = ", ".join(list(options)[:12]) + ", ..." * (len(options) > 12)
    return options[name], (f"the channel is {name}, of {listed}",) * (len(options) > 1)


def _text(path: Path, channel: Any) -> Image:
    _chosen(path, {"": None}, channel)
    with reading_text(path, _MAX_BYTES) as text:
        values, header, notes = parse_matrix(text.content, str(path))
    words, shape = "\n".join(header), values.shape[::-1]
    found = re.search(rf"data size:{_SPACE}(\d+) *x *(\d+)", words, re.I)
    if found and (int(found[1]), int(found[2])) != shape:
        raise InputError(
            f"{path} announces {found[1]} × {found[2]} pixels, and has {shape[0]} × {shape[1]}. "
            "Copy it again, or mend its header."
        )
    sizes = [_stated_size(words, axis) for axis in (0, 1)]
    pixel = (sizes[0] / shape[0], sizes[1] / shape[1]) if all(sizes) else None
    from_top = re.search(r"^#\s*value units:", words, re.I | re.M)  # Gwyddion's export
    return Image(values[::-1] if from_top else values, "", pixel, tuple(notes), bool(from_top))


def _stated_size(header: str, axis: int) -> float:
    """In Å, from "Width: 100 nm", or from "Surface Size: 100 x 100" and "X Unit: nm"; or 0."""
    name, unit = ("width", "height")[axis], r"([^\W\d_]+)"
    if found := re.search(rf"^\W*{name}\s*[:=]{_SPACE}{_NUMBER}\s*{unit}", header, re.I | re.M):
        return (number_in(found[1]) or 0) * (units.known_length(found[2]) or 0)
    surface = re.search(rf"surface size:{_SPACE}{_NUMBER} *x *{_NUMBER}", header, re.I)
    named = re.search(rf"\b{'xy'[axis]} unit:{_SPACE}{unit}", header, re.I)
    if surface and named:
        return (number_in(surface[axis + 1]) or 0) * (units.known_length(named[1]) or 0)
    return 0


def _npy(path: Path, channel: Any) -> Image:
    _chosen(path, {"": None}, channel)
    return Image(np.load(path, mmap_mode="r", allow_pickle=False), "")


def _pillow(path: Path, channel: Any, page: int = 0) -> Image:
    require("measure")
    import PIL.Image

    _chosen(path, {"": None}, channel)
    try:
        with PIL.Image.open(path) as picture:
            picture.seek(page)
            check_shape(picture.size[::-1], str(path))
            is_grey = picture.mode in ("1", "L", "I", "F") or picture.mode.startswith("I;16")
            return _grey(np.asarray(picture if is_grey else picture.convert("RGBA")))
    except PIL.Image.DecompressionBombError as error:
        raise InputError(f"{path} has too many pixels; crop it, or bin it.") from error


def _grey(pixels: Vector) -> Image:
    """Colours go by their main axis, which follows most colour maps better than brightness does."""
    if pixels.ndim == 2:
        return Image(pixels[::-1], "", from_top=True)
    has_alpha = pixels.shape[2] in (2, 4)
    seen = pixels[..., -1] > 0 if has_alpha else np.ones(pixels.shape[:2], bool)
    colours = pixels[..., : pixels.shape[2] - has_alpha].astype(np.float32)
    sample = colours[seen][:: max(int(seen.sum()) // 100_003, 1)]
    sample = sample - sample.mean(axis=0) if len(sample) else sample
    axis = np.linalg.eigh(sample.T @ sample)[1][:, -1]
    values = np.where(seen, colours @ (axis if axis.sum() > 0 else -axis), np.nan)
    notes = ("its colours are read as one grey value",) * bool(np.ptp(axis) > 1e-3)
    return Image(values[::-1], "", None, notes, True)


def _tiff(path: Path, channel: Any) -> Image:
    require("measure")
    import tifffile

    with tifffile.TiffFile(path) as file:
        index, notes = _chosen(path, {str(i): i for i in range(len(file.pages))}, channel)
        page = file.pages[index].aspage()
        check_shape((page.imagelength, page.imagewidth), str(path))
        # Pillow has the palettes and the codecs that tifffile leaves to another package.
        if page.photometric > 2 or page.compression not in (1, 8, 32946):
            image = _pillow(path, None, index)
        else:
            pixels = page.asarray()
            image = _grey(np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels)
        # Dots per inch say nothing of the sample. ImageJ's unit does.
        unit = str((file.imagej_metadata or {}).get("unit", "")).replace("\\u00B5", "µ")
        size, (across, up) = units.known_length(unit), file.pages[0].aspage().resolution
    pixel = (size / across, size / up) if size and across and up else None
    return image._replace(pixel=pixel, notes=image.notes + notes)


def _nanonis(path: Path, channel: Any) -> Image:
    require("measure")
    from nanonispy2.read import FileHeaderNotFoundError, Scan, UnhandledFileError

    try:
        scan = Scan(str(path))
    except UnhandledFileError:
        raise InputError(f"{path} is a Nanonis scan; end its name in .sxm.") from None
    except FileHeaderNotFoundError as error:
        raise EOFError("its header does not end") from error
    options: dict[str, Vector] = {}
    for name, both in scan.signals.items():
        options |= {name: both["forward"], f"{name}-backward": both["backward"][:, ::-1]}
    values, notes = _chosen(path, options, channel, "z")
    width, height = (_METRE * scan.header["scan_range"] / scan.header["scan_pixels"]).tolist()
    return Image(
        values[::-1] if scan.header["scan_dir"] == "down" else values,
        "",
        (width, height),
        notes,
        True,
    )


def _gwyddion(path: Path, channel: Any) -> Image:
    require("measure")
    import gwyfile

    content = gwyfile.load(str(path))
    options: dict[str, Any] = {}
    for key in content:
        if number := re.fullmatch(r"/(\d+)/data", key):
            title = content.get(f"{key}/title", number[1])
            options[f"{title}-{number[1]}" if title in options else title] = content[key]
    if not options:
        raise InputError(f"{path} holds no image; save one in it, or export it as a text matrix.")
    field, notes = _chosen(path, options, channel, "z")
    size = units.known_length(field.si_unit_xy.unitstr if field.si_unit_xy else "")
    rows, columns = field.data.shape
    pixel = (size * field.xreal / columns, size * field.yreal / rows) if size else None
    return Image(field.data[::-1], "", pixel, notes, True)


_READERS: dict[tuple[bytes, ...], Callable[[Path, Any], Image]] = {
    (b"\x93NUMPY",): _npy,
    (b"\x89PNG", b"\xff\xd8\xff"): _pillow,
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): _tiff,
    (b":NANONIS_VERSION:",): _nanonis,
    (b"GWYP",): _gwyddion,
}
