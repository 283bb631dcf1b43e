"""The measurements of many files as one table, and AA sites as a file."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError, MoireError, collecting_warnings
from ..io.csv_table import titled, write_csv
from ..io.writing import FilePath
from ..models.records import Record
from ..numerics.arrays import Floats
from .image import ImageMeasurement, measure_image, pixel_record
from .measurement import LocalMaps, Measurement

#: Each numeric column's name, unit, and position in a row.
_NUMBERS: list[tuple[str, str, tuple[str | int, ...]]] = [
    ("twist_deg", "degree", ("twist_deg",)),
    ("twist_deg_uncertainty", "degree", ("uncertainty", "twist_deg")),
    ("strain", "1", ("strain",)),
    ("strain_uncertainty", "1", ("uncertainty", "strain")),
    ("phi_deg", "degree", ("geometry", "strain", "phi_deg")),
    ("phi_deg_uncertainty", "degree", ("uncertainty", "phi_deg")),
    ("length_1", "angstrom", ("lengths", 0)),
    ("length_2", "angstrom", ("lengths", 1)),
    ("length_3", "angstrom", ("lengths", 2)),
    ("angle_deg", "degree", ("angle_deg",)),
    ("pixel_width", "angstrom", ("pixels", "size", 0)),
    ("pixel_height", "angstrom", ("pixels", "size", 1)),
    ("left", "pixel", ("pixels", "box", 0)),
    ("top", "pixel", ("pixels", "box", 1)),
    ("right", "pixel", ("pixels", "box", 2)),
    ("bottom", "pixel", ("pixels", "box", 3)),
]


def full_record(measurement: Measurement, maps: LocalMaps | None = None) -> Record:
    """Return a measurement's record, which for an image has the key ``pixels`` too.

    That holds the data's box as ``crop`` counts it, the whole image's columns and rows, and a
    pixel's size in Å.
    """
    record = measurement.record(maps)
    if isinstance(measurement, ImageMeasurement):
        record["pixels"] = measurement._scanned_pixels or pixel_record(measurement.picture)
    return record


def measure_each(
    files: Iterable[FilePath],
    measure: Callable[[Any], Measurement | Record] = measure_image,
    *,
    progress: Callable[[int, int], None] | None = None,
) -> list[Record]:
    """Measure many files. One that fails does not stop the rest.

    ``measure`` takes a file and returns its measurement, or that one's record, as
    ``functools.partial(measure_image, pixel_size=4)`` does. ``progress(done, total)`` is called
    before the first file, and after each.

    Returns a dict for each file, in their order, with ``file``, its own ``warnings`` (which are not
    issued), and ``reason``: why it gave no measurement. After a success ``reason`` is None, and the
    keys of ``measure --json`` follow.
    """
    if isinstance(files, str | os.PathLike):
        raise InputError(f"files = {files!r} is one name; give a list of files.")
    names = list(files)
    rows: list[Record] = []
    if progress is not None:
        progress(0, len(names))
    for name in names:
        rows.append(_row(name, measure))
        if progress is not None:
            progress(len(rows), len(names))
    return rows


def _row(name: FilePath, measure: Callable[[Any], Measurement | Record]) -> Record:
    """Return one file's record with its warnings, or the reason why it has no measurement."""
    record = {}
    reason = None
    with collecting_warnings() as warnings:
        try:
            measured = measure(name)
            record = full_record(measured) if isinstance(measured, Measurement) else measured
        except Exception as error:  # even a fault of ours must not cost the other files
            reason = str(error) if isinstance(error, MoireError) else repr(error)
    distinct_warnings = list(dict.fromkeys(warnings))
    return {"file": str(name), "reason": reason, "warnings": distinct_warnings} | record


def write_measurements(rows: Sequence[Record], path: FilePath) -> None:
    """Write what ``measure_each`` returns as CSV, whole or not at all. An unknown number is nan."""
    columns = {"file": _texts(row["file"] for row in rows)}
    for name, unit, place in _NUMBERS:
        columns[titled(name, unit)] = np.array([_number(row, place) for row in rows], float)
    columns["reason"] = _texts(row["reason"] or "" for row in rows)
    for key in ("warnings", "notes"):
        columns[key] = _texts(" | ".join(row.get(key, ())) for row in rows)
    write_csv(columns, path)


def _number(value: Any, place: Iterable[str | int]) -> float:
    """Return the number that these keys lead to in a record, or NaN if there is none."""
    for key in place:
        value = value.get(key) if isinstance(value, dict) else value[key]
        if value is None:
            return math.nan
    return float(value)


def _texts(texts: Iterable[str]) -> Any:
    """Return a column of texts, each on one line, with bytes that are no UTF-8 spelled out."""
    lines = (text.replace("\n", " ").encode(errors="backslashreplace").decode() for text in texts)
    return np.array(list(lines), object)


def write_sites(sites: Floats, path: FilePath, calibrated: bool = False) -> None:
    """Write rows of x and y in Å as CSV, which ``read_sites`` reads back.

    The titles of ``calibrated`` sites say so, which guards against a second calibration.
    """
    names = ("x calibrated", "y calibrated") if calibrated else ("x", "y")
    write_csv({titled(name, "angstrom"): sites[:, i] for i, name in enumerate(names)}, path)
