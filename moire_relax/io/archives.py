"""Plain arrays in an .npz file, used only after all checksums match. Nothing is pickled."""

from __future__ import annotations

import json
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any, BinaryIO, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import checks
from ..errors import InputError
from ..numerics.arrays import Floats
from ..version import __version__
from .writing import FilePath, opened, replacing

Arrays = dict[str, NDArray[Any]]
MAX_BYTES = 4_000_000_000  # unpacked: 25 times what the default size limit of a solve makes
#: What reading a damaged archive, or making sense of its contents, can raise.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    SyntaxError,
    EOFError,
    OSError,
    LookupError,
    OverflowError,
    TypeError,
    ValueError,
    RuntimeError,
)
#: The bytes that open a zip file, and those that open each entry of its directory.
_ZIP_SIGNATURE = b"PK"
_DIRECTORY_SIGNATURE = b"PK\x01\x02"
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # all that NumPy writes
_T = TypeVar("_T")


class Format(NamedTuple):
    """A kind of archive: its name, the newest version that can be read, and what writes it."""

    name: str
    version: int
    written_by: str


class _TooLargeError(ValueError):
    """An archive unpacks to more than MAX_BYTES."""


def save_archive(
    path: FilePath, kind: Format, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write the arrays under the format's name and version, with the header as JSON."""
    text = json.dumps({"version": __version__, **header})
    write_arrays(
        path, {"format": kind.name, "format_version": kind.version, "header": text, **arrays}
    )


def load_archive(path: FilePath, builders: Mapping[Format, Callable[[Any, Arrays], _T]]) -> _T:
    """Return what the builder of the file's format makes of its header and arrays.

    Raise InputError if the file is damaged, too large, of none of the formats, or too new.
    """
    with opened(path) as file:
        try:
            # A file that is cut off within the signature is a damaged archive, not a foreign file.
            could_be_zip = _ZIP_SIGNATURE.startswith(file.read(len(_ZIP_SIGNATURE)))
            arrays = read_arrays(file) if could_be_zip else {}
            kind = _format_of(arrays, list(builders))
            problem = _refusal(arrays, kind)
            if not problem:
                header = json.loads(str(arrays["header"]))
                return builders[kind](header, arrays)
        except _TooLargeError:
            problem = f"unpacks to more than the limit of {MAX_BYTES / 1e9:g} GB. Check the file."
        except DAMAGE as error:
            problem = f"is truncated or damaged ({error}). Copy it again, or solve and save again."
    raise InputError(f"{path} {problem}")


def _format_of(arrays: Arrays, formats: list[Format]) -> Format:
    """Return the format that an archive names, or else the first, which a refusal then asks for."""
    name = str(arrays.get("format"))
    return next((kind for kind in formats if kind.name == name), formats[0])


def write_arrays(path: FilePath, arrays: Mapping[str, Any]) -> None:
    """Write an .npz file whole or not at all."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read_arrays(file: BinaryIO) -> Arrays:
    """Return every array of an .npz file, or raise one of the errors in DAMAGE.

    ``np.load`` reads only as far as an array's own header says, and so can miss the checksum.
    """
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > MAX_BYTES:
            raise _TooLargeError
        # The directory has no checksum, and a wrong length in it hides members in a "comment".
        for member in members:
            if _DIRECTORY_SIGNATURE in member.comment or member.compress_type not in _METHODS:
                raise zipfile.BadZipFile("its list of contents is broken")
        damaged_member = archive.testzip()
        if damaged_member is not None:
            raise zipfile.BadZipFile(f"{damaged_member} fails its checksum")
        return {
            member.filename.removesuffix(".npy"): _read_member(archive, member)
            for member in members
            if member.filename.endswith(".npy")
        }


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    """Return the array of one member. Raise ValueError if any bytes follow it."""
    with archive.open(member) as stream:
        array: NDArray[Any] = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(1):
            raise ValueError(f"{member.filename} is longer than its header says")
    return array


def _refusal(arrays: Arrays, kind: Format) -> str:
    """Return why these arrays cannot be read as this format, or "" if they can."""
    if str(arrays.get("format")) != kind.name:
        return f"is not a {kind.name}. Give a file written by {kind.written_by}."
    version = checks.whole(arrays["format_version"].item(), "format_version", 1)
    if version > kind.version:
        return (
            f"has format version {version}, newer than the {kind.version} that moire_relax "
            f"{__version__} reads. Upgrade moire_relax."
        )
    return ""


def shaped_array(arrays: Arrays, name: str, *shape: int) -> Floats:
    """Return one of an archive's arrays. Raise ValueError unless it has the given shape."""
    values = checks.real_array(arrays[name], name)
    if values.shape != shape:
        raise ValueError(f"{name} has shape {values.shape}, where its stack needs {shape}")
    return values
