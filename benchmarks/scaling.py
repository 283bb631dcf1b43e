"""How the full solver's cost grows with 1/θ."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from moire_relax import CarrKaxiras, IterativeFourier, MoireGeometry, relax

from .measuring import allocated, best_times, duration, table

TWISTS = np.array([2, 1, 0.5, 0.2, 0.1, 0.05, 0.02])


def run(out: Path) -> Iterator[str]:
    """A table, the exponent, and scaling.png."""
    rows, times = [], []
    for twist in TWISTS:
        problem, reports = (CarrKaxiras(), MoireGeometry(twist)), []
        result = IterativeFourier(progress=reports.append).solve(*problem)
        times += best_times(partial(relax, *problem), rounds=2)
        megabytes = allocated(partial(relax, *problem)) / 1e6
        work = [f"{len(result.modes.g):,}", reports[-1].evaluations]
        rows.append([f"{twist:g}°", *work, duration(times[-1]), f"{megabytes:.3g} MB"])
    yield table(["twist", "modes", "evaluations", "time", "allocated"], rows)
    exponent = np.polyfit(np.log(1 / TWISTS[-3:]), np.log(times[-3:]), 1)[0]
    yield f"Below {TWISTS[-3]:g}° the time grows as (1/θ)^{exponent:.1f}."
    ax = Figure(layout="constrained").subplots()
    ax.loglog(1 / TWISTS, times, "o-", label="IterativeFourier")
    ax.loglog(1 / TWISTS[2:], times[-1] * (TWISTS[-1] / TWISTS[2:]) ** 2, "k:", label="cell area")
    ax.set(xlabel=r"1 / $\theta$ (1/degree)", ylabel="Time (s)")
    ax.legend()
    ax.figure.savefig(out / "scaling.png", dpi=110)
