"""Plain arrays in an .npz file, used only once every checksum holds. Nothing is pickled."""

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
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # all that NumPy writes
_T = TypeVar("_T")


class Format(NamedTuple):
    """A kind of archive: its name, the newest version that can be read, and what writes it."""

    name: str
    version: int
    written_by: str


class _TooLargeError(ValueError):
    pass


def save_archive(
    path: FilePath, kind: Format, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write the arrays under the format's name and version, with the header as JSON."""
    text = json.dumps({"version": __version__, **header})
    write_arrays(
        path, {"format": kind.name, "format_version": kind.version, "header": text, **arrays}
    )


def load_archive(path: FilePath, builders: Mapping[Format, Callable[[Any, Arrays], _T]]) -> _T:
    """Its format's ``build(header, arrays)``, or an InputError: damaged, foreign or too new."""
    with opened(path) as file:
        try:
            arrays = read_arrays(file) if b"PK".startswith(file.read(2)) else {}
            kind = max(builders, key=lambda each: each.name == str(arrays.get("format")))
            if not (problem := _refusal(arrays, kind)):
                return builders[kind](json.loads(str(arrays["header"])), arrays)
        except _TooLargeError:
            problem = f"unpacks to more than the limit of {MAX_BYTES / 1e9:g} GB. Check the file."
        except DAMAGE as error:
            problem = f"is truncated or damaged ({error}). Copy it again, or solve and save again."
    raise InputError(f"{path} {problem}")


def write_arrays(path: FilePath, arrays: Mapping[str, Any]) -> None:
    """Write an .npz file whole or not at all."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read_arrays(file: BinaryIO) -> Arrays:
    """Every array of an .npz file, or one of the errors in DAMAGE.

    ``np.load`` reads only as far as an array's own header says, and so can miss the checksum.
    """
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > MAX_BYTES:
            raise _TooLargeError
        # The directory has no checksum, and a wrong length in it hides members in a "comment".
        if any(b"PK\x01\x02" in m.comment or m.compress_type not in _METHODS for m in members):
            raise zipfile.BadZipFile("its list of contents is broken")
        if (bad := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"{bad} fails its checksum")
        return {
            member.filename.removesuffix(".npy"): _array(archive, member)
            for member in members
            if member.filename.endswith(".npy")
        }


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    with archive.open(member) as stream:
        array: NDArray[Any] = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(1):
            raise ValueError(f"{member.filename} is longer than its header says")
    return array


def _refusal(arrays: Arrays, kind: Format) -> str:
    """Why these arrays are not of a format that can be read, or nothing."""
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
    """One of an archive's arrays, unless it has another shape than the header implies."""
    if (values := checks.real_array(arrays[name], name)).shape != shape:
        raise ValueError(f"{name} has shape {values.shape}, where its stack needs {shape}")
    return values
