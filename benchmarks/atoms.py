"""Time and memory of relaxed atoms."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from moire_relax import CarrKaxiras, MoireGeometry, relaxed_atoms

from .measuring import best_times, duration, process_memory, table, target


def run(out: Path) -> Iterator[str]:
    """The solve is included, and writing a file is not."""
    rows = []
    for twist in (1.05, 0.4, 0.2, 0.1):
        build = partial(relaxed_atoms, CarrKaxiras(), MoireGeometry(twist))
        count, (seconds,) = len(build()), best_times(build, rounds=2)
        size = process_memory(f"relaxed_atoms(CarrKaxiras(), MoireGeometry({twist}))")
        times = [duration(seconds), duration(seconds / count)]
        rows.append(
            [f"{twist:g}°", f"{count:,}", *times, f"{size:.2f} GB", target("1.5 GB", size < 1.5)]
        )
    yield table(["twist", "atoms", "time", "per atom", "process memory", "at most"], rows)
