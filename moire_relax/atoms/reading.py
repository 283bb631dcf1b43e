"""A structure from a file in any of ASE's formats."""

from __future__ import annotations

from collections.abc import Sequence
from mmap import ACCESS_READ, mmap
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .. import checks
from ..errors import InputError, MoireError
from ..extras import require
from ..io.writing import FilePath
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..models.registry import at_zero_shift
from .content import format_of, in_plain_text
from .lammps_files import read_data, read_dump
from .listing import Listing, Malformed, brief, checked_types, named
from .plain_files import read_aims, read_poscar, read_xyz

if TYPE_CHECKING:
    from ase import Atoms

#: The package's own readers, by ASE's name of the format. None leaves a file to ASE.
_READERS = {
    "lammps-data": read_data,
    "lammps-dump-text": read_dump,
    "extxyz": read_xyz,
    "vasp": read_poscar,
    "aims": read_aims,
}


class Structure(NamedTuple):
    """A file's atoms, ASE's name of its format, and what was assumed of it."""

    atoms: Atoms
    format_name: str
    notes: tuple[str, ...] = ()


def read_structure(
    path: FilePath,
    model: RelaxationModel | None = None,
    format_name: str | None = None,
    types: Sequence[str] | None = None,
) -> Structure:
    """Return a file's last structure. ``types`` has the element of each numbered type.

    The content gives the format, or else the name. A model of one element names all types.
    """
    require("atoms")
    from ase.io.formats import ioformats

    readers = [name for name, kind in ioformats.items() if kind.can_read and "sql" not in name]
    name = checks.choice(format_name, "--format", readers) if format_name else format_of(path)
    types = None if types is None else checked_types(types)
    expected = None
    if model is not None:
        bases = at_zero_shift(Bilayer.from_model(model))
        expected = {atom.symbol for basis in bases for atom in basis}
    with in_plain_text(path) as file:
        if not file.stat().st_size:
            raise InputError(f"{path} is empty. Check that it is the right file.")
        name = name or _format_by_name(file, readers, path)
        try:
            content = _read(file, name)
            if isinstance(content, Listing):
                atoms, notes = named(content, types, expected, str(path))
                return Structure(atoms, name, tuple(notes))
        except (MemoryError, MoireError, Warning):
            raise
        except Exception as error:  # each of ASE's readers fails in its own way
            cause = error if isinstance(error, Malformed) else brief(error)
            raise InputError(
                f"Cannot read {path} as {name}: {cause}. Check that the file is whole. If it has "
                "another format, give ASE's name for that with --format; for an image, its scale."
            ) from error
    if types is not None:
        raise InputError(f"{path} names its elements; leave out --types.")
    return Structure(content, name)


def _format_by_name(file: Path, readers: list[str], shown: FilePath) -> str:
    """Return the format that ASE infers for a file, or raise InputError if it reads none such."""
    from ase.io.formats import UnknownFileTypeError, filetype

    try:
        name = str(filetype(str(file)))
    except UnknownFileTypeError:
        name = ""
    if name not in readers:
        raise InputError(
            f"{shown} is no image, LAMMPS data or dump, POSCAR, XYZ or FHI-aims file, and its name "
            "says no other format. Check that the file is whole, and give ASE's name of its format "
            "with --format. For an image, give its scale."
        )
    return name


def _read(file: Path, name: str) -> Listing | Atoms:
    """Return a file's listing, or its atoms if ASE reads it and knows their elements."""
    import ase.io

    if name in _READERS:
        with file.open("rb") as stream, mmap(stream.fileno(), 0, access=ACCESS_READ) as content:
            listing = _READERS[name](content)
            if listing is not None:
                return listing
    atoms = ase.io.read(file, -1, name, do_not_split_by_at_sign=True)
    assert not isinstance(atoms, list)
    if name == "lammps-dump-binary":  # whose types ASE takes for atomic numbers
        return Listing(atoms.positions, atoms.cell[:], atoms.numbers, {}, int(atoms.numbers.max()))
    return atoms
