"""Boltzmann transport: its cost, beside a uniform mesh of whole matrices that is as accurate."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.linalg

import moire_relax as mr
from moire_relax.bands.counting import StateCount
from moire_relax.bands.levels import solved_mesh
from moire_relax.transport.chambers import response
from moire_relax.transport.orbits import orbits_at

from .measuring import best_cpu_times, duration, process_memory, table, target

GEOMETRY = mr.MoireGeometry(1.38, mr.Heterostrain(0.003, -0.00048, 20))
FILLINGS = np.linspace(-3.96, 3.96, 100)
FIELDS = np.linspace(0, 10, 21)
#: The sides of the uniform meshes that are solved, from which the baseline's side is extrapolated.
SIDES = (48, 96)
CODE = """
geometry = MoireGeometry(1.38, Heterostrain(0.003, -0.00048, 20))
model = DiracHamiltonian(relax(CarrKaxiras(), geometry), cutoff=0.2)
model.transport(np.linspace(-3.96, 3.96, 100), np.linspace(0, 10, 21))
"""


def run(out: Path) -> Iterator[str]:
    """Two tables, for 100 fillings at 21 fields of a strained bilayer at 1.38°.

    The baseline builds the whole complex matrix and finds its two middle states, at every point of
    a uniform mesh on whose triangles the bands are linear. Its slopes and orbits are not charged.
    Its side is the one at which the median error of ρ would be ours, as that error falls with the
    square of the side from the finest uniform mesh that is solved. Errors are against mesh=48.
    """
    model = mr.DiracHamiltonian(mr.relax(mr.CarrKaxiras(), GEOMETRY), cutoff=0.2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mr.AccuracyWarning)  # Some fillings lie beside saddles.
        start = time.process_time()
        ours = model.transport(FILLINGS, FIELDS)
        seconds = time.process_time() - start
        finer = model.transport(FILLINGS, FIELDS, mesh=48)
    errors = {"the default mesh": _errors(ours.resistivity, ours.hall_density, finer)}
    for side in SIDES:
        errors[f"a uniform {side} × {side}"] = _errors(*_on_uniform_mesh(model, side), finer)
    yield table(
        ["mesh", "median error of ρ", "median error of n_H", "n_H within 0.2 of neutrality"],
        ([name, *(f"{100 * error:.2g} %" for error in row)] for name, row in errors.items()),
    )
    our_errors, *_, uniform_errors = errors.values()
    side = round(SIDES[-1] * (uniform_errors[0] / our_errors[0]) ** 0.5)
    baseline = side**2 * _seconds_for_a_whole_matrix(model)
    memory = process_memory(f"import warnings\nwarnings.simplefilter('ignore')\n{CODE}")
    row = [
        duration(seconds),
        f"{side} × {side}",
        duration(baseline),
        f"{seconds / baseline:.2f}",
        target("0.5", seconds <= 0.5 * baseline),
        f"{memory:.2f} GB",
        target("1 GB", memory < 1),
    ]
    titles = ["CPU time", "equal uniform mesh", "its whole matrices, extrapolated", "ratio"]
    yield table([*titles, "at most", "process memory", "at most"], [row])


def _errors(resistivity: np.ndarray, hall_density: np.ndarray, finer) -> list[float]:
    """Return the relative errors of ρ and of n_H at the worst field of each filling.

    They are the two medians, and then the largest error of n_H beside neutrality.
    """
    changes = resistivity - finer.resistivity
    traces = np.trace(finer.resistivity, axis1=2, axis2=3)
    of_resistivity = abs(changes + changes.mT).max(axis=(2, 3)) / (2 * traces)
    of_hall_density = abs(hall_density / finer.hall_density - 1)
    return [
        np.nanmedian(of_resistivity.max(axis=1)),
        np.nanmedian(of_hall_density.max(axis=1)),
        of_hall_density[abs(FILLINGS) < 0.21].max(),
    ]


def _on_uniform_mesh(model: mr.DiracHamiltonian, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return ρ and n_H from the exact energies and slopes of a mesh that is never refined."""
    indices = range(-1, 1)
    mesh = solved_mesh(model, side, indices)
    cover = mesh.regular(indices)
    bands = {index: mesh.linear_on(cover, index, lambda surface: np.inf) for index in indices}
    count = StateCount(list(bands.values()))
    responses = []
    for filling in FILLINGS:
        level = count.level_with(1 + filling / 4).energy
        orbits = []
        for index, band in bands.items():
            orbits += orbits_at(band, index, level, mesh.couplings.valley)
        responses.append(response(orbits, FIELDS, 1, 4))
    _, resistivity, inverse_hall_density = map(np.array, zip(*responses, strict=True))
    return resistivity, 1 / inverse_hall_density


def _seconds_for_a_whole_matrix(model: mr.DiracHamiltonian) -> float:
    """Return the CPU time to build one matrix and find its two middle states."""
    points = np.random.default_rng(0).uniform(size=(200, 2))

    def solve_all() -> None:
        for k in points:
            matrix = model.matrix(k)
            middle = len(matrix) // 2
            scipy.linalg.eigh(matrix, subset_by_index=(middle - 1, middle))

    return best_cpu_times(solve_all)[0] / len(points)
