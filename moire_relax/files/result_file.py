"""A RelaxationResult as an .npz file of plain arrays and one JSON text. Nothing is pickled."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, BinaryIO

import attrs
import numpy as np

from .. import checks
from ..errors import InputError
from ..result.field import unpack
from ..result.result import RelaxationResult, field_of, solved_bilayer
from ..version import __version__
from . import records
from .atomic import FileError, FilePath, as_path, replacing

FORMAT = "moire_relax result"
FORMAT_VERSION = 1
MAX_BYTES = 4_000_000_000  # unpacked: 25 times what the default size limit of a solve makes
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    KeyError,
    TypeError,
    ValueError,
    RuntimeError,
)


def save_result(result: RelaxationResult, path: FilePath) -> None:
    """Write the result, with one mode of each pair ±G."""
    header = {
        "version": __version__,
        "model": records.bilayer_record(solved_bilayer(result)),
        "geometry": attrs.asdict(result.geometry),
        "solver": records.solver_record(result.solver),
        "smoothing": result.smoothing,
        "adhesion_energy": result.adhesion_energy,
        "error_estimate": result.error_estimate,
    }
    indices, sine, cosine = field_of(result).spectrum
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(
            file,
            format=FORMAT,
            format_version=FORMAT_VERSION,
            header=json.dumps(header),
            indices=indices,
            sine=unpack(sine),
            cosine=unpack(cosine),
        )


def load_result(path: FilePath) -> RelaxationResult:
    """Read a result, or say whether the file is damaged, foreign or too new."""
    try:
        file = as_path(path).open("rb")
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    with file:
        try:
            problem = _refusal(file)
            if not problem:
                file.seek(0)
                with np.load(file, allow_pickle=False) as arrays:
                    return _result_from(arrays)
        except DAMAGE as error:
            problem = f"is truncated or damaged ({error}). Copy it again, or solve and save again."
    raise InputError(f"{path} {problem}")


def _refusal(file: BinaryIO) -> str:
    """Why this is no result that can be read, or nothing."""
    foreign = "is not a moire_relax result. Give a file written by RelaxationResult.save or --save."
    if not b"PK".startswith(file.read(2)):
        return foreign
    with zipfile.ZipFile(file) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            return f"unpacks to more than the limit of {MAX_BYTES / 1e9:g} GB. Check the file."
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        version = arrays["format_version"].item() if "format_version" in arrays else None
        if "format" not in arrays or str(arrays["format"]) != FORMAT:
            return foreign
    if checks.whole(version, "format_version", 1) > FORMAT_VERSION:
        return (
            f"has format version {version}, newer than the {FORMAT_VERSION} that moire_relax "
            f"{__version__} reads. Upgrade moire_relax."
        )
    return ""


def _result_from(arrays: Mapping[str, Any]) -> RelaxationResult:
    header = json.loads(str(arrays["header"]))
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
