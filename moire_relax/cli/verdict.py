"""The check of stability that every command gives a minimum, in words."""

from __future__ import annotations

from typing import Any

import attrs

from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..result.result import RelaxationResult
from ..stacks.supercell import supercell_text
from . import printing


def checked_stability(
    result: RelaxationResult | None, wanted: bool | None
) -> tuple[Any, list[tuple[str, str]]]:
    """The record for JSON, or None, and a row for the summary. ``wanted`` forces or skips it."""
    if result is None and wanted:
        raise InputError("--stability tests a relaxed moiré cell, and here is none; leave it out.")
    record, words = (
        (None, "") if not isinstance(result, RelaxationResult) else _checked(result, wanted)
    )
    return record, [("stability", words)] * bool(words)


def _checked(result: RelaxationResult, wanted: bool | None) -> tuple[Any, str]:
    if wanted is None and not (result.geometry.strain.matrix.any() or result.geometry.mismatch):
        return None, ""
    if wanted is False:
        return None, "not checked"
    from ..phonons.stability import is_quick, stability
    from ..phonons.waves import a_minimum

    if not wanted:
        try:
            a_minimum(result)
        except UnsupportedProblemError:
            return None, "not checked, since this field is not exactly a minimum"
        if not is_quick(result):
            return None, "not checked, since that would take long; --stability forces it"
    note = "" if is_quick(result) else "The check of stability will be long: some tens of solves."
    with printing.counting("wave vectors", note) as progress:
        found = stability(result, progress=progress)
    softest = "{:.2e} eV/Å⁴ at q = ({:.3g}, {:.3g})".format(found.stiffness, *found.q)
    flag = f"--supercell {supercell_text(found.supercell)}"
    if found.stable is False:
        warn_accuracy(
            "This minimum is unstable to a longer period, so a sample would not keep it. "
            f"For a lower state, give {flag} to solve or atoms."
        )
    verdicts = {
        True: f"stable to longer periods; the softest is {softest}",
        False: f"UNSTABLE: {softest}; {flag} is lower",
        None: f"undecided: {softest} is too near 0 to tell; try {flag}",
    }
    return attrs.asdict(found), verdicts[found.stable]
