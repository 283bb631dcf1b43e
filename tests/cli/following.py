"""Provoke a message, follow its advice, and look at what comes of it."""

import json
import re
from functools import reduce
from operator import getitem
from typing import NamedTuple

import pytest

ERROR, FAILURE, WARNING = 2, 1, 0  # exit statuses


class Case(NamedTuple):
    """To follow the advice is to drop what the line has in [brackets], and to append ``advice``."""

    line: str
    status: int
    #: A pattern for the message.
    said: str
    #: With {0} for the pattern's first group. " | " parts several ways out, and each is tried.
    advice: str
    #: What the JSON must then hold, by paths such as "geometry.twist_deg".
    #: A value that needs a solve is given as a function, so that nothing is solved on import.
    right: dict
    #: A pattern for a warning that may remain.
    remains: str = "^$"


def each(*rows):
    """One test for each way out."""
    cases = [Case(*row) for row in rows]
    cases = [case._replace(advice=way) for case in cases for way in case.advice.split(" | ")]
    return pytest.mark.parametrize("case", cases, ids=lambda case: f"{case.line} -> {case.advice}")


def follow(cli, case, files, rel):
    """``files`` has a writer for each name of a file that a line may need."""
    for name, write in files.items():
        if name in re.split(r"[ \[\]]", f"{case.line} {case.advice}"):
            write(name)
    output = cli(re.sub(r"[\[\]]", "", case.line), case.status).output
    found = re.search(case.said, output)
    assert found, output
    line = re.sub(r"\[.*?]", "", case.line) + " " + case.advice.format(*found.groups())
    record = json.loads(cli(f"{line} --json").stdout)
    assert all(re.search(case.remains, text) for text in record["warnings"]), record["warnings"]
    for path, wanted in case.right.items():
        if callable(wanted):
            wanted = wanted()
        keys = path.split(".")
        near = pytest.approx(wanted, rel=rel) if isinstance(wanted, float | int | list) else wanted
        assert (value := reduce(getitem, keys, record)) == near, (path, value)
