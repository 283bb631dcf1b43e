"""The paper's formulas on arrays, against a loop over ``solve``."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from moire_relax import CarrKaxiras, Heterostrain, MoireGeometry
from moire_relax.result.solver_names import SOLVERS, solver_class

from .measuring import allocated, best_times, table, target

MODEL = CarrKaxiras()
POINTS, THINNING = 100_000, 50


def run(out: Path) -> Iterator[str]:
    """100,000 random points from 0.3° to 3°, with strains up to 0.5 % where a formula takes them.

    The loop is timed on every 50th point, and does not read its results.
    """
    twist, eps, phi = np.random.default_rng(0).uniform((0.3, 0, 0), (3, 0.005, 180), (POINTS, 3)).T
    rows = []
    for name, kind in zip(SOLVERS, map(solver_class, SOLVERS), strict=True):
        if not hasattr(formula := kind(), "amplitudes"):
            continue
        strain = (eps, -0.16 * eps, phi) if hasattr(formula, "base") else ()
        sample = np.column_stack([twist, *strain])[::THINNING].tolist()
        at_once = partial(formula.amplitudes, MODEL, twist, *strain)
        loop, array = best_times(partial(_loop, formula, sample), at_once, rounds=3)
        extra = allocated(at_once) - at_once().nbytes
        gain = THINNING * loop / array
        times = [f"{1e6 * loop / len(sample):.0f} µs", f"{1e6 * array / POINTS:.2f} µs"]
        verdict = target("at least 30×", gain >= 30)
        rows.append([name, *times, f"{gain:.0f}×", verdict, f"{extra / 1e6:.1f} MB"])
    titles = ["formula", "`solve`", "`amplitudes`, a point", "faster", "target", "memory beyond W"]
    yield table(titles, rows)


def _loop(formula, points: list[list[float]]) -> None:
    for twist, *strain in points:
        geometry = MoireGeometry(twist, Heterostrain(*strain)) if strain else MoireGeometry(twist)
        formula.solve(MODEL, geometry)
