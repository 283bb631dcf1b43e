"""Write a file whole or not at all."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError

FilePath = str | os.PathLike[str]
TEMPORARY_PREFIX = ".partial-"


class FileError(InputError, OSError):
    """The system would not read or write a file."""


def as_path(path: FilePath) -> Path:
    """A path from a string or a path object, with ~ expanded."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"path = {path!r} is not a file name; give a string or a Path.")
    return Path(os.path.expanduser(path))


def writable(path: FilePath) -> Path:
    """The real file behind a path, once it is plain that it can be written."""
    target = Path(os.path.realpath(as_path(path)))
    if not os.path.isdir(target.parent):
        problem = f"the folder {target.parent} does not exist. Create it first"
    elif os.path.exists(path) and not os.path.isfile(path):
        problem = "it is a folder or a device. Give the name of a file"
    elif not os.access(target.parent, os.W_OK) or (
        os.path.exists(target) and not os.access(target, os.W_OK)
    ):
        problem = "permission is denied. Choose another place"
    else:
        return target
    raise FileError(f"Cannot write {path}: {problem}.")


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A temporary path with the same ending, which takes the file's place if all goes well."""
    target = writable(path)
    temporary = target.with_name(f"{TEMPORARY_PREFIX}{os.urandom(6).hex()}-{target.name[-40:]}")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise FileError(
            f"Cannot write {path}: {error.strerror or error}. Any old file is unchanged; "
            "check the free space and the permissions."
        ) from error
    finally:
        temporary.unlink(missing_ok=True)
