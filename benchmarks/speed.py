"""The speed targets: solves in FFTs, the closed form, fields at many points, and the import."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft

from moire_relax import CarrKaxiras, Heterostrain, MoireGeometry, QuadraticClosedForm, relax

from .measuring import best_times, duration, once, process_memory, table, target

MODEL = CarrKaxiras()
CASES = [
    ("1.05°", MoireGeometry(1.05), 24, 200),
    ("1.05°, Fig. 1(b) strain", MoireGeometry(1.05, Heterostrain(0.005, -0.004, 15)), 32, 200),
    ("0.2°", MoireGeometry(0.2), 96, 200),
    ("0.1°", MoireGeometry(0.1), 192, 150),
    ("0.02°", MoireGeometry(0.02), 960, 150),
]
FIELDS = ("displacement", "local_twist_deg", "displacement_gradient", "corrugation")


def run(out: Path) -> Iterator[str]:
    """Two tables."""
    yield table(["twist", "N", "time", "units", "at most"], (_solve(*case) for case in CASES))
    rows = [*_memory(), _closed_form(), *_fields(), _import()]
    yield table(["quantity", "measured", "target"], rows)


def _solve(label: str, geometry: MoireGeometry, side: int, limit: int) -> list[object]:
    array = np.random.default_rng(0).standard_normal((side, 2 * side)).view(complex)
    solve, unit = best_times(
        partial(relax, MODEL, geometry), lambda: scipy.fft.ifft2(scipy.fft.fft2(array))
    )
    return [
        label,
        side,
        duration(solve),
        round(solve / unit),
        target(str(limit), solve <= limit * unit),
    ]


def _memory() -> Iterator[list[str]]:
    fields = "r = relax(CarrKaxiras(), MoireGeometry(0.1)); p = np.ones((10**6, 2)).cumsum(0)"
    for label, code in (
        ("process memory, 0.02°", "relax(CarrKaxiras(), MoireGeometry(0.02))"),
        ("process memory, 10⁶ points at 0.1°", "; ".join([fields, *(f"r.{f}(p)" for f in FIELDS)])),
    ):
        size = process_memory(code)
        yield [label, f"{size:.2f} GB", target("under 1 GB", size < 1)]


def _closed_form() -> list[str]:
    problem = (MODEL, MoireGeometry(1.05))
    full, formula = best_times(
        partial(relax, *problem), partial(QuadraticClosedForm().solve, *problem)
    )
    label = "`QuadraticClosedForm` against `IterativeFourier`, 1.05°"
    return [label, f"{full / formula:.0f}× faster", target("at least 20×", full >= 20 * formula)]


def _fields() -> Iterator[list[str]]:
    solve = partial(relax, MODEL, MoireGeometry(0.1))
    points = np.random.default_rng(0).uniform(-3000, 3000, (10**6, 2))
    for name in FIELDS:
        # A fresh result each time, so that any setting up is counted.
        field = min(once(partial(getattr(solve(), name), points)) for _ in range(3))
        ratio = field / best_times(solve)[0]
        label = f"`{name}` at 10⁶ points, 0.1°"
        yield [label, f"{ratio:.0f} solves", target("at most 50", ratio <= 50)]


def _import() -> list[str]:
    def seconds(modules: str) -> float:
        code = f"from time import perf_counter as t; s = t(); import {modules}; print(t() - s)"
        return float(subprocess.check_output([sys.executable, "-c", code]))

    ours, theirs = np.min(
        [[seconds("moire_relax"), seconds("scipy.fft, attrs")] for _ in range(15)], axis=0
    )
    label = "`import moire_relax` against `import scipy.fft, attrs`"
    return [label, f"{ours / theirs:.2f}×", target("at most 1.3×", ours <= 1.3 * theirs)]
