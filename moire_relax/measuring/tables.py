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
from ..models.records import Record, plain
from ..numerics.arrays import Floats
from .image import ImageMeasurement, measure_image
from .measurement import LocalMaps, Measurement

#: Each numeric column's name, unit, and place in a row.
_NUMBERS: list[tuple[str, str, tuple[str | int, ...]]] = [
    ("twist_deg", "degree", ("twist_deg",)),
    ("twist_deg_uncertainty", "degree", ("uncertainty", "twist_deg")),
    ("strain", "1", ("strain",)),
    ("strain_uncertainty", "1", ("uncertainty", "strain")),
    ("phi_deg", "degree", ("geometry", "strain", "phi_deg")),
    ("phi_deg_uncertainty", "degree", ("uncertainty", "phi_deg")),
    *((f"length_{i + 1}", "angstrom", ("lengths", i)) for i in range(3)),
    ("angle_deg", "degree", ("angle_deg",)),
    *((f"pixel_{x}", "angstrom", ("pixels", "size", i)) for i, x in enumerate(("width", "height"))),
    *((x, "pixel", ("pixels", "box", i)) for i, x in enumerate(("left", "top", "right", "bottom"))),
]


def full_record(found: Measurement, maps: LocalMaps | None = None) -> Record:
    """``found.record``, and for an image ``pixels``: the data's box, as ``crop`` counts it, the
    whole image's columns and rows, and a pixel's size in Å."""
    record = found.record(maps)
    if isinstance(found, ImageMeasurement):
        picture, cut = found.picture, found.picture.left_out
        whole = (cut.whole if cut else picture).values.shape[::-1]
        box = cut.box if cut else (0, 0, *whole)
        record["pixels"] = plain({"box": box, "of": whole, "size": picture.pixel})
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
    issued), and ``reason``: why it gave no measurement, or else None, and then the keys of
    ``measure --json`` follow.
    """
    if isinstance(files, str | os.PathLike):
        raise InputError(f"files = {files!r} is one name; give a list of files.")
    names, rows = list(files), list[Record]()
    tell = progress or (lambda done, total: None)
    tell(0, len(names))
    for name in names:
        record, reason = {}, None
        with collecting_warnings() as warnings:
            try:
                found = measure(name)
                record = full_record(found) if isinstance(found, Measurement) else found
            except Exception as error:  # even a fault of ours must not cost the other files
                reason = str(error) if isinstance(error, MoireError) else repr(error)
        said = list(dict.fromkeys(warnings))
        rows.append({"file": str(name), "reason": reason, "warnings": said} | record)
        tell(len(rows), len(names))
    return rows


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
    for key in place:
        if (value := value.get(key) if isinstance(value, dict) else value[key]) is None:
            return math.nan
    return float(value)


def _texts(texts: Iterable[str]) -> Any:
    """Each on one line. The bytes of a file's name that are no UTF-8 are spelled out."""
    lines = (text.replace("\n", " ").encode(errors="backslashreplace").decode() for text in texts)
    return np.array(list(lines), object)


def write_sites(sites: Floats, path: FilePath) -> None:
    """Rows of x and y in Å as CSV, which ``read_sites`` reads back."""
    write_csv({titled(axis, "angstrom"): sites[:, i] for i, axis in enumerate("xy")}, path)
