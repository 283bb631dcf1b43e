"""500 random problems: does each converge, and is its error estimate honest?"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import moire_relax as mr
from moire_relax.solvers.compare import relative_distance

from .measuring import duration, table, target

COUNT = 500


def problems() -> Iterator[tuple[mr.RelaxationModel, mr.MoireGeometry]]:
    """Twists log-uniform from 0.1° to 5°, of both signs, and principal strains up to 1.5 %."""
    rng = np.random.default_rng(0)
    for index in range(COUNT):
        twist = rng.choice([-1, 1]) * 0.1 * 50 ** rng.random()
        strain = mr.Heterostrain(*rng.uniform(-0.015, 0.015, 2), rng.uniform(0, 180))
        yield (mr.CarrKaxiras(), mr.NamKoshino())[index % 2], mr.MoireGeometry(twist, strain)


def run(out: Path) -> Iterator[str]:
    """Each result is compared with one at a tolerance of 1e-11."""
    exact = mr.IterativeFourier(1e-11, max_grid_points=2e7)
    errors, estimates, times, refused, failures = [], [], [], 0, []
    for model, geometry in problems():
        try:
            start = time.perf_counter()
            result = mr.relax(model, geometry)
            times.append(time.perf_counter() - start)
            errors.append(relative_distance(result, exact.solve(model, geometry)))
            estimates.append(result.error_estimate)
        except mr.UnsupportedProblemError:
            refused += 1
        except mr.ConvergenceError as error:
            failures.append(f"{model!r}, {geometry!r}: {error}")
    true, estimated = np.array(errors), np.array(estimates)
    ratios = (estimated / true)[true > 1e-11]  # below this, the comparison is no better
    yield table(
        ["quantity", "measured", "target"],
        [
            ["converged", len(true), ""],
            ["refused for size", refused, ""],
            ["failed", len(failures), target("0", not failures)],
            [
                "median and longest time",
                f"{duration(np.median(times))}, {duration(max(times))}",
                "",
            ],
            ["largest true error", f"{true.max():.1e}", target("under 1e-8", true.max() < 1e-8)],
            [
                "`error_estimate` over true error",
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                target("at least 1/3", ratios.min() >= 1 / 3),
            ],
        ],
    )
    yield from failures
