"""A result as an .npz file of plain arrays and one JSON text. Nothing is pickled."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import attrs

from .. import checks
from ..errors import InputError
from ..geometry import MoireGeometry
from ..io.archives import Arrays, Format, load_archive, save_archive
from ..io.writing import FilePath, as_path
from ..models import records
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, bilayer_on
from ..numerics.arrays import unpack
from .field import PeriodicField, spectrum_of

if TYPE_CHECKING:
    from ..solvers.base import Solver

FORMAT = Format("moire_relax result", version=2, written_by="RelaxationResult.save or --save")
STACK_FORMAT = Format("moire_relax stack result", 2, written_by="StackResult.save or stack --save")
_OPENED_BY = {
    FORMAT: "holds a bilayer on one moiré cell, not a stack. Open it with RelaxationResult.load.",
    STACK_FORMAT: "holds a stack or a supercell, not one bilayer. Open it with StackResult.load.",
}
_T = TypeVar("_T")


class Contents(NamedTuple):
    """What a file keeps of a result."""

    model: RelaxationModel
    geometry: MoireGeometry
    solver: Solver
    field: PeriodicField
    smoothing: float
    adhesion_energy: float
    error_estimate: float


def write_result(contents: Contents, path: FilePath) -> None:
    """Write one mode of each pair ±G."""
    from ..solvers.records import solver_record  # solvers lie above results

    model = records.bilayer_record(Bilayer.from_model(contents.model))
    header = {
        "model": model,
        "geometry": attrs.asdict(contents.geometry),
        "solver": solver_record(contents.solver),
        "smoothing": contents.smoothing,
        "adhesion_energy": contents.adhesion_energy,
        "error_estimate": contents.error_estimate,
    }
    indices, sine, cosine = contents.field.spectrum
    arrays = {"indices": indices, "sine": unpack(sine), "cosine": unpack(cosine)}
    save_archive(path, FORMAT._replace(version=records.format_version(model)), header, arrays)


def read_result(path: FilePath) -> Contents:
    """Read a file, or say whether it is damaged, foreign or too new."""
    return load_result(path, FORMAT, _contents)


def load_result(path: FilePath, kind: Format, build: Callable[[records.Record, Arrays], _T]) -> _T:
    """``load_archive``, which also says how to open a result of the other kind."""
    try:
        return load_archive(path, kind, build)
    except InputError as error:
        other = STACK_FORMAT if kind == FORMAT else FORMAT
        if f"is not a {kind.name}." in str(error) and _is_whole(path, other):
            raise InputError(f"{path} {_OPENED_BY[other]}") from None
        raise


def _is_whole(path: FilePath, kind: Format) -> bool:
    try:
        return as_path(path).is_file() and load_archive(path, kind, lambda header, arrays: True)
    except InputError:
        return False


def _contents(header: records.Record, arrays: Arrays) -> Contents:
    from ..solvers.records import solver_from

    model, geometry = records.model_from(header["model"]), records.geometry_from(header["geometry"])
    bilayer_on(model, geometry)
    return Contents(
        model,
        geometry,
        solver_from(header["solver"]),
        PeriodicField(geometry, spectrum_of(arrays["indices"], arrays["sine"], arrays["cosine"])),
        checks.number(header["smoothing"], "smoothing"),
        checks.number(header["adhesion_energy"], "adhesion_energy"),
        float(header["error_estimate"]),
    )
