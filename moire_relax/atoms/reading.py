"""A structure from a file in any of ASE's formats."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .. import checks
from ..errors import InputError
from ..extras import require
from ..io.writing import FileError, FilePath, as_path
from .formats import is_lammps_data

if TYPE_CHECKING:
    from ase import Atoms


def read_atoms(path: FilePath, format_name: str | None = None) -> tuple[Atoms, str]:
    """The last structure in the file, and ASE's name of its format."""
    require("atoms")
    import ase.io
    from ase.io.formats import filetype, ioformats

    readers = [name for name, kind in ioformats.items() if kind.can_read and "sql" not in name]
    try:
        as_path(path).open("rb").close()
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    name = format_name and checks.choice(format_name, "--format", readers)
    file = str(as_path(path).resolve())  # ASE would take some bare names for a database's address
    try:
        name = name or ("lammps-data" if is_lammps_data(as_path(path)) else str(filetype(file)))
        atoms = ase.io.read(file, -1, name, do_not_split_by_at_sign=True)
    except MemoryError:
        raise
    except Exception as error:  # each of ASE's readers fails in its own way
        raise InputError(
            f"ASE cannot read {path}{f' as {name}' * bool(name)} ({error!r}). Check that the file "
            "is whole, and give ASE's name of its format with --format. For an image, give its "
            "scale."
        ) from error
    assert not isinstance(atoms, list)
    return atoms, name
