"""A relaxed stack as an .npz file of plain arrays and one JSON text. Nothing is pickled."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import checks
from ..functional.grid import Spectrum
from ..io.archives import Arrays, save_archive
from ..io.writing import FilePath
from ..models.records import Record
from ..numerics.arrays import Floats, pack, unpack
from ..result.field import spectrum_of
from ..result.result_file import STACK_FORMAT, load_result
from .records import stack_from, stack_record
from .stack import Stack


class Contents(NamedTuple):
    """What a file keeps of a relaxed stack."""

    stack: Stack
    spectrum: Spectrum
    shifts: Floats
    mean_adhesions: Floats
    error_estimate: float


def write_stack_result(contents: Contents, path: FilePath) -> None:
    """Write one mode of each pair ±g, with the cell that the indices count."""
    stack, (indices, sine, cosine), shifts, mean_adhesions, error = contents
    header = {"stack": stack_record(stack), "error_estimate": float(error)}
    arrays = {
        "lattice_vectors": stack.layout.lattice_vectors,
        "counts": stack.layout.counts,
        "indices": indices,
        "sine": unpack(sine),
        "cosine": unpack(cosine),
        "shifts": shifts,
        "mean_adhesions": mean_adhesions,
    }
    searched_alike = not stack.max_misfit and stack._cell is None
    save_archive(path, STACK_FORMAT._replace(version=1 if searched_alike else 2), header, arrays)


def read_stack_result(path: FilePath) -> Contents:
    """Read a file, or say whether it is damaged, foreign or too new."""
    return load_result(path, STACK_FORMAT, _contents)


def _contents(header: Record, arrays: Arrays) -> Contents:
    stack = stack_from(header["stack"])
    layout, modes = stack.layout, len(arrays["indices"])
    layers, interfaces = len(layout.layers), len(layout.bilayers)

    def shaped(name: str, *shape: int) -> Floats:
        values = checks.real_array(arrays[name], name)
        if values.shape != shape:
            raise ValueError(f"{name} has shape {values.shape}, where its stack needs {shape}")
        return values

    miss = abs(shaped("lattice_vectors", 2, 2) - layout.lattice_vectors).max()
    same_counts = np.array_equal(arrays["counts"], layout.counts)
    if not same_counts or miss > 1e-9 * abs(layout.lattice_vectors).max():
        raise ValueError("its cell is not that of its stack")
    blank = np.zeros((modes, 2))
    indices = spectrum_of(arrays["indices"], blank, blank).indices
    if len(indices) != modes:
        raise ValueError("a mode is listed twice")
    sine, cosine = (pack(shaped(name, layers, modes, 2)) for name in ("sine", "cosine"))
    return Contents(
        stack,
        Spectrum(indices, sine, cosine),
        shaped("shifts", interfaces, 2),
        shaped("mean_adhesions", interfaces),
        float(header["error_estimate"]),
    )
