"""A result as an .npz file of plain arrays and one JSON text. Nothing is pickled."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from .. import checks
from ..errors import InputError
from ..functional.grid import Spectrum
from ..io.archives import Arrays, Format, load_archive, save_archive
from ..io.writing import FilePath
from ..models.records import Record
from ..numerics.arrays import unpack
from .sublattices import SublatticeFields, sublattice_arrays

FORMAT = Format("moire_relax result", version=5, written_by="RelaxationResult.save or --save")
STACK_FORMAT = Format("moire_relax stack result", 5, written_by="StackResult.save or --save")
SAMPLE_FORMAT = Format("moire_relax sample result", 2, written_by="SampleResult.save or --save")
#: What a user is told who opens a file of this format as a result of another kind.
_OPENED_BY = {
    FORMAT: "holds a bilayer on one moiré cell. Open it with RelaxationResult.load "
    "(solve --result).",
    STACK_FORMAT: "holds a stack or a supercell, not one bilayer. Open it with StackResult.load "
    "(stack --result).",
    SAMPLE_FORMAT: "holds a finite sample, which has no period. Open it with SampleResult.load "
    "(sample --result). For its mean lattice, which has a period, take the file of measure --save.",
}
_T = TypeVar("_T")


def write_result(
    path: FilePath,
    kind: Format,
    header: Record,
    spectrum: Spectrum,
    sublattices: SublatticeFields | None,
    structure_warnings: tuple[str, ...],
    **more: Any,
) -> None:
    """Write one mode of each pair ±G, and any further arrays."""
    indices, sine, cosine = spectrum
    arrays = {"indices": indices, "sine": unpack(sine), "cosine": unpack(cosine)}
    # A file gets the oldest version that can hold it, so that earlier releases can read it.
    if sublattices:
        kind = kind._replace(version=max(kind.version, 3))
    if structure_warnings:
        kind = kind._replace(version=max(kind.version, 4))
        header = header | {"structure_warnings": structure_warnings}
    if sublattices and sublattices.noise is not None:
        kind = kind._replace(version=5)
    save_archive(path, kind, header, arrays | sublattice_arrays(sublattices) | more)


def saved_warnings(header: Record) -> tuple[str, ...]:
    """Return the warnings of a structure that a file's header holds, if any."""
    messages: list[object] = checks.instance(
        header.get("structure_warnings", []), "warnings", list, "a list"
    )
    return tuple(checks.text(message, "a warning") for message in messages)


def read_result(path: FilePath, builders: dict[Format, Callable[[Record, Arrays], _T]]) -> _T:
    """Read a file, or say whether it is damaged, foreign, too new or another kind of result."""
    refusals = {kind: partial(_format_only, kind) for kind in _OPENED_BY if kind not in builders}
    every_kind: dict[Format, Any] = {**builders, **refusals}
    result: _T = load_archive(path, every_kind)
    if isinstance(result, Format):
        raise InputError(f"{path} {_OPENED_BY[result]}")
    return result


def _format_only(kind: Format, header: Record, arrays: Arrays) -> Format:
    """Return a file's format in the place of its contents, which are not wanted."""
    return kind
