"""A structure from a file in any of ASE's formats."""

from __future__ import annotations

import codecs
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from .. import checks
from ..errors import InputError
from ..extras import require
from ..io.text import read_text
from ..io.writing import FilePath, as_path, opened
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..models.registry import at_zero_shift
from .formats import is_lammps_data, uncompressed
from .recovery import Recovered, recovered

if TYPE_CHECKING:
    from ase import Atoms

_MAX_BYTES = 2_000_000_000  # of a file that has to be decoded first


@contextmanager
def _in_plain_text(path: Path, start: bytes) -> Iterator[str]:
    """The file's whole path or, if it starts as text that is not ASCII, that of a copy that is.

    ASE's readers take no byte-order mark, and would take some bare names for a database's address.
    """
    marked = start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not marked and (start.isascii() or b"\0" in start or uncompressed(path) != path):
        yield str(path.resolve())
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_text(read_text(path, _MAX_BYTES).content, "ascii", "replace")
        yield str(copy)


def read_atoms(path: FilePath, format_name: str | None = None) -> tuple[Atoms, str]:
    """The last structure in the file, and ASE's name of its format."""
    require("atoms")
    import ase.io
    from ase.io.formats import filetype, ioformats

    readers = [name for name, kind in ioformats.items() if kind.can_read and "sql" not in name]
    with opened(path) as stream:
        start = stream.read(4096)
    name = format_name and checks.choice(format_name, "--format", readers)
    try:
        with _in_plain_text(as_path(path), start) as file:
            name = name or ("lammps-data" if is_lammps_data(Path(file)) else str(filetype(file)))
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


def read_structure(
    path: FilePath, model: RelaxationModel, format_name: str | None = None
) -> tuple[Recovered, str]:
    """What a file's bilayer shows, and ASE's name of its format."""
    elements = {x.symbol for basis in at_zero_shift(Bilayer.from_model(model)) for x in basis}
    (atoms, name), notes = read_atoms(path, format_name), []
    # A dump without elements has types, which ASE reads as H, He and so on.
    if name.startswith("lammps-dump") and len(elements) == 1 and atoms.numbers.max() < 5:
        atoms.symbols[:] = element = elements.pop()
        notes.append(f"every type is taken for {element}")
    found = recovered(atoms, model)
    return found._replace(notes=(*notes, *found.notes)), name
