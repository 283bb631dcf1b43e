"""Images from files, with their scale where the file has one. A format is told by its content.

An instrument's image is turned so that x runs to the right and y upwards, as on its screen.
"""

from __future__ import annotations

import gzip
import lzma
import re
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, MoireError
from ..io.archives import DAMAGE
from ..io.matrix import looks_like_matrix
from ..io.writing import FilePath, as_path, opened
from .formats import bruker, createc, gatan, gwyddion, igor, nanonis, pictures, text, wsxm
from .formats.base import EXPORT, MAX_BYTES, ROW_ORDER, Channel, Image, ImageFile
from .formats.stopped import without_unscanned_rows
from .picture import pixel_array

__all__ = ["Image", "is_image", "read_image"]

#: What the readers, and the libraries behind them, raise for a damaged file.
_UNREADABLE = (
    *DAMAGE,
    ArithmeticError,
    AssertionError,
    AttributeError,
    struct.error,
    lzma.LZMAError,
)
#: The functions that open gzip and xz, by the bytes that such a file starts with.
_PACKERS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}


def is_image(path: FilePath) -> bool:
    """Return whether a file holds an image or a text matrix, and not a list of atoms."""
    with opened(path) as file:
        unpack = _packer(file.read(6))
        file.seek(0)
        try:
            start = (unpack(file) if unpack else file).read(1_000_000)
        except _UNREADABLE:
            return False
    return _reader(start) is not None or looks_like_matrix(start)


def read_image(path: FilePath, channel: Channel = None) -> Image:
    """Return one channel of an image file, which may be packed by gzip or xz.

    A file in no known format is read as text. InputError is raised if that fails too.
    """
    try:
        with _unpacked(path) as plain, np.errstate(invalid="ignore", over="ignore"):
            with opened(plain) as file:
                reader = _reader(file.read(100)) or text.read_text_image
            image = reader(ImageFile(plain, str(path), channel))
            image = image._replace(values=pixel_array(image.values, str(path)))
            return without_unscanned_rows(image) if image.is_scanning_probe else image
    except MoireError:
        raise
    except _UNREADABLE as error:
        raise InputError(
            f"{path} is cut short, or of a kind that is not supported ({error!r:.200}). Copy it "
            f"again. If that does not help: {EXPORT}"
        ) from error


def _packer(start: bytes) -> Callable[[Any], Any] | None:
    """Return the function that opens a packed file with these first bytes, or None."""
    return next((each for mark, each in _PACKERS.items() if start.startswith(mark)), None)


def _reader(start: bytes) -> Callable[[ImageFile], Image] | None:
    """Return the reader for a file with these first bytes, or None if they are not known."""
    return next((each for mark, each in _READERS.items() if re.match(mark, start, re.S)), None)


@contextmanager
def _unpacked(path: FilePath) -> Iterator[Path]:
    """Yield a file's path, or that of its unpacked content. Neither may pass the limit of size."""
    refusal = InputError(f"{path} is larger than the limit of 1 GB; crop the image, or bin it.")
    with opened(path) as file:
        unpack = _packer(file.read(6))
        size = file.seek(0, 2)
    if size > MAX_BYTES:
        raise refusal
    if unpack is None:
        yield as_path(path)
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        plain = Path(folder, "unpacked")
        with unpack(as_path(path)) as packed, plain.open("wb") as copy:
            while block := packed.read(2**22):
                if copy.tell() + len(block) > MAX_BYTES:
                    raise refusal
                copy.write(block)
        yield plain


def _npy(source: ImageFile) -> Image:
    """Read NumPy's .npy, whose rows are taken as they are."""
    source.refuse_channel()
    values = np.load(source.path, mmap_mode="r", allow_pickle=False)
    return Image(values, source.name).noting(ROW_ORDER)


def _refused(what: str) -> Callable[[ImageFile], Image]:
    """Return a reader that refuses its file, and names its format in these words."""

    def refuse(source: ImageFile) -> Image:
        raise source.unsupported(f"is {what}")

    return refuse


#: The reader of each format, by a pattern for the first bytes.
_READERS: dict[bytes, Callable[[ImageFile], Image]] = {
    rb"\x93NUMPY": _npy,
    rb"\x89PNG|\xff\xd8\xff|BM.{12}[\x0c-\x7c]\0\0\0": pictures.read_picture,
    rb"II[*+]\0|MM\0[*+]": pictures.read_tiff,
    rb":NANONIS_VERSION:": nanonis.read_sxm,
    rb"GWYP": gwyddion.read_gwy,
    rb"Gwyddion Simple Field 1\.0\n": gwyddion.read_gsf,
    rb"\x05\0|\0\x05": igor.read_igor,
    rb"\\\*(?:EC )?File list": bruker.read_bruker,
    rb"WSxM file copyright[^\n]*\n(?!\s*WSxM ASCII)[^\n]* file\r?\n": wsxm.read_wsxm,
    rb"\[Param(?:eter|et32|co32)\]": createc.read_createc,
    rb"\0\0\0\x03.{4}\0\0\0[\0\x01]": gatan.read_gatan,
    rb"\0\0\0\x04.{8}\0\0\0[\0\x01]": _refused("a Gatan .dm4 file"),
    rb'\?\*File list|"\\\*File list': _refused("a Nanoscope file with its pixels as text"),
    rb"..S\0T\0i\0M\0a\0g\0e\0": _refused("an RHK .sm4 file"),
    rb"ONTMATRX": _refused("an Omicron Matrix file"),
    rb"GIF8[79]a|RIFF....WEBP|%PDF-": _refused("a GIF, WebP or PDF file"),
}
