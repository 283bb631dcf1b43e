"""Stacks as JSON-ready dictionaries, and they and their results back, without running any code."""

from __future__ import annotations

from functools import partial
from typing import Any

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
from ..result.result_file import STACK_FORMAT, write_result
from ..result.sublattices import SublatticeFields, saved_sublattices
from ..vibrations.stability import Stability
from .layout import given_cell
from .stack import Sheet, Stack, restored
from .supercell import Trial, valid_supercell


def stack_record(stack: Stack) -> Record:
    """All that describes a stack. Each model is there once, and ``interfaces`` has its indices."""
    bilayers = [Bilayer.from_model(model) for model in stack.interfaces]
    models = list(dict.fromkeys(bilayers))
    return {
        "sheets": [
            attrs.asdict(attrs.evolve(x, layer=None)) | {"layer": x.layer and layer_record(x.layer)}
            for x in stack.sheets
        ],
        "models": [bilayer_record(model) for model in models],
        "interfaces": [models.index(bilayer) for bilayer in bilayers],
        "held": list(stack.held),
        "order": stack.order,
        "max_misfit": stack.max_misfit,
        "supercell": stack.supercell and [list(row) for row in stack.supercell],
        "cell": stack._cell,
    } | ({"bending": attrs.asdict(stack.bending)} if stack.bending else {})


def stack_from(record: Record) -> Stack:
    """The inverse of ``stack_record``. A model of a user's class comes back as a Bilayer."""
    models = dict(enumerate(map(model_from, record["models"])))
    sheets = [_sheet_from(sheet) for sheet in record["sheets"]]
    settings = {key: record[key] for key in ("held", "order", "max_misfit", "supercell")}
    settings["bending"] = Bending(**record["bending"]) if "bending" in record else None
    if cell := record.get("cell"):
        sides, counts = (checks.real_array(part, "cell") for part in cell)
        settings["_cell"] = given_cell(sides, counts.astype(np.int64))
    elif "cell" in record:  # as it is since 0.3.0
        settings["_cell"] = None
    interfaces = [models[index] for index in record["interfaces"]]
    return restored({"sheets": sheets, "interfaces": interfaces, **settings})


def write_fields(
    path: FilePath,
    stack: Stack,
    spectrum: Spectrum,
    shifts: Floats,
    mean_adhesions: Floats,
    error_estimate: float,
    tried: tuple[Trial, ...],
    verdict: Stability | None,
    sublattices: SublatticeFields | None,
    heights: Heights | None,
    structure_warnings: tuple[str, ...],
) -> None:
    """Those of a StackResult, in the lowest version of its file that holds them."""
    header: Record = {"stack": stack_record(stack), "error_estimate": float(error_estimate)}
    if tried:
        header |= {"tried": tried, "verdict": verdict and attrs.asdict(verdict)}
    arrays = {"lattice_vectors": stack.layout.lattice_vectors, "counts": stack.layout.counts}
    arrays |= {"shifts": shifts, "mean_adhesions": mean_adhesions}
    is_new = stack.max_misfit or header["stack"]["cell"] or tried
    kind = STACK_FORMAT._replace(version=2 if is_new else 1)
    if heights or max(map(format_version, header["stack"]["models"])) > 2:
        kind = STACK_FORMAT._replace(version=3)
        arrays |= heights.arrays() if heights else {}
    write_result(path, kind, header, spectrum, sublattices, structure_warnings, **arrays)


def saved_fields(header: Record, arrays: Arrays) -> tuple[Any, ...]:
    """Those of a StackResult, from its file, unless they do not fit together."""
    stack = stack_from(header["stack"])
    layout, modes = stack.layout, len(arrays["indices"])
    layers, interfaces = len(layout.layers), len(layout.bilayers)
    shaped = partial(shaped_array, arrays)
    miss = abs(shaped("lattice_vectors", 2, 2) - layout.lattice_vectors).max()
    same_counts = np.array_equal(arrays["counts"], layout.counts)
    if not same_counts or miss > 1e-9 * abs(layout.lattice_vectors).max():
        raise ValueError("its cell is not that of its stack")
    blank = np.zeros((modes, 2))
    indices = spectrum_of(arrays["indices"], blank, blank).indices
    if len(indices) != modes:
        raise ValueError("a mode is listed twice")
    sine, cosine = (pack(shaped(name, layers, modes, 2)) for name in ("sine", "cosine"))
    if verdict := header.get("verdict"):
        cell = valid_supercell(verdict["supercell"], "verdict")
        verdict = Stability(**verdict | {"q": tuple(verdict["q"]), "supercell": cell})
    return (
        stack,
        Spectrum(indices, sine, cosine),
        shaped("shifts", interfaces, 2),
        shaped("mean_adhesions", interfaces),
        float(header["error_estimate"]),
        tuple(Trial(valid_supercell(x, "tried"), float(y)) for x, y in header.get("tried", ())),
        verdict,
        saved_sublattices(arrays, layers),
        saved_heights(arrays, indices, layout.reciprocal_vectors, layers, bool(layout.bending)),
    )


def _sheet_from(record: Record) -> Sheet:
    layer = None if record["layer"] is None else Layer(**record["layer"])
    parts: Record = {"strain": Heterostrain(**record["strain"]), "layer": layer}
    return Sheet(**record | parts)
