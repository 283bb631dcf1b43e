"""A result as an .npz file of plain arrays and one JSON text. Nothing is pickled."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import attrs

from .. import checks
from ..io.archives import Arrays, Format, load_archive, save_archive
from ..io.writing import FilePath
from ..models import records
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, bilayer_on
from ..numerics.arrays import unpack
from .field import PeriodicField, spectrum_of

if TYPE_CHECKING:
    from ..solvers.base import Solver

FORMAT = Format("moire_relax result", version=2, written_by="RelaxationResult.save or --save")


class Contents(NamedTuple):
    """What a file keeps of a result."""

    model: RelaxationModel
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
        "geometry": attrs.asdict(contents.field.geometry),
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
    return load_archive(path, FORMAT, _contents)


def _contents(header: records.Record, arrays: Arrays) -> Contents:
    from ..solvers.records import solver_from

    model, geometry = records.model_from(header["model"]), records.geometry_from(header["geometry"])
    bilayer_on(model, geometry)
    return Contents(
        model,
        solver_from(header["solver"]),
        PeriodicField(geometry, spectrum_of(arrays["indices"], arrays["sine"], arrays["cosine"])),
        checks.number(header["smoothing"], "smoothing"),
        checks.number(header["adhesion_energy"], "adhesion_energy"),
        float(header["error_estimate"]),
    )
