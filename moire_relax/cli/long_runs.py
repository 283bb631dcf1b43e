"""What sweeps and Landau fans share: their processes, and the files of an unfinished run."""

from __future__ import annotations

import os
import sys

from .. import checks
from ..errors import InputError
from ..io.writing import is_stream, unfinished_name
from . import printing

#: The most processes that --jobs starts, so that a slip of the finger cannot swamp a machine.
_MAX_JOBS = 1024
#: A limit of ProcessPoolExecutor on Windows.
_MAX_WINDOWS_JOBS = 61


def check_jobs(jobs: int, other_remedy: str = "") -> None:
    """Raise InputError unless this machine can start the processes of --jobs."""
    if sys.platform == "win32" and jobs > _MAX_WINDOWS_JOBS:
        raise InputError(
            f"--jobs {jobs} is beyond Windows' limit of {_MAX_WINDOWS_JOBS}. Give at most "
            f"that{other_remedy}."
        )
    checks.whole(jobs, "--jobs", 1, _MAX_JOBS)


def sparing(path: str, contents: str) -> str:
    """Return the path for the output of an unfinished run, which must not replace an older file."""
    if is_stream(path) or not os.path.exists(path):
        return path
    beside = str(unfinished_name(path))
    printing.echo(f"{path} is left as it was, and {contents} go to {beside}.", err=True)
    return beside
