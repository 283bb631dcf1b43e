"""Layers that bend, and LAMMPS's minimisation of the same cell."""

import importlib.util
import re
from collections.abc import Iterator
from pathlib import Path

import moire_relax as mr

from .measuring import duration, once, process_memory, table, target

CASES = (("carr-kaxiras", 1.05, 2), ("graphene-hbn", 0, 7), ("carr-kaxiras", 0.2, 60))
DOCS = Path(__file__).parents[1] / "docs"


def run(out: Path) -> Iterator[str]:
    """One table, and a second where LAMMPS is installed."""
    titles = ["model", "twist", "flat", "bent", "at most", "process memory", "at most"]
    yield table(titles, (_solve(*case) for case in CASES))
    if importlib.util.find_spec("lammps"):
        titles = ["graphene", "atoms", "ours", "LAMMPS", "ratio", "ripple: ours", "LAMMPS"]
        yield table(titles, [_beside_lammps(2.88)])


def _solve(name: str, twist_deg: float, limit: float) -> list[str]:
    model = mr.load_model(name)
    geometry = model.geometry(twist_deg)
    flat = once(lambda: mr.relax_stack(mr.Stack.from_bilayer(model, geometry)))
    stack = mr.Stack.from_bilayer(model, geometry, bending=mr.Bending())
    seconds = once(lambda: mr.relax_stack(stack))
    size = process_memory(
        f"m = load_model({name!r})\n"
        f"relax_stack(Stack.from_bilayer(m, m.geometry({twist_deg}), bending=Bending()))"
    )
    times = duration(flat), duration(seconds), target(f"{limit} s", seconds < limit)
    return [name, f"{twist_deg:g}°", *times, f"{size:.2f} GB", target("1 GB", size < 1)]


def _beside_lammps(twist_deg: float) -> list[str]:
    """LAMMPS starts from our bent atoms, in their cell: the best start that it can have."""
    import ase.build

    page = (DOCS / "atoms.md").read_text("utf-8")
    lammps = mr.lammps_calculator(re.findall(r'title="graphene.lmp"\n(.*?)```', page, re.S)[0])
    model = mr.model_from_calculator(lammps, ase.build.graphene(vacuum=10))
    stack = mr.Stack.alternating(model, twist_deg, 2, bending=mr.Bending())
    ours, start, found = once(lambda: mr.relax_stack(stack)), mr.stack_atoms(stack), []
    theirs = once(lambda: found.append(lammps.run(start, "minimize 0 1e-4 20000 40000")))
    ripples = (
        f"{sum(z.std() for z in x.positions[:, 2].reshape(2, -1)) / 2:.3f} Å"
        for x in (start, *found)
    )
    times = duration(ours), duration(theirs), f"{theirs / ours:.0f}×"
    return [f"{twist_deg:g}°", f"{len(start):,}", *times, *ripples]
