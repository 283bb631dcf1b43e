"""Bands and densities of states as CSV."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..io.csv_table import titled, write_csv
from .zone import DensityOfStates, Path


def write_bands(paths: Mapping[str, Path], file: str, unit: str, scale: float) -> None:
    """One row for each point. The paths share their points, and their keys name their columns."""
    path = next(iter(paths.values()))
    labels = np.full(len(path.distances), "", object)
    labels[list(path.corners)] = path.labels
    columns: dict[str, Any] = {titled("distance", "1/angstrom"): path.distances, "point": labels}
    columns |= {"f1": path.fractions[:, 0], "f2": path.fractions[:, 1]}
    for name, each in paths.items():
        columns |= {titled(f"{name}_{i}", unit): scale * x for i, x in enumerate(each.energies.T)}
    write_csv(columns, file)


def write_density(states: DensityOfStates, file: str, unit: str, scale: float) -> None:
    """One row for each energy."""
    density = {titled("states_per_cell", f"1/{unit}"): states.density / scale}
    write_csv({titled("energy", unit): scale * states.energies} | density, file)
