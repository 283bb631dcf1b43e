"""Hands atoms to LAMMPS with their layers and types, which ASE's own calculators drop."""

from __future__ import annotations

import ctypes
import functools
import importlib.metadata
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.data import atomic_masses, atomic_numbers

from ..errors import InputError
from ..numerics.arrays import Floats, Integers
from .assembly import lammps_types

_MARGIN = 20.0  # Å, on each side of a slab that is not periodic along z
#: The atoms' arrays that LAMMPS sees, so that a change in one needs a new calculation.
_LABELS = ("mol-id", "type", "bilayer-type")
#: In Å. Atoms that span more height than this are not one flat layer.
_FLAT_THICKNESS = 2
#: These styles act between molecules alone, and give zero in silence if there is only one.
_BETWEEN_MOLECULES = re.compile(r"\b(ilp/|saip/|kolmogorov/crespi/full|drip\b|coul/shield)")


class _Outcome(NamedTuple):
    """The atoms as LAMMPS leaves them, with their energy in eV and their forces in eV/Å."""

    atoms: Atoms
    energy: float
    forces: Floats


@functools.cache
def _library() -> Any:
    """Import LAMMPS, and point it to its own potentials unless the user has named others."""
    module = importlib.import_module("lammps")
    potentials = Path(module.__path__[0], "share", "lammps", "potentials")
    if potentials.is_dir():
        os.environ.setdefault("LAMMPS_POTENTIALS", str(potentials))
    return module


def _started() -> Any:
    """Return a new, silent instance of LAMMPS."""
    start = functools.partial(
        _library().lammps, cmdargs=["-screen", "none", "-log", "none", "-nocite"]
    )
    try:
        return start()
    except OSError:  # the wheel does not find the MPI that pip installs beside it
        for package in importlib.metadata.distributions(name="mpich"):
            for file in package.files or ():
                if re.fullmatch(r"libmpi(\.so\.\d+|\.\d+\.dylib)", file.name):
                    ctypes.CDLL(str(file.locate()), ctypes.RTLD_GLOBAL)
        return start()


def _types(atoms: Atoms) -> tuple[Integers, list[str]]:
    """Return each atom's type and each type's element. A monolayer may bring its bilayer's."""
    if "bilayer-type" in atoms.arrays:
        return atoms.arrays["bilayer-type"], atoms.info["bilayer-types"].split()
    elements = lammps_types(atoms)
    if "type" not in atoms.arrays:
        return np.searchsorted(elements, atoms.get_chemical_symbols()) + 1, elements
    types = atoms.arrays["type"]
    has_no_gap = (types.min(), types.max()) == (1, len(elements))
    if not has_no_gap or not np.array_equal(
        np.array(elements)[types - 1], atoms.get_chemical_symbols()
    ):
        raise InputError(
            'The atoms\' arrays["type"] must count from 1 with no gap, and give each type one '
            "element. Mend it, or delete it to have a type for each element."
        )
    return types, elements


def _check_elements(potential: str, elements: list[str]) -> None:
    """Raise InputError if a pair_coeff line gives a type another element than the atoms do.

    LAMMPS takes a type for whatever the lines call it. Labels such as Mo1 cannot be checked.
    """
    for line in re.sub(r"&\s*\n", " ", potential).splitlines():
        words = line.partition("#")[0].split()
        if words[:3] != ["pair_coeff", "*", "*"]:
            continue
        # The line ends with a name for each type.
        names = zip(reversed(words[3:]), reversed(elements), strict=False)
        if any(word in atomic_numbers and word != element for word, element in names):
            raise InputError(
                f'The types of these atoms are {" ".join(elements)}, which "{line.strip()}" does '
                "not match. End it with these elements in this order, or NULL for some."
            )


def _frame(atoms: Atoms) -> tuple[Floats, Floats, Floats]:
    """Return LAMMPS's lower triangular box, and the turn and origin of (x - origin) @ turn."""
    cell = np.array(atoms.cell)
    origin = np.zeros(3)
    normal = np.cross(cell[0], cell[1])
    is_sheet = len(atoms) > 0 and atoms.pbc[:2].all() and normal.any()
    lacks_third_side = atoms.pbc[2] and not normal @ cell[2]
    if not is_sheet or lacks_third_side:
        raise InputError(
            "LAMMPS needs atoms that are periodic along their cell's first two sides; give them "
            "a cell, and pbc = (True, True, False)."
        )
    if not atoms.pbc[2]:
        normal = normal / np.linalg.norm(normal)
        heights = atoms.positions @ normal
        origin = normal * (heights.min() - _MARGIN)
        cell[2] = normal * (np.ptp(heights) + 2 * _MARGIN)
    turn, upper = np.linalg.qr(cell.T)
    turn = turn * np.sign(upper.diagonal())
    return np.tril(cell @ turn), turn, origin


class Lammps(Calculator):
    """The ASE calculator that ``lammps_calculator`` returns. Each calculation starts LAMMPS afresh.

    Args:
        potential: The ``pair_style`` and ``pair_coeff`` lines, in ``metal`` units.
    """

    implemented_properties = ["energy", "free_energy", "forces"]  # noqa: RUF012

    def __init__(self, potential: str) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.potential = potential

    def check_state(self, atoms: Atoms, tol: float = 1e-15) -> list[str]:
        """Return what has changed since the last calculation, the layers and types included.

        Args:
            atoms: The atoms of the next calculation.
            tol: The largest difference that counts as no change.

        Returns:
            The names of the changed properties and arrays.
        """
        changes: list[str] = super().check_state(atoms, tol)  # type: ignore[no-untyped-call]
        last: Any = self.atoms
        return changes or [
            key
            for key in _LABELS
            if not np.array_equal(last.arrays.get(key, ()), atoms.arrays.get(key, ()))
        ]

    def calculate(
        self, atoms: Any = None, properties: Any = None, system_changes: Any = all_changes
    ) -> None:
        """Put the energy in eV and the forces in eV/Å into ``results``. ASE calls this.

        Args:
            atoms: The atoms, or None for those of the last calculation.
            properties: Is ignored, since all are calculated.
            system_changes: Is ignored, since LAMMPS starts afresh.

        Raises:
            InputError: LAMMPS refuses the potential or the atoms.
        """
        super().calculate(atoms)  # type: ignore[no-untyped-call]
        last: Any = self.atoms
        _, energy, forces = self._outcome(last, "")
        self.results = {"energy": energy, "free_energy": energy, "forces": forces}

    def run(self, atoms: Atoms, commands: str) -> Atoms:
        """Run commands of LAMMPS, such as ``minimize``, on a copy of the atoms.

        Args:
            atoms: In Å, and periodic along their cell's first two sides.
            commands: Lines that follow those of the potential.

        Returns:
            The atoms as the commands leave them, in their given order and axes.

        Raises:
            InputError: LAMMPS refuses the lines, or loses atoms.
        """
        return self._outcome(atoms, commands).atoms

    def _outcome(self, atoms: Atoms, commands: str) -> _Outcome:
        """Run the potential and the commands in a new instance of LAMMPS."""
        box, turn, origin = _frame(atoms)
        places = (atoms.positions - origin) @ turn
        types, elements = _types(atoms)
        _check_elements(self.potential, elements)
        is_thick = np.ptp(places[:, 2]) > _FLAT_THICKNESS
        if is_thick and "mol-id" not in atoms.arrays and _BETWEEN_MOLECULES.search(self.potential):
            raise InputError(
                "This potential tells the layers apart by their molecules, and the atoms have "
                'none. Set atoms.arrays["mol-id"] to each atom\'s layer, from 1 at the bottom.'
            )
        engine = _started()
        try:
            _load(engine, atoms, box, places, types, elements)
            engine.commands_string(f"{self.potential}\n{commands}\nrun 0 post no\n")
            count = engine.get_natoms()
            if count != len(atoms):
                raise RuntimeError(f"{count} atoms are left of {len(atoms)}")
            energy = float(engine.get_thermo("pe"))
            places = np.reshape(engine.gather_atoms("x", 1, 3), (-1, 3))
            forces = np.reshape(engine.gather_atoms("f", 1, 3), (-1, 3))
            low, high, xy, yz, xz, *_ = engine.extract_box()
        except Exception as error:  # LAMMPS raises no class of its own
            raise InputError(
                f'LAMMPS says "{" ".join(str(error).split())}". Check the lines that it was '
                f"given; the types of these atoms are {' '.join(elements)}."
            ) from error
        finally:
            engine.close()
        box = np.diag(np.subtract(high, low)) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]])
        after: Atoms = atoms.copy()
        after.positions = places @ turn.T + origin
        after.cell[atoms.pbc] = (box @ turn.T)[atoms.pbc]
        return _Outcome(after, energy, forces @ turn.T)


def _load(
    engine: Any, atoms: Atoms, box: Floats, places: Floats, types: Integers, elements: list[str]
) -> None:
    """Give LAMMPS the box, and the atoms with their types, molecules and charges."""
    lx, ly, lz = box.diagonal().tolist()
    xy, xz, yz = box[[1, 2, 2], [0, 0, 1]].tolist()
    masses = [atomic_masses[atomic_numbers[element]] for element in elements]
    engine.commands_list(
        [
            "units metal",
            "atom_style full",
            "atom_modify map yes",
            f"boundary p p {'p' if atoms.pbc[2] else 'f'}",
            f"region cell prism 0 {lx} 0 {ly} 0 {lz} {xy} {xz} {yz}",
            f"create_box {len(elements)} cell",
            "neigh_modify one 8000",
            *(f"mass {kind} {mass}" for kind, mass in enumerate(masses, 1)),
        ]
    )
    count = len(atoms)
    engine.create_atoms(count, list(range(1, count + 1)), types.tolist(), places.ravel().tolist())
    molecules = np.array(atoms.arrays.get("mol-id", np.ones(count)), np.intc)
    charges = np.array(atoms.get_initial_charges(), float)
    engine.scatter_atoms("molecule", 0, 1, np.ctypeslib.as_ctypes(molecules))
    engine.scatter_atoms("q", 1, 1, np.ctypeslib.as_ctypes(charges))
