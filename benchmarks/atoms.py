"""Time and memory of relaxed atoms, and of the way back from them."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from ase import Atoms

from moire_relax import load_model, relaxed_atoms, result_from_atoms
from moire_relax.atoms.reading import read_structure

from .measuring import best_times, duration, process_memory, table, target

CASES = [("carr-kaxiras", twist) for twist in (1.05, 0.4, 0.2, 0.115)] + [
    ("wse2-antiparallel", 0.14)
]


def run(out: Path) -> Iterator[str]:
    """The first table includes the solve and no files; the second reads a file."""
    rows = []
    for name, twist in CASES:
        model = load_model(name)
        atoms = (build := partial(relaxed_atoms, model, model.geometry(twist)))()
        times = best_times(build, partial(result_from_atoms, atoms, model), rounds=2)
        code = (
            f"model = load_model({name!r}); atoms = relaxed_atoms(model, model.geometry({twist}))"
        )
        sizes = [process_memory(code + more) for more in ("", "; result_from_atoms(atoms, model)")]
        row = [f"{name}, {twist:g}°", f"{len(atoms):,}", *(duration(x / len(atoms)) for x in times)]
        rows.append(
            [*row, *(f"{size:.2f} GB" for size in sizes), target("1.5 GB", max(sizes) < 1.5)]
        )
    yield table(
        ["", "atoms", "per atom", "and back", "process memory", "and back", "at most"], rows
    )
    yield table(["reading", "atoms", "per atom", "at most", "process memory", "at most"], _read())


def _read() -> Iterator[list[str]]:
    """From a file of shuffled atoms to the result, without a model."""
    model = load_model("carr-kaxiras")
    atoms = relaxed_atoms(model, model.geometry(0.115))
    order = np.random.default_rng(0).permutation(len(atoms))
    atoms = Atoms(atoms.numbers[order], atoms.positions[order], cell=atoms.cell, pbc=True)
    with tempfile.TemporaryDirectory() as folder:
        atoms.write(path := str(Path(folder, "atoms")), format="lammps-data", masses=True)
        (seconds,) = best_times(lambda: result_from_atoms(read_structure(path).atoms), rounds=2)
        size = process_memory(
            "from moire_relax.atoms.reading import read_structure\n"
            f"result_from_atoms(read_structure({path!r}).atoms)"
        )
    yield [
        "graphene, 0.115°, shuffled LAMMPS data",
        f"{len(atoms):,}",
        duration(seconds / len(atoms)),
        target("5 µs", seconds < 5e-6 * len(atoms)),
        f"{size:.2f} GB",
        target("1.5 GB", size < 1.5),
    ]
