"""A RelaxationResult as an .npz file of plain arrays and one JSON text. Nothing is pickled."""

from __future__ import annotations

import attrs

from .. import checks
from ..result.field import unpack
from ..result.result import RelaxationResult, field_of, solved_bilayer
from . import records
from .archives import Arrays, Format, load_archive, save_archive
from .atomic import FilePath

FORMAT = Format("moire_relax result", version=2, written_by="RelaxationResult.save or --save")


def save_result(result: RelaxationResult, path: FilePath) -> None:
    """Write the result, with one mode of each pair ±G."""
    model = records.bilayer_record(solved_bilayer(result))
    header = {
        "model": model,
        "geometry": attrs.asdict(result.geometry),
        "solver": records.solver_record(result.solver),
        "smoothing": result.smoothing,
        "adhesion_energy": result.adhesion_energy,
        "error_estimate": result.error_estimate,
    }
    indices, sine, cosine = field_of(result).spectrum
    arrays = {"indices": indices, "sine": unpack(sine), "cosine": unpack(cosine)}
    save_archive(path, FORMAT._replace(version=records.format_version(model)), header, arrays)


def load_result(path: FilePath) -> RelaxationResult:
    """Read a result, or say whether the file is damaged, foreign or too new."""
    return load_archive(path, FORMAT, _result_from)


def _result_from(header: records.Record, arrays: Arrays) -> RelaxationResult:
    result = RelaxationResult.from_amplitudes(
        records.model_from(header["model"]),
        records.geometry_from(header["geometry"]),
        records.solver_from(header["solver"]),
        arrays["indices"],
        arrays["sine"],
        arrays["cosine"],
    )
    return attrs.evolve(
        result,
        smoothing=checks.number(header["smoothing"], "smoothing"),
        known_adhesion=checks.number(header["adhesion_energy"], "adhesion_energy"),
        known_error=float(header["error_estimate"]),
    )
