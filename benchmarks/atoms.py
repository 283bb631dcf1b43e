"""Time and memory of relaxed atoms, and of the way back from them."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from moire_relax import load_model, relaxed_atoms, result_from_atoms

from .measuring import best_times, duration, process_memory, table, target

CASES = [("carr-kaxiras", twist) for twist in (1.05, 0.4, 0.2, 0.115)] + [
    ("wse2-antiparallel", 0.14)
]


def run(out: Path) -> Iterator[str]:
    """The solve is included, and files are not."""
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
