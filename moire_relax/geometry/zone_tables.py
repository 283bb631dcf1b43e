"""Bands and densities of states as CSV."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..io.csv_table import titled, write_csv
from .zone import DensityOfStates, Path


def write_bands(paths: Mapping[str, Path], file: str, unit: str, scale: float) -> None:
    """Write a row for each point, with energies in ``unit``, of which ``scale`` make one eV.

    The paths share their points, and their keys name their columns.
    """
    first_path = next(iter(paths.values()))
    labels = np.full(len(first_path.distances), "", object)
    labels[list(first_path.corners)] = first_path.labels
    columns: dict[str, Any] = {
        titled("distance", "1/angstrom"): first_path.distances,
        "point": labels,
        "f1": first_path.fractions[:, 0],
        "f2": first_path.fractions[:, 1],
    }
    for name, path in paths.items():
        for index, band in enumerate(path.energies.T):
            columns[titled(f"{name}_{index}", unit)] = scale * band
    write_csv(columns, file)


def write_density(states: DensityOfStates, file: str, unit: str, scale: float) -> None:
    """Write a row for each energy, in ``unit``, of which ``scale`` make one eV."""
    columns = {
        titled("energy", unit): scale * states.energies,
        titled("states_per_cell", f"1/{unit}"): states.density / scale,
    }
    write_csv(columns, file)
