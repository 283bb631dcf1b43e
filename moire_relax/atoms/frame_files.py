"""The frames of a scan, each with its energy, from files or from ASE's objects."""

from __future__ import annotations

import importlib.util
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import InputError, MoireError
from ..extras import require
from ..geometry import lattice
from ..io.writing import FilePath, as_path
from .content import format_of, in_plain_text
from .listing import brief
from .shifted import ShiftedBilayer, shifted_bilayer

if TYPE_CHECKING:
    from ase import Atoms

#: In Å. A relaxation slides the layers by less than this, and a scan by more.
_RELAXED_SLIDE = 0.1
#: In eV per cell. A relaxation ends within this of its lowest energy, given noisy energies.
_RELAXED_ENERGY = 1e-4
#: The keys by which a frame may state its units, and the words that mean eV and Å.
_UNIT_KEYS = {"unit", "units", "energy_unit", "energy_units", "length_unit", "length_units"}
_ASE_UNITS = {"ev", "angstrom", "ang", "a", "å", "metal"}
#: A missing file with such an ending is left to the reader of tables.
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".npy")


class Frame(NamedTuple):
    """One shifted bilayer, with its name for messages and its energy in eV per unit cell."""

    name: str
    bilayer: ShiftedBilayer
    energy: float


class Frames(NamedTuple):
    """A scan's frames, its name for messages, and the number of relaxations that gave one each."""

    frames: list[Frame]
    label: str
    relaxations: int


def holds_frames(path: FilePath, by_name: bool) -> bool:
    """Return whether a path is a folder or a file of atoms, and so no table.

    A name such as scan.out may be either, and counts only with ``by_name``.
    """
    if by_name and not os.path.exists(path) and Path(path).suffix.lower() not in _TABLE_ENDINGS:
        raise InputError(f"Cannot read {path}: there is no such file or folder. Check the path.")
    if not os.path.isfile(path):  # Looking into a pipe would use it up.
        return os.path.isdir(path)
    if Path(path).suffix.lower() in (".traj", ".db") or format_of(path):
        return True
    return by_name and bool(importlib.util.find_spec("ase")) and bool(_ase_format(Path(path)))


def read_frames(given: Any) -> Frames:
    """Return the frames of a folder, of a file, or of a list of files and ``Atoms``."""
    require("atoms")
    from ase import Atoms

    if isinstance(given, Atoms) or not isinstance(given, os.PathLike | Iterable):
        raise InputError("frames is no scan; give a folder, a trajectory, or a list of Atoms.")
    items = [given] if isinstance(given, str | os.PathLike) else list(given)
    frames = []
    paths = []
    for index, item in enumerate(items):
        if isinstance(item, Atoms):
            frames.append(_frame(item, f"frames[{index}]"))
        elif isinstance(item, str | os.PathLike):
            paths += _files_of(as_path(item))
        else:
            raise InputError(f"frames[{index}] is neither Atoms nor a path; give one of those.")
    relaxations = 0
    for path in paths:
        steps = _frames_of(path)
        if len(paths) > 1 and _is_relaxation(steps):
            relaxations += 1
            steps = steps[-1:]
        frames += steps
    if not frames:
        raise InputError("frames is empty; give the shifted bilayers, with their energies.")
    label = Path(items[0]).resolve().name if paths and len(items) == 1 else "the frames"
    return Frames(frames, label, relaxations)


def _files_of(path: Path) -> list[Path]:
    """Return the path of a file, or all the files of a folder but for the hidden ones."""
    if not path.is_dir():
        return [path]
    entries = sorted(entry for entry in path.iterdir() if not entry.name.startswith("."))
    if not entries:
        raise InputError(f"The folder {path} is empty. Give the one that holds the frames.")
    for entry in entries:
        if entry.is_dir():
            raise InputError(
                f"{path} holds the folder {entry.name}. Name each run's own output, as in "
                f"{path / '*' / 'OUTCAR'}."
            )
    return entries


def _ase_format(file: Path) -> str:
    """Return the format that ASE infers for a file and can read, or else no text."""
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    try:
        name = str(filetype(str(file.resolve())))
    except UnknownFileTypeError:
        return ""
    return name if name in ioformats and ioformats[name].can_read else ""


def _frames_of(path: Path) -> list[Frame]:
    """Return all the frames of one file."""
    import ase.io

    remedy = (
        "Check that it is whole, or name only the files that hold frames. A table is fitted on "
        "its own, and needs its energy_unit (--energy-unit)."
    )
    with in_plain_text(path) as file:
        name = format_of(path) or _ase_format(file)
        if not name:
            raise InputError(f"{path} has no format that ASE reads. {remedy}")
        try:
            images = list(ase.io.iread(str(file), ":", name, do_not_split_by_at_sign=True))
        except (MemoryError, MoireError, Warning):
            raise
        except Exception as error:  # each of ASE's readers fails in its own way
            raise InputError(f"Cannot read {path} as {name}: {brief(error)}. {remedy}") from error
    if not images:
        raise InputError(f"{path} holds no frame. {remedy}")
    if len(images) == 1:
        return [_frame(images[0], str(path))]
    return [_frame(atoms, f"{path}, frame {count}") for count, atoms in enumerate(images, start=1)]


def _frame(atoms: Atoms, name: str) -> Frame:
    """Return a structure as a frame, or raise an InputError that names it."""
    for key, value in atoms.info.items():
        words = str(value).casefold().replace(",", " ").split()
        if str(key).casefold() in _UNIT_KEYS and not _ASE_UNITS.issuperset(words):
            raise InputError(f"{name} states {key} = {value}. Convert the frames to eV and Å.")
    energy = _stored_energy(atoms, name)
    try:
        bilayer = shifted_bilayer(atoms)
    except InputError as error:
        raise InputError(
            f"{name} is no frame of a scan. {error} Mend it or leave it out."
        ) from None
    return Frame(name, bilayer, energy / bilayer.cells)


def _stored_energy(atoms: Atoms, name: str) -> float:
    """Return the energy in eV that was computed for these atoms, and start no calculation."""
    energy: Any = None
    if atoms.calc is not None:
        energy = atoms.calc.get_property("energy", atoms, allow_calculation=False)
    if energy is None:
        stated = (value for key, value in atoms.info.items() if str(key).casefold() == "energy")
        energy = next(stated, None)
    is_number = isinstance(energy, int | float | np.integer | np.floating)
    if not is_number or isinstance(energy, bool) or not math.isfinite(energy):
        raise InputError(
            f"{name} has no energy. Give a calculation's output and not its input, or store the "
            "energy in eV with the atoms, as energy=... on the second line of an extended XYZ."
        )
    return float(energy)


def _is_relaxation(steps: list[Frame]) -> bool:
    """Return whether several frames keep one stacking, and end at their lowest energy."""
    last = steps[-1]
    if len(steps) == 1 or last.energy > min(step.energy for step in steps) + _RELAXED_ENERGY:
        return False
    layers = (last.bilayer.top.basis, last.bilayer.bottom.basis)
    stackings = [step.bilayer.stacking(*layers) for step in steps]
    shifts = np.array([stacking[0] for stacking in stackings if stacking is not None])
    slides = (shifts - shifts[-1] + 0.5) % 1 - 0.5
    slides = slides @ lattice.lattice_vectors(last.bilayer.lattice_constant)
    return len(shifts) == len(steps) and bool(np.linalg.norm(slides, axis=1).max() < _RELAXED_SLIDE)
