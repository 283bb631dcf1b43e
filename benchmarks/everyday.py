"""What users do every day: solves under strain, commands, and the tasks that follow a solve."""

import os
import resource
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from moire_relax import CarrKaxiras, Heterostrain, IterativeFourier, MoireGeometry, relax

from .measuring import best_times, duration, once, process_memory, table, target
from .stacks import SUPERMOIRE

ROOT = Path(__file__).resolve().parent.parent
#: Each task's code, which ``SCRIPT`` times in a process of its own.
TASKS = {
    "60 phonon points at 0.1°": "Phonons(at(0.1)).path(60)",
    "every fourth twist and fifth strain of the map of stability": (
        "sweep(CK, np.linspace(0.3, 1.2, 10), np.linspace(0, 0.01, 9), [0, 30], "
        "observables='stability')"
    ),
    "`flat_bands()` at 0.55° and 0.3 %": "ProjectedHamiltonian(at(0.55, 0.003)).flat_bands()",
    "a double bilayer's `levels` on a mesh of 20 × 20": (
        "double_bilayer().levels(np.mgrid[:20, :20].T / 20)"
    ),
    "a double bilayer's Chern number": "double_bilayer().chern_number(1)",
    "1,000 strained points": "sweep(CK, np.linspace(0.9, 2.3, 100), np.linspace(0.001, 0.005, 10))",
    "the helical supermoiré of 1027 cells": f"relax_stack({SUPERMOIRE})",
    "0.23° with 1 %, nearly singular": "at(0.23, 0.01, 10)",
}
#: The small sweep loads the modules that are imported on first use, before the clock starts.
SCRIPT = """
import time
import numpy as np
from moire_relax import *

CK = CarrKaxiras()

def at(twist_deg, eps=0, phi_deg=0):
    return relax(CK, MoireGeometry(twist_deg, Heterostrain.uniaxial(eps, phi_deg)))

def double_bilayer():
    result = relax_stack(Stack.double_bilayer(CK, 1.33))
    return ProjectedHamiltonian(result, potentials=[-0.03, -0.01, 0.01, 0.03])

sweep(CK, 2, 0.001, observables='stability')
start = time.process_time()
{task}
print(time.process_time() - start)
"""
#: Commands that are timed as whole processes. The second is the first of docs/topology.md.
COMMANDS = (
    "bands --twist 1.05 --mass 17 --chern",
    "bands double-bilayer --twist 1.33 --potential-drop 60 --chern --filling 2 "
    "--plot bands.png --by-layer --curvature --group 1 --stm 24",
)


def run(out: Path) -> Iterator[str]:
    """Yield the times of solves under strain, of a command's start, and of the longer tasks."""
    strained = ((1.05, 0.003), (0.1, 0.003), (0.1, 0.005), (0.05, 0.001))
    yield table(["twist", "strain", "time"], (_strained(*case) for case in strained))
    yield _two_threads()
    yield _start_of_a_command()
    yield _bands_at_small_twist()
    yield table(["task", "CPU time"], (_task(*item) for item in TASKS.items()))
    yield table(["command", "CPU time"], map(_command, COMMANDS))


def _strained(twist_deg: float, eps: float) -> list[str]:
    """Return a row with the time of a solve under a uniaxial strain at 20°."""
    geometry = MoireGeometry(twist_deg, Heterostrain.uniaxial(eps, 20))
    (seconds,) = best_times(partial(relax, CarrKaxiras(), geometry), rounds=3)
    return [f"{twist_deg:g}°", f"{eps:.1%}", duration(seconds)]


def _two_threads() -> str:
    """Return a sentence on what a second thread gains in a large solve."""
    tasks = (
        partial(IterativeFourier(threads=count).solve, CarrKaxiras(), MoireGeometry(0.02))
        for count in (1, 2)
    )
    one, two = best_times(*tasks, rounds=3)
    return f"Two threads at 0.02°: {one / two:.2f}× faster."


def _start_of_a_command() -> str:
    """Return a sentence that compares a quick command with the imports that it cannot avoid."""
    imports = ["-c", "import numpy, scipy.fft"]
    solve = ["-m", "moire_relax", "solve", "--twist", "1.05"]
    rounds = [(_process_time(imports), _process_time(solve)) for _ in range(7)]
    bare, ours = np.min(rounds, axis=0)
    limit = target("1.3×", ours <= 1.3 * bare)
    return f"`solve --twist 1.05` takes {ours / bare:.2f}× importing numpy and scipy.fft; {limit}."


def _bands_at_small_twist() -> str:
    """Return a sentence with the time and the memory of a path at 0.1°."""
    code = "ProjectedHamiltonian(relax(CarrKaxiras(), MoireGeometry(0.1))).path()"
    sizes = []
    seconds = once(lambda: sizes.append(process_memory(code)))
    limits = [target("2 minutes", seconds < 120), target("2 GB", sizes[0] < 2)]
    return f"120 k at 0.1° take {duration(seconds)} and {sizes[0]:.2f} GB; {', '.join(limits)}."


def _task(label: str, code: str) -> list[str]:
    """Return a row with the CPU time of a task, without the start of its process."""
    seconds = float(_python(["-c", SCRIPT.format(task=code)]))
    return [label, duration(seconds)]


def _command(line: str) -> list[str]:
    """Return a row with the CPU time of a command, from its start to its end."""
    seconds = _process_time(["-m", "moire_relax", *shlex.split(line)])
    return [f"`{line}`", duration(seconds)]


def _process_time(arguments: list[str]) -> float:
    """Return the CPU time in seconds of a Python process with these arguments."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    _python(arguments)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return (after.ru_utime - before.ru_utime) + (after.ru_stime - before.ru_stime)


def _python(arguments: list[str]) -> bytes:
    """Run Python on this checkout in an empty folder, and return what it prints.

    The bytecode is kept, as an installed package has it.
    """
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": tempfile.gettempdir() + "/pyc",
    }
    with tempfile.TemporaryDirectory() as folder:
        return subprocess.check_output([sys.executable, *arguments], env=environment, cwd=folder)
