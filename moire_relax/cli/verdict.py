"""Check a minimum against longer periods, for any command, and put the verdict into words."""

from __future__ import annotations

from typing import Any

import attrs
import click

from ..errors import InputError, UnsupportedProblemError, warn_accuracy
from ..geometry.lattice import cell_count
from ..result.layered import LayeredResult
from ..stacks.result import StackResult
from ..stacks.supercell import AUTO_CELLS, supercell_text
from ..vibrations.stability import Stability, a_minimum, is_quick, stability
from . import printing
from .stack_flags import asks_for_search


def checked_stability(
    result: LayeredResult | None, wanted: bool | None
) -> tuple[Any, printing.Rows]:
    """Return the verdict's record for JSON, or None if there is none, and the summary's rows.

    ``wanted`` forces or skips the check. If it is None, the check runs for strained or mismatched
    layers, where it is quick.
    """
    if result is None and wanted:
        raise InputError("--stability tests a relaxed moiré cell, and here is none; leave it out.")
    if result is None:
        return None, []
    verdict = result.verdict or _verdict_or_reason(result, wanted)
    rows = _search_rows(result)
    if isinstance(verdict, str):
        if verdict:
            rows.append(("stability", verdict))
        return None, rows

    softest = "{:.2e} eV/Å⁴ at q = ({:.3g}, {:.3g})".format(verdict.stiffness, *verdict.q)
    flag = f"--supercell {supercell_text(verdict.supercell)}"
    if verdict.stable is None:
        words = f"undecided: {softest} is too near 0 to tell; try {flag}"
    elif verdict.stable:
        words = f"stable to longer periods; the softest is {softest}"
    else:
        words = f"UNSTABLE: {softest}; {flag} is lower"
        searched = bool(result.tried) or asks_for_search(_flag_text("supercell"))
        search_would_find = not searched and cell_count(verdict.supercell) <= AUTO_CELLS
        _warn_of_instability("--supercell auto" if search_would_find else flag)
    return attrs.asdict(verdict), [*rows, ("stability", words)]


def _search_rows(result: LayeredResult) -> printing.Rows:
    """Return the rows of the cells that ``--supercell auto`` has tried."""
    if not isinstance(result, StackResult) or not result.tried:
        return []
    names = [supercell_text(trial.supercell) for trial in result.tried]
    width = max(map(len, names))
    rows: list[tuple[str, str]] = []
    for name, (cell, energy) in zip(names, result.tried, strict=True):
        mark = ", the lowest" if cell == result.layout.supercell else ""
        rows.append(("" if rows else "cells tried", f"{name:{width}}  {energy:.5e} eV/Å²{mark}"))
    gain = result.gain
    if gain:
        share = f"{gain / abs(result.energy):.3%}"
        rows.append(("last gain", f"{gain:.2e} eV/Å², or {share}, below the lowest smaller cell"))
    return rows


def _verdict_or_reason(result: LayeredResult, wanted: bool | None) -> Stability | str:
    """Return the verdict, or the reason for having none, which is empty if none is expected."""
    layout = result.layout
    strained = any(sheet.strain.matrix.any() for sheet in layout.sheets)
    mismatched = any(bilayer.mismatch for bilayer in layout.bilayers)
    if layout.bending is not None and not wanted:
        return ""
    if wanted is None and not (strained or mismatched):
        return ""
    if wanted is False:
        return "not checked"
    if not wanted:
        try:
            a_minimum(result)
        except UnsupportedProblemError:
            return "not checked, since this field is not exactly a minimum"
        if not is_quick(result):
            return "not checked, since that would take long; --stability forces it"
    note = "" if is_quick(result) else "The check of stability will be long: some tens of solves."
    try:
        with printing.counting("wave vectors", note) as progress:
            return stability(result, progress=progress)
    except UnsupportedProblemError:
        if wanted or not any(layout.held):
            raise
        return "not checked, since a held offset is no minimum"


def _flag_text(name: str) -> str:
    """Return the value of one of the command's parameters as text, or "" if it is unset."""
    return str(click.get_current_context().params.get(name) or "")


def _warn_of_instability(flag: str) -> None:
    """Warn that the minimum is unstable, and name the flag that gives a lower state."""
    replaced = [name for name in ("result", "supercell", "max_cells") if _flag_text(name)]
    in_place_of = ""
    if replaced:
        flags = " and ".join(f"--{name.replace('_', '-')}" for name in replaced)
        in_place_of = f", in place of {flags}"
    warn_accuracy(
        "This minimum is unstable to a longer period, so a sample would not keep it. For a lower "
        f"state, give {flag} to solve or stack, with the flags that describe the layers"
        f"{in_place_of}."
    )
