"""Maps, pictures and fields at scattered points, against the solve that they follow."""

import pickle
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from moire_relax import CarrKaxiras, Heterostrain, MoireGeometry, plot_result, relax
from moire_relax.plots.canvas import file_figure, save_figure
from moire_relax.result.summary import named_points, observables_at
from moire_relax.result.tables import write_maps

from .measuring import Task, duration, process_memory, table, target

CASES = {
    "0.02°": MoireGeometry(0.02),
    "0.01°": MoireGeometry(0.01),
    "0.24°, 1 %, 10°": MoireGeometry(0.24, Heterostrain.uniaxial(0.01, 10)),
}
BLUR = 50.0  # Å


def tasks(folder: Path) -> dict[str, Task]:
    """Each question, to be asked of a fresh copy of the result that is kept in this folder."""
    result = pickle.loads((folder / "result.pickle").read_bytes())

    def scattered(name: str) -> object:
        return getattr(result, name)(np.random.default_rng(0).uniform(-1e4, 1e4, (10**6, 2)))

    return {
        "summary": lambda: (observables_at(result, named_points(result)), result.stacking_areas()),
        "`--maps`": partial(write_maps, result, folder / "maps.csv", 100),
        "`--maps`, blurred": partial(write_maps, result, folder / "maps.csv", 100, smooth=BLUR),
        "`--plot`": lambda: plot_result(result, file_figure()),
        "`--plot`, blurred": lambda: plot_result(result, file_figure(), smooth=BLUR),
        "`displacement`, 10⁶ points": partial(scattered, "displacement"),
        "`displacement_gradient`, 10⁶ points": partial(scattered, "displacement_gradient"),
    }


def answer(folder: str, name: str) -> None:
    """Ask one question, and write down its CPU seconds, and those of rendering a figure."""
    place = Path(folder)
    if "plot" in name:
        file_figure().subplots()  # importing matplotlib is not ours
    task = tasks(place)[name]
    start = time.process_time()
    made = task()
    middle = time.process_time()
    if "plot" in name:
        save_figure(made, place / "plot.png")  # type: ignore[arg-type]
    np.save(place / "seconds.npy", [middle - start, time.process_time() - middle])


def solve(folder: str, case: str) -> None:
    """Solve one case, and keep the result and its CPU seconds."""
    model = CarrKaxiras()
    start = time.process_time()
    result = relax(model, CASES[case])
    np.save(Path(folder) / "seconds.npy", [time.process_time() - start, 0])
    with (Path(folder) / "result.pickle").open("wb") as file:
        pickle.dump(result, file)


def measured(function: str, folder: str, name: str) -> tuple[float, float, float]:
    """Peak GB, our seconds and matplotlib's, of ``solve`` or ``answer`` in a fresh process."""
    size = process_memory(f"from {__name__} import {function}; {function}({folder!r}, {name!r})")
    ours, rendering = np.load(Path(folder) / "seconds.npy")
    return size, ours, rendering


def run(out: Path) -> Iterator[str]:
    """One table for each case."""
    for case in CASES:
        with TemporaryDirectory() as folder:
            memory, seconds, _ = measured("solve", folder, case)
            rows = [["the solve", duration(seconds), "", f"{memory:.2f} GB", "", ""]]
            for name in tasks(Path(folder)):
                size, ours, rendering = measured("answer", folder, name)
                rows.append(
                    [
                        name,
                        duration(ours),
                        target(f"{ours / seconds:.2f}", ours <= 2 * seconds),
                        f"{size:.2f} GB",
                        target(f"{size / memory:.2f}", size <= 2 * memory),
                        duration(rendering) if "plot" in name else "",
                    ]
                )
        yield table([case, "CPU time", "in solves", "memory", "in solves", "rendering"], rows)
