"""Which of ASE's formats a file's name asks for."""

from __future__ import annotations

from pathlib import PurePath

from .. import checks
from ..errors import InputError
from ..extras import require
from ..io.writing import FilePath, as_path, is_stream

#: The standard library's module for each ending.
COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma"}
_LAMMPS_ENDINGS = {".data", ".lmp", ".lammps"}
#: The formats that ASE writes and that cannot hold these atoms in one file, each with its reason.
_UNFIT = {
    **dict.fromkeys(("bundletrajectory", "mysql", "postgresql"), "is not one file"),
    **dict.fromkeys(
        ("mustem", "prismatic"), "needs a rectangular cell and a microscope's settings"
    ),
    "vti": "holds values on a grid and no atoms",
}
_USUAL_NAMES = "End the name in .xyz, .vasp or .data, call it POSCAR, or give --format extxyz."


def atoms_format(path: FilePath, given: str | None) -> str:
    """Return ASE's name of the format to write: the given one, or else what the path says."""
    require("atoms")
    from ase.io.formats import ioformats

    writers = [name for name, kind in ioformats.items() if kind.can_write]
    if given:
        name = given.lower()
    else:
        if is_stream(path):
            name = "extxyz"
        else:
            name = _format_by_name(uncompressed(as_path(path)).name, writers)
    if name in _UNFIT:
        raise InputError(f"The format {name} {_UNFIT[name]}. {_USUAL_NAMES}")
    if name in writers:
        return name
    if given:
        known = (name for name in writers if name not in _UNFIT)
        raise InputError(f"ASE writes no file as {given!r}. {checks.suggestion(given, known)}")
    raise InputError(f"The name {path} says no format that ASE writes. {_USUAL_NAMES}")


def uncompressed(path: PurePath) -> PurePath:
    """Return the path without an ending such as .gz."""
    return path.with_suffix("") if path.suffix.lower() in COMPRESSIONS else path


def _format_by_name(name: str, writers: list[str]) -> str:
    """Return the format that a file's name says, or "" if it says none.

    The last suffix decides, in any case, and the rest of the name counts if that says nothing.
    """
    from ase.io.formats import UnknownFileTypeError, extension2format, filetype

    lower = PurePath(name.lower())
    ending = lower.suffix[1:]
    by_ending = extension2format[ending].name if ending in extension2format else ending
    if lower.suffix in _LAMMPS_ENDINGS:
        return "lammps-data"
    if by_ending in writers and name != "xyz.in":  # which is GPUMD's own name
        return by_ending
    if lower.name.startswith("data.") or _LAMMPS_ENDINGS & {*lower.suffixes}:
        return "lammps-data"
    if "poscar" in lower.name or "contcar" in lower.name:
        return "vasp"
    try:
        return str(filetype(name, read=False))
    except UnknownFileTypeError:
        return ""
