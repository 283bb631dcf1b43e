"""The solver beside that of release 0.1.0, which is taken from the repository's history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from moire_relax import CarrKaxiras, IterativeFourier, MoireGeometry

from . import survey
from .measuring import best_times, duration, table, target

RELEASE = "9a212b5"
ROOT = Path(__file__).parent.parent
STRAINED = {
    "0.1°, 0.3 %, 20°": ("carr-kaxiras", 0.1, 0.003, -0.00048, 20),
    "0.1°, 0.5 %, 20°": ("carr-kaxiras", 0.1, 0.005, -0.0008, 20),
    "0.05°, 0.1 %, 20°": ("carr-kaxiras", 0.05, 0.001, -0.00016, 20),
    "0.1°, 0.2 %, 20°, Nam–Koshino": ("nam-koshino", 0.1, 0.002, -0.00032, 20),
    "0°, `mose2-wse2-antiparallel`": ("mose2-wse2-antiparallel", 0, 0, 0, 0),
}
SINGULAR, ITS_OLD_ENERGY = ("carr-kaxiras", 0.23, 0.01, -0.0016, 10), -8.346208646e-4
# Answers each line, of a problem and a patience, with the CPU time and the energy.
WORKER = """
import ast, sys, time
from moire_relax import *
relax(CarrKaxiras(), MoireGeometry(0.3))
for line in sys.stdin:
    (name, twist, *strain), patience = ast.literal_eval(line)
    def watch(_):
        if time.process_time() > start + patience:
            raise TimeoutError
    model = load_model(name)
    solver = IterativeFourier(progress=watch if patience else None)
    geometry, start = model.geometry(twist, Heterostrain(*strain)), time.process_time()
    try:
        energy = solver.solve(model, geometry).energy
    except TimeoutError:
        energy = "nan"
    print(time.process_time() - start, energy, flush=True)
"""


@contextmanager
def _worker(folder: Path) -> Iterator:
    command, environment = [sys.executable, "-c", WORKER], os.environ | {"PYTHONPATH": str(folder)}
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdin=-1, stdout=-1, text=True
    ) as process:

        def solve(problem: tuple, patience: float = 0) -> np.ndarray:
            print(repr((problem, float(patience))), file=process.stdin, flush=True)
            return np.array(process.stdout.readline().split(), float)

        yield solve


def run(out: Path) -> Iterator[str]:
    """One table. The old solver is stopped where it has taken twice what the target allows."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "moire_relax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
        with _worker(Path(folder)) as old, _worker(ROOT) as new:
            rows = [*_short(old, new), _singular(old, new), _survey(old, new)]
    yield table(["problem", "0.1.0", "now", "faster by", "target"], rows)
    tasks = (
        partial(IterativeFourier(threads=count).solve, CarrKaxiras(), MoireGeometry(0.02))
        for count in (1, 2)
    )
    one, two = best_times(*tasks, rounds=5)
    yield f"Two threads at 0.02°: {one / two:.2f}× faster; {target('1.4×', one >= 1.4 * two)}."


def _row(label: str, old: float, new: float, goal: float = 0, stopped: bool = False) -> list[str]:
    more, wanted = "over " * stopped, target(f"{goal:g}×", old >= goal * new) if goal else ""
    return [label, more + duration(old), duration(new), f"{more}{old / new:.2f}×", wanted]


def _short(old, new) -> Iterator[list[str]]:
    def times(problem: tuple, rounds: int) -> np.ndarray:
        runs = np.array([[old(problem), new(problem)] for _ in range(rounds)])
        np.testing.assert_allclose(*runs[0, :, 1], rtol=1e-10)
        return runs[..., 0].min(axis=0)

    strained = {label: times(problem, 4) for label, problem in STRAINED.items()}
    yield from (_row(label, *pair) for label, pair in strained.items())
    yield _row("their geometric mean", *np.exp(np.log([*strained.values()]).mean(axis=0)), 4)
    for twist, rounds, goal in ((1.05, 1000, 1), (0.1, 40, 1.5), (0.02, 3, 1.5)):
        yield _row(f"{twist:g}°", *times(("carr-kaxiras", twist, 0, 0, 0), rounds), goal)


def _singular(old, new) -> list[str]:
    ours, energy = new(SINGULAR)
    theirs, reached = old(SINGULAR, 20 * ours)
    verdict = target(f"E = {energy:.6e}", energy <= ITS_OLD_ENERGY * (1 - 1e-5))
    return _row(f"0.23°, 1 %, 10°; {verdict}", theirs, ours, 10, bool(np.isnan(reached)))


def _survey(old, new) -> list[str]:
    runs = []
    for index, (_, geometry) in enumerate(survey.problems()):
        strain = geometry.strain
        numbers = (geometry.twist_deg, strain.eps1, strain.eps2, strain.phi_deg)
        problem = (("carr-kaxiras", "nam-koshino")[index % 2], *numbers)
        runs.append([old(problem), new(problem)])
    times, (theirs, ours) = np.array(runs).T
    lower, higher = (ours / theirs > 1 + 1e-9).sum(), (ours / theirs < 1 - 1e-9).sum()
    label = f"the survey; {lower} energies lower, {higher} higher"
    return _row(label, *times.sum(axis=1), 4)
