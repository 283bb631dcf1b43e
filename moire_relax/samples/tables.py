"""A sample's maps, and a flake's curve against twist or offset, as CSV."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import UnsupportedProblemError
from ..io.csv_table import titled, write_csv
from ..io.writing import FilePath
from ..measuring.measurement import Measurement
from ..numerics.arrays import Floats
from ..result import summary
from ..result.tables import local_columns, xy_columns
from .coverage import within_pins
from .result import SampleResult

#: What a curve has of each result.
CURVE = {
    "twist_deg": "degree",
    "offset_1": "1",
    "offset_2": "1",
    "total_energy": "eV",
    "energy": "eV/angstrom^2",
    "rigid_energy": "eV/angstrom^2",
    "force_x": "eV/angstrom",
    "force_y": "eV/angstrom",
    "torque": "eV/radian",
    "error_estimate": "1",
    "torque_about_centre": "eV/radian",
}


def bounds(result: SampleResult, measurement: Measurement | None) -> Floats:
    """The corners of the box round a sample, in its own axes or in those of its picture."""
    outline = result.sample.outline
    if measurement is None or outline.radius:
        return outline.bounds
    corners = measurement.to_picture(outline.vertices)
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def has_field(result: SampleResult) -> bool:
    """Whether a layer is graphene, and its own displacement is known."""
    try:
        result.pseudomagnetic_field(np.zeros(2), summary.graphene_layer(result.bilayer) or "top")
    except UnsupportedProblemError:
        return False
    return True


def write_maps(
    result: SampleResult, path: FilePath, side: int, measurement: Measurement | None = None
) -> None:
    """One row for each point of a side × side grid that lies in the outline.

    With a measurement, the grid runs along its picture's axes.
    """
    low, high = bounds(result, measurement)
    seen = low + (np.mgrid[:side, :side].reshape(2, -1).T + 0.5) / side * (high - low)
    points = measurement.to_crystal(seen) if measurement else seen
    inside = result.sample.outline.contains(points)
    seen, points = seen[inside], points[inside]
    values = {"point": points} | summary.local_values(result, points, has_field(result))
    columns = local_columns(values) | (xy_columns("picture_", seen) if measurement else {})
    if result.sample.pins:
        columns["within_pins"] = within_pins(result.sample, points).astype(int)
    write_csv(columns, path)


def curve_row(result: SampleResult) -> dict[str, float]:
    """The keys of CURVE."""
    sample, energies = result.sample, (result.energy, result.rigid_energy)
    values: Any = (sample.twist_deg, *sample.offset, sum(energies) * result.area, *energies)
    values += (
        *result.force.tolist(),
        result.torque,
        result.error_estimate,
        result.torque_about_centre,
    )
    return dict(zip(CURVE, values, strict=True))


def write_curve(rows: Sequence[dict[str, float]], path: FilePath) -> None:
    """One row for each solve."""
    write_csv({titled(k, unit): np.array([x[k] for x in rows]) for k, unit in CURVE.items()}, path)
