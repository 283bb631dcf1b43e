"""A folder that keeps a sweep's finished chunks, so that it can resume."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path

import numpy as np

from .. import checks
from ..errors import InputError
from ..files.atomic import TEMPORARY_PREFIX, FileError, FilePath, as_path, replacing
from ..files.records import Record
from ..files.result_file import DAMAGE
from ..version import __version__
from .work import Rows

FORMAT = "moire_relax sweep store"
FORMAT_VERSION = 1
_MANIFEST = "sweep.json"


class Store:
    """Opens the store of this very sweep, or starts one. Anything else there is left untouched."""

    def __init__(self, path: FilePath, identity: Record, chunks: int) -> None:
        self._folder = as_path(path)
        identity = json.loads(json.dumps(identity))
        try:
            if not (self._folder / _MANIFEST).exists():
                self._start(identity, chunks)
            content = (self._folder / _MANIFEST).read_bytes()
        except OSError as error:
            raise FileError(
                f"Cannot use {path} as a store: {error.strerror or error} Choose another folder."
            ) from error
        #: The number of chunks that the store was started with.
        self.chunks, theirs = self._read_manifest(content)
        if different := [key for key in identity if theirs.get(key) != identity[key]]:
            raise self._refusal(f"holds a different sweep, with another {', '.join(different)}")
        # Each chunk carries this, so that not even one copied in by hand can be mixed in.
        self._digest = hashlib.sha256(json.dumps([theirs, self.chunks]).encode()).hexdigest()

    def load(self, chunk: int) -> Rows | None:
        """A finished chunk, or None if it is missing or damaged."""
        try:
            with self._path(chunk).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                rows: Rows = dict(arrays)
            header = json.loads(rows.pop("header").item())
        except DAMAGE:
            return None
        if (header["sweep"], header["chunk"]) != (self._digest, chunk):
            raise self._refusal(f"has a {self._path(chunk).name} that is from a different sweep")
        return rows | {name: np.array(header[name], object) for name in ("status", "reason")}

    def save(self, chunk: int, rows: Rows) -> None:
        """Keep a chunk, whole or not at all."""
        texts = {name: rows[name].tolist() for name in ("status", "reason")}
        header = json.dumps({"sweep": self._digest, "chunk": chunk, **texts}).encode()
        numbers = {name: values for name, values in rows.items() if name not in texts}
        with replacing(self._path(chunk)) as temporary, temporary.open("wb") as file:
            np.savez(file, header=header, **numbers)  # type: ignore[arg-type]

    def _path(self, chunk: int) -> Path:
        return self._folder / f"chunk-{chunk:07d}.npz"

    def _start(self, identity: Record, chunks: int) -> None:
        self._folder.mkdir(exist_ok=True)
        if any(not name.startswith(TEMPORARY_PREFIX) for name in os.listdir(self._folder)):
            raise InputError(
                f"{self._folder} has other files in it and is no sweep's store. "
                "Give a new or an empty folder."
            )
        manifest = {"format": FORMAT, "format_version": FORMAT_VERSION, "version": __version__}
        with replacing(self._folder / _MANIFEST) as temporary:
            temporary.write_text(json.dumps(manifest | {"chunks": chunks, "sweep": identity}))

    def _read_manifest(self, content: bytes) -> tuple[int, Record]:
        try:
            manifest = json.loads(content)
            if manifest["format"] == FORMAT and manifest["format_version"] <= FORMAT_VERSION:
                return checks.whole(manifest["chunks"], "chunks", 1), dict(manifest["sweep"])
        except (ValueError, KeyError, TypeError):
            raise self._refusal(f"has a damaged or foreign {_MANIFEST}") from None
        raise self._refusal("is foreign, or from a newer moire_relax: upgrade to resume it")

    def _refusal(self, problem: str) -> InputError:
        return InputError(
            f"The store {self._folder} {problem}. It is left as it is. Choose another store or "
            "output name, or delete that folder to start again."
        )
