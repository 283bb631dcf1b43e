"""Boltzmann transport: its cost beside the whole matrix at every point, and its true error."""

import math
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

import moire_relax as mr
from moire_relax.bands import patches
from moire_relax.transport.boltzmann import Transport

from .measuring import duration, process_memory, table, target

GEOMETRY = mr.MoireGeometry(1.38, mr.Heterostrain(0.003, -0.00048, 20))
FILLINGS = np.linspace(-3.96, 3.96, 100)
FIELDS = np.linspace(0, 10, 21)
CODE = """
geometry = MoireGeometry(1.38, Heterostrain(0.003, -0.00048, 20))
model = DiracHamiltonian(relax(CarrKaxiras(), geometry))
model.transport(np.linspace(-3.96, 3.96, 100), np.linspace(0, 10, 21))
"""


def run(out: Path) -> Iterator[str]:
    """Two tables, for 100 fillings at 21 fields of a strained bilayer at 1.38°.

    The baseline is the same call without patches, so that it diagonalises the whole matrix at each
    point of the same refined mesh. The errors are against a mesh that is twice as fine.
    """
    ours, seconds = _timed(mesh=24)
    with mock.patch.object(patches, "_FEWEST_STATES", math.inf):
        _, baseline = _timed(mesh=24)
    memory = process_memory(CODE)
    row = [
        duration(seconds),
        duration(baseline),
        f"{seconds / baseline:.2f}",
        target("0.5", seconds <= 0.5 * baseline),
        f"{memory:.2f} GB",
        target("1 GB", memory < 1),
    ]
    yield table(
        ["CPU time", "with whole matrices", "ratio", "at most", "process memory", "at most"], [row]
    )
    finer, _ = _timed(mesh=48)
    yield table(
        ["median error of ρ", "median error of n_H", "n_H within 0.2 of neutrality"],
        [[f"{100 * error:.2g} %" for error in _errors(ours, finer)]],
    )


def _timed(mesh: int) -> tuple[Transport, float]:
    """Return the transport of a new band model, with its CPU time in seconds."""
    model = mr.DiracHamiltonian(mr.relax(mr.CarrKaxiras(), GEOMETRY))
    start = time.process_time()
    found = model.transport(FILLINGS, FIELDS, mesh=mesh)
    return found, time.process_time() - start


def _errors(ours: Transport, finer: Transport) -> list[float]:
    """Return the relative errors of ρ and of n_H at the worst field of each filling.

    They are the two medians, and then the largest error of n_H beside neutrality.
    """
    changes = ours.resistivity - finer.resistivity
    traces = np.trace(finer.resistivity, axis1=2, axis2=3)
    of_resistivity = abs(changes + changes.mT).max(axis=(2, 3)) / (2 * traces)
    of_hall_density = abs(ours.hall_density / finer.hall_density - 1)
    return [
        np.nanmedian(of_resistivity.max(axis=1)),
        np.nanmedian(of_hall_density.max(axis=1)),
        of_hall_density[abs(FILLINGS) < 0.21].max(),
    ]
