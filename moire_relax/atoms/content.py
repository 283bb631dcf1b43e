"""A structure file's format by its content, and its plain text however it was packed or saved."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError, MissingExtraError
from ..extras import require
from ..io.text import plain_numbers, read_text
from ..io.writing import FilePath, as_path, opened
from .formats import uncompressed

_MAX_BYTES = 2_000_000_000  # of a file that has to be decoded first
#: So many bytes at a file's start tell its format and its encoding.
_START_BYTES = 65_536
#: What opens a compressed file, by its first bytes.
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_NUMBER = r"[-+]?[.\d][-+.\deEdD]*"
_VECTOR = rf" *{_NUMBER} +{_NUMBER} +{_NUMBER}(?: [^\n]*)?\n"
#: ASE's name of each format, with a pattern for the start of its files.
_PATTERNS = {
    "lammps-dump-text": r"\A\s*ITEM: (?:TIME|UNITS|NUMBER OF ATOMS)",
    "lammps-data": r"^ *\d+ +atom types *(?:#|$)",
    "aims": r"\A(?: *(?:#[^\n]*)?\n)* *(?:lattice_vector|atom|atom_frac) +" + _NUMBER,
    "vasp": rf"\A[^\n]*\n *{_NUMBER}[^\n]*\n(?:{_VECTOR}){{3}}(?: *[A-Z][^\n]*\n)? *\d[^\n]*\n"
    r" *(?:[Ss][^\n]*\n *)?[CcKkDd](?!irect +configuration)",
    "vasp-xdatcar": r"\A(?:[^\n]*\n){7} *Direct +configuration",
    "extxyz": r"\A *\d+ *\n(?:[^\n]*(?i:Lattice|Properties) *=|[^\n]*\n *[A-Za-z]{1,2} "
    + f"{_VECTOR})",
}
#: The dialects that ASE does not read, each with a pattern that only its files have.
_UNREAD_DIALECTS = {
    "SIESTA's input (fdf)": r"(?i)^ *%block +AtomicCoordinatesAndAtomicSpecies",
    "OpenMX's input": r"(?i)^ *<Atoms\.SpeciesAndCoordinates",
    "ABACUS's STRU": r"^ *LATTICE_CONSTANT\b",
    "a restart file of LAMMPS": r"\ALammpS RestartT",
}


def format_of(path: FilePath) -> str | None:
    """Return ASE's name of a file's format, or None unless its content is of a common one."""
    return _first_match(_PATTERNS, path)


def unread_dialect(path: FilePath) -> str | None:
    """Return the name of a file's dialect if it is a known one that nothing here reads."""
    return _first_match(_UNREAD_DIALECTS, path)


def ase_format(path: FilePath, by_ending: bool = True) -> str | None:
    """Return the readable format that ASE infers for a file, or None, as also without ASE.

    Without ``by_ending``, only a mark in the content or a name such as OUTCAR counts, since
    endings such as .dat and .out say little.
    """
    try:
        require("atoms")
    except MissingExtraError:
        return None
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    start = _first_bytes(path)
    stream = io.BytesIO(start)
    # ASE would take some bare names for a database's address.
    stream.name = str(uncompressed(as_path(path).absolute()))
    try:
        name = str(filetype(stream))
    except UnknownFileTypeError:
        return None
    kind = ioformats.get(name)
    if kind is None or not kind.can_read or "sql" in name:
        return None
    # ASE's reader of CP2K never returns from a file that has no sections.
    if name == "cp2k-restart" and not re.search(rb"(?m)^\s*&END", start):
        return None
    is_marked = kind.match_name(Path(stream.name).name) or kind.match_magic(start)
    return name if by_ending or is_marked else None


def _first_match(patterns: dict[str, str], path: FilePath) -> str | None:
    """Return the name of the first pattern that the start of a file's text has, if any."""
    start = _first_bytes(path)
    is_utf16 = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding = "utf-16" if is_utf16 else "utf-8-sig"
    text = re.sub(r"\r+\n?", "\n", start.decode(encoding, "replace").replace("\0", ""))
    text = plain_numbers(text).replace("\t", " ")
    for name, pattern in patterns.items():
        if re.search(pattern, text, re.MULTILINE):
            return name
    return None


@contextmanager
def in_plain_text(path: FilePath) -> Iterator[Path]:
    """Yield the file's absolute path, or that of a copy that is unpacked and, if it is text, ASCII.

    ASE's readers take no byte-order mark, unpack by the ending alone, and would take some bare
    names for a database's address.
    """
    start = _first_bytes(path)
    file = as_path(path).resolve()
    with opened(path) as stream:
        is_packed = _decompressor(stream.read(6)) is not None
    is_text = (
        b"\0" not in start or start.startswith(_BYTE_ORDER_MARKS) or format_of(path) is not None
    )
    is_plain = start.isascii() and not re.search(rb"\0|\r[^\n]", start)
    with tempfile.TemporaryDirectory() as folder:
        name = uncompressed(as_path(path)).name
        copy = Path(folder, name)
        if is_packed or name != as_path(path).name:
            with _unpacked(path) as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
            file = copy
        if is_text and not is_plain:
            copy.write_text(plain_numbers(read_text(file, _MAX_BYTES).content), "ascii", "replace")
            file = copy
        yield file


def _decompressor(start: bytes) -> Callable[[Any], Any] | None:
    """Return what opens a compressed file with these first bytes, or None for any other file."""
    for magic, opener in _DECOMPRESSORS.items():
        if start.startswith(magic):
            return opener
    return None


@contextmanager
def _unpacked(path: FilePath) -> Iterator[Any]:
    """Yield a stream of a file's unpacked bytes, and raise InputError if it is damaged."""
    with opened(path) as file:
        unpack = _decompressor(file.read(6))
        file.seek(0)
        try:
            yield unpack(file) if unpack else file
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            if isinstance(error, OSError) and error.errno:  # The system failed, and not the data.
                raise
            raise InputError(
                f"{path} is compressed, and is cut short or damaged. Copy it again."
            ) from error


def _first_bytes(path: FilePath) -> bytes:
    """Return the start of a file, unpacked."""
    with _unpacked(path) as file:
        return bytes(file.read(_START_BYTES))
