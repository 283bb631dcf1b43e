"""Keep a command from writing over a file that it reads.

Every reader opens its file through ``io.writing.opened``, and every command names its outputs
before it starts work. Both report here, so the clash is found in whichever order they come, also
for a file that the command line does not name, such as the model of a stack file.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ..errors import InputError

#: A file's device and inode. They are the same under every name, link and letter case.
_Identity = tuple[int, int]


class _FilesInUse:
    """The existing files that one command reads, and those that it means to replace."""

    def __init__(self) -> None:
        self.inputs: set[_Identity] = set()
        self.outputs: set[_Identity] = set()


_in_use: ContextVar[_FilesInUse | None] = ContextVar("files_in_use", default=None)


@contextmanager
def keeping_inputs() -> Iterator[None]:
    """Refuse, within this block, any file that is both an input and an output.

    Outside such a block nothing is refused, since a script may well load a file, change the
    value, and save it under the same name.
    """
    token = _in_use.set(_FilesInUse())
    try:
        yield
    finally:
        _in_use.reset(token)


def note_input(path: Path) -> None:
    """Record that ``path`` is read, and raise InputError if it is also an output."""
    files = _in_use.get()
    if files is not None:
        _note(path, files.inputs, clashes_with=files.outputs)


def note_output(path: Path) -> None:
    """Record that ``path`` will be written, and raise InputError if it is also an input."""
    files = _in_use.get()
    if files is not None:
        _note(path, files.outputs, clashes_with=files.inputs)


def _note(path: Path, noted: set[_Identity], clashes_with: set[_Identity]) -> None:
    """Add a file to ``noted``. Raise InputError if it is among ``clashes_with``."""
    # Only a regular file can be lost. A terminal may be both standard input and standard output.
    if not os.path.isfile(path):
        return
    status = os.stat(path)
    identity = (status.st_dev, status.st_ino)
    if identity in clashes_with:
        raise InputError(
            f"{path} is named twice: this command reads it, and an output would replace it. "
            "Give the output a file of its own."
        )
    noted.add(identity)
