"""What a sweep costs beyond its solves, and what a second process gains."""

import itertools
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from moire_relax import CarrKaxiras, Heterostrain, MoireGeometry, relax, sweep

from .measuring import best_times, process_memory, table, target

MODEL = CarrKaxiras()
TWISTS, STRAINS = np.linspace(0.8, 2, 100), np.linspace(0, 0.005, 100)


def run(out: Path) -> Iterator[str]:
    """10,000 points at the default tolerance, where a solve is among the cheapest."""
    serial = partial(sweep, MODEL, TWISTS, STRAINS)
    sweep(MODEL, 1)  # imports xarray
    bare, one, stored, two = best_times(_bare_loop, serial, _stored, _on_two_processes, rounds=2)
    code = "print(sweep(CarrKaxiras(), np.linspace(0.8, 2, 100), np.linspace(0, 0.005, {})).nbytes)"
    growth = 1e3 * (process_memory(code.format(100)) - process_memory(code.format(10)))
    output = 9000 * sweep(MODEL, TWISTS).nbytes / len(TWISTS) / 1e6
    yield table(
        ["quantity", "measured", "target"],
        [
            ["the solves in a bare loop", f"{bare:.1f} s", ""],
            ["`sweep`", f"{one / bare:.2f}× that", target("at most 1.3×", one <= 1.3 * bare)],
            [
                "with a store",
                f"{stored / bare:.2f}× that",
                target("at most 1.3×", stored <= 1.3 * bare),
            ],
            [
                "two processes",
                f"{one / two:.2f}× faster",
                target("at least 1.6×", one >= 1.6 * two),
            ],
            ["memory for 9,000 more points", f"{growth:.1f} MB", f"their output, {output:.1f} MB"],
        ],
    )


def _bare_loop() -> None:
    for twist, eps in itertools.product(TWISTS.tolist(), STRAINS.tolist()):
        relax(MODEL, MoireGeometry(twist, Heterostrain.uniaxial(eps)))


def _stored() -> None:
    with tempfile.TemporaryDirectory() as folder:
        sweep(MODEL, TWISTS, STRAINS, store=folder)


def _on_two_processes() -> None:
    with ProcessPoolExecutor(2) as pool:
        sweep(MODEL, TWISTS, STRAINS, executor=pool)
