"""A structure from a file in any of ASE's formats."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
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
from .content import ase_format, format_of, in_plain_text, unread_dialect
from .file_units import in_angstrom, units_in_binary_dump, units_in_keys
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
#: A binary dump states its units within so many bytes, after its box.
_DUMP_HEADER_BYTES = 256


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
    """Return a file's last structure in Å. ``types`` has the element of each numbered type.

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
        name = name or _inferred_format(file, path)
        try:
            if format_name:
                content = _read(file, name)
            else:
                content, name = _read_as_either(file, name)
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


def is_read_by_ase(path: FilePath) -> bool:
    """Return whether ASE, if it is installed, infers a file's format and finds atoms in it."""
    name = ase_format(path)
    if name is None:
        return False
    # The reading that follows a success gives the warnings, and any failure means no.
    with suppress(Exception), warnings.catch_warnings(), in_plain_text(path) as file:
        warnings.simplefilter("ignore")
        return len(_read_by_ase(file, name)) > 0
    return False


def _inferred_format(file: Path, shown: FilePath) -> str:
    """Return the format that ASE infers for a file, or raise InputError if it reads none such."""
    dialect = unread_dialect(file)
    if dialect and not is_read_by_ase(file):
        raise InputError(
            f"{shown} is {dialect}, which neither this package nor ASE reads. Have its program "
            "write the atoms with their cell as extended XYZ, CIF, POSCAR or LAMMPS data."
        )
    name = ase_format(file)
    if name is None:
        raise InputError(
            f"{shown} is no image, LAMMPS data or dump, POSCAR, XYZ or FHI-aims file, and its name "
            "says no other format. Check that the file is whole, and give ASE's name of its format "
            "with --format. For an image, give its scale."
        )
    return name


def _read_as_either(file: Path, name: str) -> tuple[Listing | Atoms, str]:
    """Return a file's content and format, which is ASE's guess if it fails to read as ``name``.

    Some formats begin like a common one, as DL_POLY's CONFIG does like a POSCAR.
    """
    try:
        return _read(file, name), name
    except Exception:
        other = ase_format(file)
        if other is None or other == name or other in _READERS or not is_read_by_ase(file):
            raise
    return _read(file, other), other


def _read_by_ase(file: Path, name: str) -> Atoms:
    """Return the last frame of a file, as ASE reads it in this format."""
    import ase.io

    atoms = ase.io.read(file, -1, name, do_not_split_by_at_sign=True)
    assert not isinstance(atoms, list)
    return atoms


def _read(file: Path, name: str) -> Listing | Atoms:
    """Return a file's listing, or its atoms if ASE reads it and knows their elements."""
    from ase.data import chemical_symbols

    if name in _READERS:
        with file.open("rb") as stream, mmap(stream.fileno(), 0, access=ACCESS_READ) as content:
            listing = _READERS[name](content)
            if listing is not None:
                return listing
    atoms = _read_by_ase(file, name)
    listing = Listing(atoms.positions, atoms.cell[:], atoms.numbers, {})
    if name == "lammps-dump-binary":  # whose types ASE takes for atomic numbers
        with file.open("rb") as stream:
            units = units_in_binary_dump(stream.read(_DUMP_HEADER_BYTES))
        return in_angstrom(listing._replace(declared=int(atoms.numbers.max())), units)
    if name == "extxyz":  # whose stated units ASE keeps as a remark
        elements = dict(enumerate(chemical_symbols))
        listing = listing._replace(elements=elements, periodic=atoms.pbc.tolist())
        return in_angstrom(listing, units_in_keys(atoms.info))
    return atoms
