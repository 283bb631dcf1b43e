"""Atoms to a file in any of ASE's formats, whole or not at all."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .. import checks
from ..errors import InputError, MoireError
from ..extras import require
from ..files.atomic import FilePath, as_path, replacing, writable

if TYPE_CHECKING:
    from ase import Atoms

_LAMMPS_ENDINGS = {".data", ".lmp", ".lammps"}
_OPTIONS: dict[str, dict[str, Any]] = {"lammps-data": {"atom_style": "full", "masses": True}}
_FOLDERS = {"bundletrajectory", "mysql", "postgresql"}  # not one file, so not replaceable at once


def atoms_format(path: FilePath, given: str | None) -> str:
    """ASE's name of the format, once it is plain that the file can be written."""
    require("atoms")
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    writable(path)
    name = given or ("lammps-data" if _LAMMPS_ENDINGS & {*as_path(path).suffixes} else None)
    try:
        name = name or filetype(as_path(path).name, read=False)
    except UnknownFileTypeError:
        name = ""
    if name in ioformats and name not in _FOLDERS and ioformats[name].can_write:
        return name
    if given:
        known = (key for key, kind in ioformats.items() if key not in _FOLDERS and kind.can_write)
        raise InputError(f"ASE writes no file as {given!r}. {checks.suggestion(given, known)}")
    raise InputError(
        f"The name {path} says no format that ASE writes. End it in .xyz, .vasp or .data, call it "
        "POSCAR, or give --format."
    )


def write_atoms(atoms: Atoms, path: FilePath, format_name: str) -> None:
    """LAMMPS data gets masses and the style ``full``, with the layers as molecules 1 and 2."""
    import ase.io

    with replacing(path) as temporary:
        try:
            ase.io.write(temporary, atoms, format=format_name, **_OPTIONS.get(format_name, {}))
        except OSError:
            raise
        except Exception as error:  # each of ASE's writers fails in its own way
            raise MoireError(
                f"ASE could not write {path} as {format_name}: {error!r}. Choose another format, "
                "or call ase.io.write with the options that this one needs."
            ) from error
