"""Atoms to a file in any of ASE's formats, written atomically."""

from __future__ import annotations

import importlib
import math
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, warn_accuracy
from ..io.writing import FilePath, as_path, replacing
from .formats import COMPRESSIONS, uncompressed

if TYPE_CHECKING:
    from ase import Atoms

# These keep a cell's lengths and angles but not its direction, so its first vector lies along x.
# Some of ASE's writers would leave the atoms behind, so all get a cell that is turned already.
_TURNING = {
    *("cif", "dmol-arc", "dmol-car", "eon", "jsv", "lammps-data", "netcdftrajectory"),
    *("nwchem-in", "proteindatabank", "res", "rmc6f", "struct", "v-sim", "xtd"),
}
# These lose or refuse a cell that is not periodic along z too.
_BULK = {"dmol-arc", "dmol-car", "dmol-incoor", "magres", "netcdftrajectory", "v-sim", "xsd", "xtd"}
# These keep no cell at all.
_WITHOUT_CELL = {"gamess-us-in", "mol", "sdf", "turbomole", "xyz"}
# How a remark starts the file. That of LAMMPS shares the title line with ASE's.
_REMARKS = {
    "cif": "# {}\n",
    "lammps-data": "{} ",
    "nwchem-in": "# {}\n",
    "proteindatabank": "REMARK   1 {}\n",
}


def write_atoms(atoms: Atoms, path: FilePath, format_name: str) -> float:
    """Write the file, and return the angle in degrees by which it turns the cell anticlockwise.

    LAMMPS data gets masses and the style ``full``, with the layers as molecules 1 and 2. A POSCAR
    lists each element once, from the bottom layer up, and its title has the count in each layer.
    """
    turned_deg = 0.0
    if format_name in _TURNING | _BULK:
        atoms = atoms.copy()
        if format_name in _BULK:
            atoms.pbc = True
    if format_name in _TURNING:
        turned_deg = _turn_onto_x(atoms)
    remark = _REMARKS.get(format_name, "").format(
        f"moire_relax: turned_deg = {turned_deg:.10f}, anticlockwise about z"
    )
    if format_name in ("vasp", "vasp-xdatcar"):
        atoms, title = _by_element(atoms)
        remark = title if format_name == "vasp" else ""
    compression = COMPRESSIONS.get(as_path(path).suffix.lower())
    with replacing(path) as temporary:
        plain = Path(uncompressed(temporary))
        if format_name == "db":  # whose writer reads the suffix, in lower case alone
            plain = plain.with_suffix(plain.suffix.lower())
        _write(atoms, plain, format_name, path)
        if remark or plain != temporary:
            _finish(plain, temporary, remark, compression, drops_title=format_name == "vasp")
    if format_name in _WITHOUT_CELL:
        warn_accuracy(
            f"The format {format_name} keeps no cell, so {path} holds a flake. For the periodic "
            "bilayer, give --format extxyz."
        )
    if format_name == "espresso-in":
        warn_accuracy(
            f"{path} holds the structure alone. Before you run it, add cutoffs and k-points, and "
            f"put your own files in place of {', '.join(_pseudopotentials(atoms).values())}."
        )
    return turned_deg


def _finish(
    plain: Path, destination: Path, remark: str, compression: str | None, drops_title: bool
) -> None:
    """Move ASE's file to its destination, behind a remark and through a compressing module."""
    body = plain.rename(plain.with_name("body" if plain.stem != "body" else "rest"))
    opener = importlib.import_module(compression).open if compression else open
    with body.open("rb") as source, opener(destination, "wb") as target:
        target.write(remark.encode())
        if drops_title:
            source.readline()
        shutil.copyfileobj(source, target)
    body.unlink()


def _by_element(atoms: Atoms) -> tuple[Atoms, str]:
    """Return the atoms grouped by element, and a title such as ``Mo 7+7, S 14+14``.

    The elements keep the order in which they first appear.
    """
    _, first, index = np.unique(atoms.numbers, return_index=True, return_inverse=True)
    layers = atoms.arrays.get("layer", np.zeros(len(atoms), int))
    groups = []
    for atom in np.sort(first):
        counts = np.bincount(layers[index == index[atom]], minlength=layers.max() + 1)
        groups.append(f"{atoms.symbols[atom]} {'+'.join(map(str, counts))}")
    title = f"{', '.join(groups)} in the layers, from the bottom up\n"
    return atoms[np.lexsort((layers, first[index]))], title


def _turn_onto_x(atoms: Atoms) -> float:
    """Turn the atoms in place until their first side lies along x, and return the degrees."""
    x, y, _ = atoms.cell[0]
    angle = 0.0 - math.degrees(math.atan2(y, x))
    atoms.rotate(angle, "z", rotate_cell=True)
    atoms.cell[0, 1] = 0.0
    return 0.0 if abs(angle) < 1e-10 else angle


def _pseudopotentials(atoms: Atoms) -> dict[str, str]:
    """Return a placeholder for the name of each element's pseudopotential."""
    return {symbol: f"{symbol}.UPF" for symbol in sorted(atoms.symbols.species())}


def _write(atoms: Atoms, file: Path, format_name: str, shown: FilePath) -> None:
    """Have ASE write a file, and turn its failure into an InputError about the path ``shown``."""
    import ase.io

    options: dict[str, Any] = {}
    if format_name == "lammps-data":
        options = {"atom_style": "full", "masses": True}
    elif format_name == "espresso-in":
        options = {"pseudopotentials": _pseudopotentials(atoms)}
    try:
        ase.io.write(file, atoms, format=format_name, **options)
    except OSError:
        raise
    except Exception as error:  # each of ASE's writers fails in its own way
        if isinstance(error, ImportError):
            cause = f"it needs the package {error.name}. Install that"
        elif format_name == "mp4":
            cause = "it needs the program ffmpeg and the ending .mp4. See to both"
        else:
            said = str(error).replace(str(file), str(shown)).rstrip(".")
            cause = f'it says "{said}". Give the name this format\'s usual ending'
        raise InputError(
            f"ASE cannot write {shown} as {format_name}: {cause}, or give --format extxyz."
        ) from error
