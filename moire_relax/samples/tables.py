"""A sample's maps, and a flake's curve against twist or offset, as CSV."""

from __future__ import annotations

from collections.abc import Sequence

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

#: The columns of a curve, with their units.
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
    """Return the corners of the box round a sample, in its own axes or its picture's."""
    outline = result.sample.outline
    if measurement is None or outline.radius:
        return outline.bounds
    corners = measurement.to_picture(outline.vertices)
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def has_field(result: SampleResult) -> bool:
    """Return whether a layer has a pseudomagnetic field: it is graphene, with a known u."""
    try:
        result.pseudomagnetic_field(np.zeros(2), summary.graphene_layer(result.bilayer) or "top")
    except UnsupportedProblemError:
        return False
    return True


def write_maps(
    result: SampleResult, path: FilePath, side: int, measurement: Measurement | None = None
) -> None:
    """Write one row for each point of a side × side grid that lies in the outline.

    With a measurement, the grid runs along its picture's axes.
    """
    low, high = bounds(result, measurement)
    in_picture = low + (np.mgrid[:side, :side].reshape(2, -1).T + 0.5) / side * (high - low)
    points = measurement.to_crystal(in_picture) if measurement else in_picture
    inside = result.sample.outline.contains(points)
    in_picture = in_picture[inside]
    points = points[inside]
    values = {"point": points} | summary.local_values(result, points, has_field(result))
    columns = local_columns(values)
    if measurement:
        columns = columns | xy_columns("picture_", in_picture)
    if result.sample.pins:
        columns["within_pins"] = within_pins(result.sample, points).astype(int)
    write_csv(columns, path)


def curve_row(result: SampleResult) -> dict[str, float]:
    """Return one result's row of a curve, by the keys of CURVE."""
    force_x, force_y = result.force.tolist()
    return {
        "twist_deg": result.sample.twist_deg,
        "offset_1": result.sample.offset[0],
        "offset_2": result.sample.offset[1],
        "total_energy": (result.energy + result.rigid_energy) * result.area,
        "energy": result.energy,
        "rigid_energy": result.rigid_energy,
        "force_x": force_x,
        "force_y": force_y,
        "torque": result.torque,
        "error_estimate": result.error_estimate,
        "torque_about_centre": result.torque_about_centre,
    }


def write_curve(rows: Sequence[dict[str, float]], path: FilePath) -> None:
    """Write a curve as CSV, with one row for each solve."""
    columns = {
        titled(name, unit): np.array([row[name] for row in rows]) for name, unit in CURVE.items()
    }
    write_csv(columns, path)
