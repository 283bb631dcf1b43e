"""Stacks as plain data for JSON, and stacks and their results in files.

Reading runs no code from the file. A result is written in the lowest version that can hold it, so
that older releases read as many files as possible.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from .. import checks
from ..functional.grid import Spectrum
from ..geometry import Heterostrain
from ..io.archives import Arrays, shaped_array
from ..io.writing import FilePath
from ..models.bending import Bending
from ..models.bilayer import Bilayer, Layer
from ..models.records import Record, bilayer_record, format_version, layer_record, model_from
from ..numerics.arrays import Floats, pack
from ..result.field import spectrum_of
from ..result.heights import Heights, saved_heights
from ..result.result_file import STACK_FORMAT, saved_warnings, write_result
from ..result.sublattices import SublatticeFields, saved_sublattices
from ..vibrations.stability import Stability
from .layout import given_cell
from .stack import Sheet, Stack, restored
from .supercell import Trial, valid_supercell

#: A saved cell may differ from its stack's by this fraction, which is rounding on another machine.
_CELL_ROUNDING = 1e-9


class ResultFields(NamedTuple):
    """What the file of a StackResult holds, by the names of that class's arguments."""

    stack: Stack
    spectrum: Spectrum
    shifts: Floats
    mean_adhesions: Floats
    error_estimate: float
    tried: tuple[Trial, ...]
    verdict: Stability | None
    sublattices: SublatticeFields | None
    heights: Heights | None
    structure_warnings: tuple[str, ...]


def stack_record(stack: Stack) -> Record:
    """Return a stack as plain data. Each model is there once, and ``interfaces`` indexes them."""
    bilayers = [Bilayer.from_model(model) for model in stack.interfaces]
    models = list(dict.fromkeys(bilayers))
    record: Record = {
        "sheets": [_sheet_record(sheet) for sheet in stack.sheets],
        "models": [bilayer_record(model) for model in models],
        "interfaces": [models.index(bilayer) for bilayer in bilayers],
        "held": list(stack.held),
        "order": stack.order,
        "max_misfit": stack.max_misfit,
        "supercell": [list(row) for row in stack.supercell] if stack.supercell else None,
        "cell": stack._cell,
    }
    if stack.bending:
        record["bending"] = attrs.asdict(stack.bending)
    return record


def stack_from(record: Record) -> Stack:
    """Return the stack of a ``stack_record``. A user's own model comes back as a Bilayer."""
    models = dict(enumerate(map(model_from, record["models"])))
    sheets = [_sheet_from(sheet) for sheet in record["sheets"]]
    settings = {key: record[key] for key in ("held", "order", "max_misfit", "supercell")}
    settings["bending"] = Bending(**record["bending"]) if "bending" in record else None
    if cell := record.get("cell"):
        sides, counts = (checks.real_array(part, "cell") for part in cell)
        settings["_cell"] = given_cell(sides, counts.astype(np.int64))
    elif "cell" in record:  # a record without this key is from 0.2.0, which chose cells otherwise
        settings["_cell"] = None
    interfaces = [models[index] for index in record["interfaces"]]
    return restored({"sheets": sheets, "interfaces": interfaces, **settings})


def write_fields(path: FilePath, fields: ResultFields) -> None:
    """Write the file of a StackResult."""
    stack = fields.stack
    header: Record = {"stack": stack_record(stack), "error_estimate": float(fields.error_estimate)}
    if fields.tried:
        header["tried"] = fields.tried
        header["verdict"] = attrs.asdict(fields.verdict) if fields.verdict else None
    arrays = {
        "lattice_vectors": stack.layout.lattice_vectors,
        "counts": stack.layout.counts,
        "shifts": fields.shifts,
        "mean_adhesions": fields.mean_adhesions,
    }
    if fields.heights:
        arrays |= fields.heights.arrays()
    kind = STACK_FORMAT._replace(version=_lowest_version(fields, header["stack"]))
    write_result(
        path, kind, header, fields.spectrum, fields.sublattices, fields.structure_warnings, **arrays
    )


def _lowest_version(fields: ResultFields, record: Record) -> int:
    """Return the lowest version of the file that holds a result, whose stack has this record."""
    if fields.heights or max(map(format_version, record["models"])) > 2:
        return 3
    if fields.stack.max_misfit or record["cell"] or fields.tried:
        return 2
    return 1


def saved_fields(header: Record, arrays: Arrays) -> ResultFields:
    """Return what the file of a StackResult holds, or raise ValueError if it is inconsistent."""
    stack = stack_from(header["stack"])
    layout = stack.layout
    modes = len(arrays["indices"])
    layers = len(layout.layers)
    interfaces = len(layout.bilayers)
    shaped = partial(shaped_array, arrays)

    miss = abs(shaped("lattice_vectors", 2, 2) - layout.lattice_vectors).max()
    same_counts = np.array_equal(arrays["counts"], layout.counts)
    if not same_counts or miss > _CELL_ROUNDING * abs(layout.lattice_vectors).max():
        raise ValueError("its cell is not that of its stack")

    blank = np.zeros((modes, 2))
    indices = spectrum_of(arrays["indices"], blank, blank).indices
    if len(indices) != modes:
        raise ValueError("a mode is listed twice")
    sine = pack(shaped("sine", layers, modes, 2))
    cosine = pack(shaped("cosine", layers, modes, 2))

    verdict = header.get("verdict")
    if verdict:
        cell = valid_supercell(verdict["supercell"], "verdict")
        verdict = Stability(**verdict | {"q": tuple(verdict["q"]), "supercell": cell})
    is_bent = bool(layout.bending)
    return ResultFields(
        stack=stack,
        spectrum=Spectrum(indices, sine, cosine),
        shifts=shaped("shifts", interfaces, 2),
        mean_adhesions=shaped("mean_adhesions", interfaces),
        error_estimate=float(header["error_estimate"]),
        tried=tuple(
            Trial(valid_supercell(supercell, "tried"), float(energy))
            for supercell, energy in header.get("tried", ())
        ),
        verdict=verdict,
        sublattices=saved_sublattices(arrays, layers),
        heights=saved_heights(arrays, indices, layout.reciprocal_vectors, layers, is_bent),
        structure_warnings=saved_warnings(header),
    )


def _sheet_record(sheet: Sheet) -> Record:
    """Return a sheet as plain data."""
    record = attrs.asdict(attrs.evolve(sheet, layer=None))
    if sheet.layer is not None:
        record["layer"] = layer_record(sheet.layer)
    return record


def _sheet_from(record: Record) -> Sheet:
    """Return the sheet of a ``_sheet_record``."""
    layer = None if record["layer"] is None else Layer(**record["layer"])
    parts: Record = {"strain": Heterostrain(**record["strain"]), "layer": layer}
    return Sheet(**record | parts)
