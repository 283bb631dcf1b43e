"""A folder that keeps a sweep's finished chunks, so that the sweep can resume.

The manifest, ``sweep.json``, has the sweep's identity and its number of chunks. Each finished chunk
is a file such as ``chunk-0000012.npz``, with an array for each variable and a JSON header. The
header has the points' texts, the chunk's number, and a digest of the manifest's sweep.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..io.archives import DAMAGE, read_arrays, write_arrays
from ..io.writing import TEMPORARY_PREFIX, FileError, FilePath, as_path, replacing
from ..models import records
from ..models.base import RelaxationModel
from ..models.bilayer import LAYERS, Bilayer, without_stiffness
from ..models.model_file import load_model, model_names
from ..models.records import Record
from ..result.solver_names import solver_from, solver_record
from ..version import __version__
from .plan import MAX_POINTS, Plan
from .variables import Rows

FORMAT = "moire_relax sweep store"
FORMAT_VERSION = 3  # the newest that can be read; ``Plan.format_version`` is the one to write
_MANIFEST = "sweep.json"
_CHUNK = re.compile(r"chunk-[0-9]{7}\.npz")
_OLD_DIGEST = re.compile("[0-9a-f]{64}")  # a function's fingerprint in a store of 0.2.0
_TEXTS = ("status", "reason")
_OVERWRITE = "give --overwrite (overwrite=True in Python) to discard the other sweep's chunks"


class Store:
    """The store of one sweep, which is opened if it exists, and is started otherwise.

    ``overwrite`` discards the chunks of another sweep. Any other file is left untouched.
    """

    def __init__(self, path: FilePath, plan: Plan, chunks: int, overwrite: bool) -> None:
        self._folder = as_path(path)
        self._overwrite = overwrite
        self._plan = plan
        try:
            #: The number of chunks that the store was started with.
            self.chunks, stored = self._open(_as_json(plan.identity()), chunks)
        except OSError as error:
            raise FileError(
                f"Cannot use {path} as a store: {str(error.strerror or error).rstrip('.')}. "
                "Choose another folder."
            ) from error
        # Each chunk carries this, so that not even one copied in by hand can be mixed in.
        self._digest = hashlib.sha256(json.dumps([stored, self.chunks]).encode()).hexdigest()

    def load(self, chunk: int) -> Rows | None:
        """Return a finished chunk, or None if it is missing, damaged or incomplete."""
        try:
            with self._path(chunk).open("rb") as file:
                rows = read_arrays(file)
            header = json.loads(rows.pop("header").item())
            belongs = (header["sweep"], header["chunk"]) == (self._digest, chunk)
            rows |= {name: np.array(header[name], object) for name in _TEXTS}
        except DAMAGE:
            return None
        if not (belongs or self._overwrite):
            raise self._refusal(
                f"has a {self._path(chunk).name} that is from a different sweep", _OVERWRITE
            )
        count = len(self._plan.rows(chunk, self.chunks))
        blank = self._plan.variables.blank_rows(count)
        is_complete = all(name in rows and rows[name].shape == blank[name].shape for name in blank)
        return rows if belongs and is_complete else None

    def save(self, chunk: int, rows: Rows) -> None:
        """Keep a chunk, whole or not at all."""
        texts = {name: rows[name].tolist() for name in _TEXTS}
        header = json.dumps({"sweep": self._digest, "chunk": chunk, **texts}).encode()
        numbers = {name: values for name, values in rows.items() if name not in texts}
        write_arrays(self._path(chunk), {"header": header, **numbers})

    def discard(self, problem: str) -> None:
        """Drop the chunks of what has proved to be another sweep, if ``overwrite`` allows it."""
        if not self._overwrite:
            raise self._refusal(problem, _OVERWRITE)
        for name in filter(_CHUNK.fullmatch, os.listdir(self._folder)):
            (self._folder / name).unlink()

    def _path(self, chunk: int) -> Path:
        """Return the path of a chunk's file."""
        return self._folder / f"chunk-{chunk:07d}.npz"

    def _open(self, identity: Record, chunks: int) -> tuple[int, Record]:
        """Read or write the manifest, and return its number of chunks and its sweep's identity."""
        self._folder.mkdir(exist_ok=True)
        names = [name for name in os.listdir(self._folder) if not name.startswith(TEMPORARY_PREFIX)]
        if _MANIFEST in names:
            stored_chunks, stored = self._read_manifest()
            different = _differences(identity, stored)
            if not different:
                return stored_chunks, stored
            self.discard(f"holds a different sweep, with another {', '.join(different)}")
        elif names:
            raise InputError(
                f"{self._folder} has other files in it and is no sweep's store. "
                "Give a new or an empty folder."
            )
        version = self._plan.format_version
        manifest = {"format": FORMAT, "format_version": version, "version": __version__}
        with replacing(self._folder / _MANIFEST) as temporary:
            temporary.write_text(json.dumps(manifest | {"chunks": chunks, "sweep": identity}))
        return chunks, identity

    def _read_manifest(self) -> tuple[int, Record]:
        """Return the manifest's number of chunks and its sweep, or refuse an unreadable one."""
        content = (self._folder / _MANIFEST).read_bytes()
        try:
            manifest = json.loads(content)
            if manifest["format"] != FORMAT:
                raise ValueError
            if manifest["format_version"] <= FORMAT_VERSION:
                chunks = checks.whole(manifest["chunks"], "chunks", 1, MAX_POINTS)
                return chunks, dict(manifest["sweep"])
        except DAMAGE:
            raise self._refusal(
                f"has a damaged or foreign {_MANIFEST}",
                "delete that folder if it holds nothing else that you need",
            ) from None
        raise self._refusal("is from a newer moire_relax", "upgrade to resume it")

    def _refusal(self, problem: str, remedy: str) -> InputError:
        """Return the error for a store that cannot be used, and is left as it is."""
        return InputError(
            f"The store {self._folder} {problem}. It is left as it is. "
            f"Choose another store, or {remedy}."
        )


def as_started(model: RelaxationModel, path: FilePath) -> RelaxationModel:
    """Return the model, without spacings if it is a preset that had none in this store."""
    if not isinstance(model, Bilayer) or model.height_aa is None or model.name not in model_names():
        return model
    try:
        stored = json.loads((as_path(path) / _MANIFEST).read_bytes())["sweep"]["model"]
        was_flat = stored["name"] == model.name and stored["height_aa"] is None
    except (OSError, *DAMAGE):
        return model
    if not was_flat or model != load_model(model.name):
        return model
    warn_accuracy(
        f"The store {path} was started when {model.name} had no spacings, so the sweep goes on "
        "without them, and has no corrugation. For that, give a new store."
    )
    return attrs.evolve(model, height_aa=None, height_ab=None, height_ba=None)


def _differences(present: Record, stored: Record) -> list[str]:
    """Return the keys in which the present sweep's identity differs from the stored one.

    A key agrees if its present value equals the stored value, either as it was stored or as this
    version would write it. In the second form, fields that an older version did not write take
    their defaults.
    """
    present = {"stack": None, "over": None} | present
    updated = dict(stored)
    with contextlib.suppress(*DAMAGE):
        model = Bilayer.from_model(records.model_from(stored["model"]))
        # A citation and a description of the atoms change no number of a sweep.
        present_model = Bilayer.from_model(records.model_from(present["model"]))
        layers: Any = {
            side: attrs.evolve(getattr(model, side), atoms=getattr(present_model, side).atoms)
            for side in LAYERS
        }
        model = attrs.evolve(model, source=present_model.source, **layers)
        # If no layer bends, the bending and spacing stiffnesses change no number either.
        is_flat = "ripple" not in (present["observables"] or ())
        if is_flat and without_stiffness(model) == without_stiffness(present_model):
            model = present_model
        updated["model"] = _as_json(records.bilayer_record(model))
        updated["solver"] = _as_json(solver_record(solver_from(stored["solver"])))
    with contextlib.suppress(AttributeError, *DAMAGE):
        # A function in a store of 0.2.0 is known by its name, and by its values when rechecked.
        updated["observables"] = {
            name: present["observables"][name] if _OLD_DIGEST.fullmatch(identity) else identity
            for name, identity in stored["observables"].items()
        }
    return [key for key in present if present[key] not in (stored.get(key), updated.get(key))]


def _as_json(record: Record) -> Any:
    """Return a record as it would be read back from JSON, with lists in place of tuples."""
    return json.loads(json.dumps(record))
