"""Stacks: the cost of many layers, the lowest supercell, and the largest supermoiré."""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from moire_relax import CarrKaxiras, Heterostrain, Sheet, Stack, StackResult, relax_stack

from .measuring import best_times, duration, once, process_memory, table, target

SUPERMOIRE = (
    "Stack([Sheet(t) for t in (-1.8, 0, 1.8)], CarrKaxiras(), order='exact', max_misfit=1e-5)"
)


def run(out: Path) -> Iterator[str]:
    """Three tables."""
    yield table(["twist", "4 layers", "40 layers", "ratio", "at most"], map(_layers, (1.05, 0.3)))
    yield table(["0.5°, 1 %: cells solved", "lowest", "energy", "CPU time", "at most"], [_search()])
    with tempfile.TemporaryDirectory() as folder:
        path, sizes = str(Path(folder, "result.npz")), []
        code = f"relax_stack({SUPERMOIRE}).save({path!r})"
        seconds = once(lambda: sizes.append(process_memory(code)))
        result = StackResult.load(path)
    row = [duration(seconds), f"{result.energy:.8e}", f"{result.error_estimate:.1e}"]
    yield table(
        ["1027 cells: time", "energy", "error", "process memory", "at most"],
        [[*row, f"{sizes[0]:.2f} GB", target("4 GB", sizes[0] < 4)]],
    )


def _search() -> list[str]:
    """The lowest of up to six cells, with its verdict."""
    model = CarrKaxiras()
    stack = Stack.from_bilayer(model, model.geometry(0.5, Heterostrain.uniaxial(0.01)))
    start = time.process_time()
    result = relax_stack(stack, max_cells=6)
    seconds = time.process_time() - start
    found = [str(len(result.tried)), str(result.stack.supercell), f"{result.energy:.5e}"]
    return [*found, duration(seconds), target("20 s", seconds < 20)]


def _layers(twist_deg: float) -> list[str]:
    """A twisted layer on Bernal layers."""

    def stack(count: int) -> Stack:
        bulk = [Sheet(offset=(index % 2 / 3,) * 2) for index in range(count - 1)]
        return Stack([*bulk, Sheet(twist_deg, offset=bulk[-1].offset)], CarrKaxiras())

    few, many = best_times(*(partial(relax_stack, stack(count)) for count in (4, 40)), rounds=5)
    ratio = f"{many / few:.1f}×"
    return [
        f"{twist_deg:g}°",
        duration(few),
        duration(many),
        ratio,
        target("15×", many <= 15 * few),
    ]
