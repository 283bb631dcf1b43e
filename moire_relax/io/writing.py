"""Open a user's file; write one whole or not at all, or stream it to standard output."""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..errors import InputError
from .inputs_kept import note_input

FilePath = str | os.PathLike[str]
TEMPORARY_PREFIX = ".partial-"
_DESCRIPTOR_FOLDERS = ("/dev/fd", "/proc/self/fd")
#: Linux follows at most this many symbolic links in a chain. The limit also ends a loop of them.
_MAX_LINKS = 40


class FileError(InputError, OSError):
    """The system would not read or write a file."""


def as_path(path: FilePath) -> Path:
    """Return a Path from a string or a path object, with ~ expanded, or raise InputError."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"path = {path!r} is not a file name; give a string or a Path.")
    return Path(os.path.expanduser(path))


@contextmanager
def opened(path: FilePath) -> Iterator[BinaryIO]:
    """Open a user's file to read its bytes, or raise a FileError that names it."""
    note_input(as_path(path))
    try:
        with as_path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def descriptor_of(path: FilePath) -> int | None:
    """Return the open file that a path stands for: 1 for - and /dev/stdout, 63 for /dev/fd/63.

    Such a path may lead to a real file, as after ``>> log``, which must not be replaced. An
    ordinary path gives None.
    """
    link = as_path(path)
    if os.fspath(path) == "-":
        return 1
    folders = {os.path.realpath(folder) for folder in _DESCRIPTOR_FOLDERS}
    for _ in range(_MAX_LINKS):
        if link.name.isdecimal() and os.path.realpath(link.parent) in folders:
            return int(link.name)
        if not os.path.islink(link):
            break
        link = link.parent / os.readlink(link)
    return None


def is_stream(path: FilePath) -> bool:
    """Return whether a path stands for standard output, or another file that is already open."""
    return descriptor_of(path) is not None


def writable(path: FilePath) -> Path:
    """Return the real file behind a path. Raise FileError if it plainly cannot be written."""
    descriptor = descriptor_of(path)
    if descriptor is not None:
        return Path(f"/dev/fd/{descriptor}")
    target = Path(os.path.realpath(as_path(path)))
    if os.path.basename(path) in ("", ".", "..") or os.path.isdir(target):
        problem = "that names a folder. Add the name of a file"
    elif not os.path.isdir(target.parent):
        problem = f"the folder {target.parent} does not exist. Create it first"
    elif os.path.exists(target) and not os.path.isfile(target):
        problem = "it is a device or a pipe. Give the name of a file, or - for standard output"
    elif not os.access(target.parent, os.W_OK) or (
        os.path.exists(target) and not os.access(target, os.W_OK)
    ):
        problem = "permission is denied. Choose another place"
    else:
        return target
    raise FileError(f"Cannot write {path}: {problem}.")


def unfinished_name(path: FilePath) -> Path:
    """Return a free name beside ``path`` for the rows of a run that did not finish.

    For curve.csv it is curve.unfinished.csv, and then curve.unfinished-2.csv and so on, so that
    neither a good file nor the rows of an earlier run are replaced.
    """
    wanted = as_path(path)
    candidate = wanted.with_stem(f"{wanted.stem}.unfinished")
    number = 1
    while os.path.lexists(candidate):
        number += 1
        candidate = wanted.with_stem(f"{wanted.stem}.unfinished-{number}")
    return candidate


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a path in a hidden folder, whose file takes the given one's place if all goes well.

    It has the given name, since some writers put that name into the file. Any further file that
    a writer leaves in the folder moves out beside it.
    """
    target = writable(path)
    descriptor = descriptor_of(path)
    # A rename is atomic only within one file system, so the folder lies beside the target.
    place = target.parent if descriptor is None else None
    try:
        with tempfile.TemporaryDirectory(prefix=TEMPORARY_PREFIX, dir=place) as folder:
            temporary = Path(folder, as_path(path).name if descriptor is None else "output")
            yield temporary
            companions = sorted(set(Path(folder).iterdir()) - {temporary})
            if descriptor is None:
                moves = {file: writable(as_path(path).with_name(file.name)) for file in companions}
                moves[temporary] = target  # last, so that it never appears without its companions
                for file, destination in moves.items():
                    _move(file, destination)
            elif companions:
                raise InputError(f"This format makes several files, so {path} cannot take it.")
            else:
                _stream(temporary, descriptor)
    except BrokenPipeError:
        raise  # the reader has seen enough, as in `| head`
    except OSError as error:
        raise FileError(
            f"Cannot write {path}: {error.strerror or error}. Any old file is unchanged; "
            "check the free space and the permissions."
        ) from error


def _move(file: Path, target: Path) -> None:
    """Flush a file to the disk, and put it in the target's place with the target's permissions."""
    with file.open("rb+") as written:
        os.fsync(written.fileno())
    if target.exists():
        shutil.copymode(target, file)
    os.replace(file, target)


def _stream(file: Path, descriptor: int) -> None:
    """Copy a file to an open descriptor, after whatever was printed before."""
    sys.stdout.flush()
    with file.open("rb") as source:
        if descriptor == 1 and hasattr(sys.stdout, "buffer"):
            shutil.copyfileobj(source, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        else:
            with open(descriptor, "wb", closefd=False) as stream:
                shutil.copyfileobj(source, stream)
