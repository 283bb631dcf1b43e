"""The check of stability that every command gives a minimum, in words."""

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


def checked_stability(
    result: LayeredResult | None, wanted: bool | None
) -> tuple[Any, printing.Rows]:
    """The record for JSON, or None, and rows for the summary. ``wanted`` forces or skips it."""
    if result is None and wanted:
        raise InputError("--stability tests a relaxed moiré cell, and here is none; leave it out.")
    if result is None:
        return None, []
    known = result.verdict if isinstance(result, StackResult) else None
    found = known or _checked(result, wanted)
    if isinstance(found, str):
        return None, _search_rows(result) + [("stability", found)] * bool(found)
    softest = "{:.2e} eV/Å⁴ at q = ({:.3g}, {:.3g})".format(found.stiffness, *found.q)
    flag = f"--supercell {supercell_text(found.supercell)}"
    if found.stable is False:
        searched = _search_rows(result) or _typed("supercell").strip().casefold() == "auto"
        in_reach = not searched and cell_count(found.supercell) <= AUTO_CELLS
        _warn("--supercell auto" if in_reach else flag)
    verdicts = {
        True: f"stable to longer periods; the softest is {softest}",
        False: f"UNSTABLE: {softest}; {flag} is lower",
        None: f"undecided: {softest} is too near 0 to tell; try {flag}",
    }
    return attrs.asdict(found), [*_search_rows(result), ("stability", verdicts[found.stable])]


def _search_rows(result: LayeredResult) -> printing.Rows:
    """The table of the cells that ``--supercell auto`` has tried."""
    if not isinstance(result, StackResult) or not result.tried:
        return []
    names = [supercell_text(trial.supercell) for trial in result.tried]
    width = max(map(len, names))
    rows: list[tuple[str, str]] = []
    for name, (cell, energy) in zip(names, result.tried, strict=True):
        mark = ", the lowest" * (cell == result.layout.supercell)
        rows.append(("" if rows else "cells tried", f"{name:{width}}  {energy:.5e} eV/Å²{mark}"))
    if gain := result.gain:
        share = f"{gain / abs(result.energy):.3%}"
        rows.append(("last gain", f"{gain:.2e} eV/Å², or {share}, below the lowest smaller cell"))
    return rows


def _checked(result: LayeredResult, wanted: bool | None) -> Stability | str:
    """The verdict, or why there is none."""
    layout = result.layout
    strained = any(sheet.strain.matrix.any() for sheet in layout.sheets)
    if layout.bending is not None and not wanted:
        return ""
    if wanted is None and not (strained or any(x.mismatch for x in layout.bilayers)):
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


def _typed(name: str) -> str:
    return str(click.get_current_context().params.get(name) or "")


def _warn(flag: str) -> None:
    others = [x for x in ("result", "supercell", "max_cells") if _typed(x)]
    instead = " and ".join(f"--{name.replace('_', '-')}" for name in others)
    warn_accuracy(
        "This minimum is unstable to a longer period, so a sample would not keep it. For a lower "
        f"state, give {flag} to solve or stack, with the flags that describe the layers"
        f"{f', in place of {instead}' * bool(others)}."
    )
