"""A folder that keeps a sweep's finished chunks, so that it can resume."""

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
FORMAT_VERSION = 2  # of stacks; a bilayer's store is still 1
_MANIFEST = "sweep.json"
_CHUNK = re.compile(r"chunk-[0-9]{7}\.npz")
_OLD_DIGEST = re.compile("[0-9a-f]{64}")
_TEXTS = ("status", "reason")
_OVERWRITE = "give --overwrite (overwrite=True in Python) to discard the other sweep's chunks"


class Store:
    """Opens the store of this very sweep, or starts one.

    ``overwrite`` discards the chunks of another sweep. Any other file is left untouched.
    """

    def __init__(self, path: FilePath, plan: Plan, chunks: int, overwrite: bool) -> None:
        self._folder, self._overwrite = as_path(path), overwrite
        self._plan = plan
        try:
            #: The number of chunks that the store was started with.
            self.chunks, theirs = self._open(_as_json(plan.identity()), chunks)
        except OSError as error:
            raise FileError(
                f"Cannot use {path} as a store: {str(error.strerror or error).rstrip('.')}. "
                "Choose another folder."
            ) from error
        # Each chunk carries this, so that not even one copied in by hand can be mixed in.
        self._digest = hashlib.sha256(json.dumps([theirs, self.chunks]).encode()).hexdigest()

    def load(self, chunk: int) -> Rows | None:
        """A finished chunk, or None if it is missing, damaged or incomplete."""
        try:
            with self._path(chunk).open("rb") as file:
                rows = read_arrays(file)
            header = json.loads(rows.pop("header").item())
            ours = (header["sweep"], header["chunk"]) == (self._digest, chunk)
            rows |= {name: np.array(header[name], object) for name in _TEXTS}
        except DAMAGE:
            return None
        if not (ours or self._overwrite):
            raise self._refusal(
                f"has a {self._path(chunk).name} that is from a different sweep", _OVERWRITE
            )
        count = len(range(chunk, self._plan.size, self.chunks))
        blank = self._plan.variables.blank_rows(count)
        whole = all(name in rows and rows[name].shape == blank[name].shape for name in blank)
        return rows if ours and whole else None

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
        return self._folder / f"chunk-{chunk:07d}.npz"

    def _open(self, identity: Record, chunks: int) -> tuple[int, Record]:
        """The number of chunks and the sweep, as the manifest has them once this is done."""
        self._folder.mkdir(exist_ok=True)
        names = [name for name in os.listdir(self._folder) if not name.startswith(TEMPORARY_PREFIX)]
        if _MANIFEST in names:
            kept, theirs = self._read_manifest()
            if not (different := _differences(identity, theirs)):
                return kept, theirs
            self.discard(f"holds a different sweep, with another {', '.join(different)}")
        elif names:
            raise InputError(
                f"{self._folder} has other files in it and is no sweep's store. "
                "Give a new or an empty folder."
            )
        version = FORMAT_VERSION if "stack" in identity else 1
        manifest = {"format": FORMAT, "format_version": version, "version": __version__}
        with replacing(self._folder / _MANIFEST) as temporary:
            temporary.write_text(json.dumps(manifest | {"chunks": chunks, "sweep": identity}))
        return chunks, identity

    def _read_manifest(self) -> tuple[int, Record]:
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
        return InputError(
            f"The store {self._folder} {problem}. It is left as it is. "
            f"Choose another store, or {remedy}."
        )


def as_started(model: RelaxationModel, path: FilePath) -> RelaxationModel:
    """The model, less its spacings if it is a preset that had none when the store was started."""
    if not isinstance(model, Bilayer) or model.height_aa is None or model.name not in model_names():
        return model
    try:
        theirs = json.loads((as_path(path) / _MANIFEST).read_bytes())["sweep"]["model"]
        was_flat = theirs["name"] == model.name and theirs["height_aa"] is None
    except (OSError, *DAMAGE):
        return model
    if not was_flat or model != load_model(model.name):
        return model
    warn_accuracy(
        f"The store {path} was started when {model.name} had no spacings, so the sweep goes on "
        "without them, and has no corrugation. For that, give a new store."
    )
    return attrs.evolve(model, height_aa=None, height_ab=None, height_ba=None)


def _differences(ours: Record, theirs: Record) -> list[str]:
    """The keys that differ. Fields that an older version did not write take their defaults."""
    ours, current = {"stack": None} | ours, dict(theirs)
    with contextlib.suppress(*DAMAGE):
        model = Bilayer.from_model(records.model_from(theirs["model"]))
        # A citation and a description of the atoms change no number of a sweep.
        named = Bilayer.from_model(records.model_from(ours["model"]))
        layers: Any = {
            side: attrs.evolve(getattr(model, side), atoms=getattr(named, side).atoms)
            for side in LAYERS
        }
        model = attrs.evolve(model, source=named.source, **layers)
        # Nor does a stiffness, where nothing bends.
        is_flat = "ripple" not in (ours["observables"] or ())
        model = named if is_flat and without_stiffness(model) == without_stiffness(named) else model
        current["model"] = _as_json(records.bilayer_record(model))
        current["solver"] = _as_json(solver_record(solver_from(theirs["solver"])))
    with contextlib.suppress(AttributeError, *DAMAGE):
        # A function in a store of 0.2.0 is known by its name, and by its values when rechecked.
        current["observables"] = {
            name: ours["observables"][name] if _OLD_DIGEST.fullmatch(identity) else identity
            for name, identity in theirs["observables"].items()
        }
    return [key for key in ours if ours[key] not in (theirs.get(key), current.get(key))]


def _as_json(record: Record) -> Any:
    return json.loads(json.dumps(record))
