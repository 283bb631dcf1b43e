"""What users do after one solve, beside the last release, from the repository's history."""

import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from moire_relax import CarrKaxiras, Heterostrain, IterativeFourier, MoireGeometry, relax

from .measuring import best_times, duration, once, process_memory, table, target
from .stacks import SUPERMOIRE

RELEASE = "2bc8439"
ROOT = Path(__file__).parent.parent
#: Each one's answer, the tolerance of that, and how many times as fast it should have become.
CASES = {
    "60 phonon points at 0.1°": ("Phonons(at(0.1)).path(60).energies ** 2", 1e-12, 10),
    "every fourth twist and fifth strain of the map of stability": (
        "sweep(CK, np.linspace(0.3, 1.2, 10), np.linspace(0, 0.01, 9), [0, 30], "
        "observables='stability').stiffness",
        1e-10,
        5,
    ),
    "`flat_bands()` at 0.55° and 0.3 %": (
        "ProjectedHamiltonian(at(0.55, 0.003)).flat_bands()",
        1e-5,
        5,
    ),
    "1,000 strained points": (
        "sweep(CK, np.linspace(0.9, 2.3, 100), np.linspace(0.001, 0.005, 10)).energy",
        1e-15,
        3,
    ),
    "the helical supermoiré of 1027 cells": (f"relax_stack({SUPERMOIRE}).energy", 1e-13, 3),
    "0.23° with 1 %, nearly singular": ("at(0.23, 0.01, 10).energy", 1e-13, 2),
}
SCRIPT = """
import json, time, numpy as np
from moire_relax import *
CK = CarrKaxiras()
def at(twist, *strain):
    return relax(CK, MoireGeometry(twist, Heterostrain.uniaxial(*strain or [0])))
sweep(CK, 2, 0.001, observables='stability')
start = time.process_time()
answer = np.ravel({}).tolist()
print(json.dumps([time.process_time() - start, answer]))
"""


def run(out: Path) -> Iterator[str]:
    """Solves under strain, the start of a command, and the comparison."""
    strained = ((1.05, 0.003), (0.1, 0.003), (0.1, 0.005), (0.05, 0.001))
    yield table(["twist", "strain", "time"], (_strained(*case) for case in strained))
    tasks = (
        partial(IterativeFourier(threads=count).solve, CarrKaxiras(), MoireGeometry(0.02))
        for count in (1, 2)
    )
    one, two = best_times(*tasks, rounds=3)
    yield f"Two threads at 0.02°: {one / two:.2f}× faster."
    lines = ["-c", "import numpy, scipy.fft"], ["-m", "moire_relax", "solve", "--twist", "1.05"]
    bare, ours = np.min([[_process(line) for line in lines] for _ in range(7)], axis=0)
    limit = target("1.3×", ours <= 1.3 * bare)
    yield f"`solve --twist 1.05` takes {ours / bare:.2f}× importing numpy and scipy.fft; {limit}."
    code, sizes = "ProjectedHamiltonian(relax(CarrKaxiras(), MoireGeometry(0.1))).path()", []
    seconds = once(lambda: sizes.append(process_memory(code)))
    limits = target("2 minutes", seconds < 120), target("2 GB", sizes[0] < 2)
    yield f"120 k at 0.1° take {duration(seconds)} and {sizes[0]:.2f} GB; {', '.join(limits)}."
    archive = subprocess.check_output(["git", "archive", RELEASE, "moire_relax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder, filter="data")
        rows = [_compared(Path(folder), label, *case) for label, case in CASES.items()]
    yield table(["task", "before", "now", "faster by", "target", "largest change"], rows)


def _strained(twist_deg: float, eps: float) -> list[str]:
    geometry = MoireGeometry(twist_deg, Heterostrain.uniaxial(eps, 20))
    (seconds,) = best_times(partial(relax, CarrKaxiras(), geometry), rounds=3)
    return [f"{twist_deg:g}°", f"{eps:.1%}", duration(seconds)]


def _process(arguments: list[str]) -> float:
    """CPU time, with the bytecode kept as an installed package has it."""
    cache = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": tempfile.gettempdir() + "/pyc"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.check_output([sys.executable, *arguments], env=os.environ | cache)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])


def _compared(old: Path, label: str, code: str, tolerance: float, goal: float) -> list[str]:
    """Ours repeats on a second core while theirs runs, so that a slow spell hits both."""
    command, runs = [sys.executable, "-c", SCRIPT.format(code)], []

    def started(folder: Path) -> subprocess.Popen[bytes]:
        paths = {"PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
        return subprocess.Popen(command, cwd=folder, env=os.environ | paths, stdout=subprocess.PIPE)

    with ThreadPoolExecutor(1) as pool:
        reference = pool.submit(started(old).communicate)
        while not (runs and reference.done()):
            runs.append(json.loads(started(ROOT).communicate()[0]))
    before, theirs = json.loads(reference.result()[0])
    now, ours = np.mean([seconds for seconds, _ in runs]), runs[0][1]
    change = np.nanmax(abs(np.subtract(ours, theirs)))
    times = duration(before), duration(now), f"{before / now:.1f}×"
    verdicts = (
        target(f"{goal:g}×", before >= goal * now),
        target(f"{change:.0e}", change <= tolerance),
    )
    return [label, *times, *verdicts]
