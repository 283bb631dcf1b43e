"""Tables, JSON and progress."""

from __future__ import annotations

import json
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import Any

import attrs
import click
import numpy as np
from tqdm import tqdm

from ..minimise.watch import Progress
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..models.layout import Layout, twist_words
from ..models.records import model_name, plain
from ..models.registry import stacking_names
from ..solvers.base import Solver
from ..solvers.nesting import with_settings
from ..stacks.stack import Stack
from ..stacks.supercell import supercell_text
from .spelling import as_shown, echo as echo, stream_of

Rows = list[tuple[str, str]]
_FIRST_LINE_SECONDS, _LONGEST_SILENCE_SECONDS = 5.0, 600.0
_GLANCE_SECONDS = 1.0


def print_json(record: dict[str, Any]) -> None:
    """Strict JSON, with null for what is not finite, and the warnings so far."""
    record = {"warnings": click.get_current_context().obj} | record
    echo(json.dumps(plain(record), indent=2, allow_nan=False))


def print_table(rows: Sequence[Sequence[str]], numeric: bool = False, notes: bool = False) -> None:
    """Aligned columns. Numeric ones are aligned to the right, but not the first, nor last notes."""
    rows = [[as_shown(cell, stream_of()) for cell in row] for row in rows]
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]))]
    for row in rows:
        cells = (
            cell.rjust(width) if numeric and 0 < index < len(row) - notes else cell.ljust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        echo("  ".join(cells).rstrip())


def error_words(error: float, unit: str) -> str:
    """An estimate to one digit, down to the last one that summaries print."""
    return f"under 0.001 {unit}" if error < 1e-3 else f"{error:.1g} {unit}"


def problem_rows(layout: Layout, stack: Stack | None = None) -> Rows:
    """The problem, in words."""
    rows = [("model", ", ".join(dict.fromkeys(map(model_name, layout.bilayers))))]
    lower, upper, *more = layout.sheets
    if not more and not lower.strain.matrix.any():
        rows.append(("twist", f"{upper.twist_deg - lower.twist_deg:g}°"))
        if upper.strain.matrix.any():
            rows.append(("strain", strain_words(*attrs.astuple(upper.strain))))
        if mismatch := layout.bilayers[0].mismatch:
            rows.append(("mismatch", f"{100 * mismatch:.4g}%"))
    else:
        rows.append(("layers", f"{len(layout.sheets)} at {twist_words(layout)}"))
    if stack is not None:
        cell = " × ".join(f"{side:.2f}" for side in np.hypot(*layout.lattice_vectors.T)) + " Å"
        larger = f", supercell {supercell_text(layout.supercell)}" * layout.is_supercell
        rows += [("order", stack.order), ("cell", cell + larger)]
    if layout.misfit:
        rows.append(("misfit", f"{layout.misfit:.2e}, the most that a twist or strain was changed"))
    return rows


def energy_row(energy: float | None) -> tuple[str, str]:
    """A result's energy."""
    if energy is None:
        return "energy", "needs a model, and the structure was read without one"
    return "energy", f"{energy:.8e} eV/Å², relaxed minus rigid"


def stacking_rows(*models: RelaxationModel) -> Rows:
    """Which atom lies over which at each interface, where the layers have several kinds."""
    legends: dict[str, list[int]] = {}
    for index, model in enumerate(models):
        names = stacking_names(Bilayer.from_model(model))
        legends.setdefault("; ".join(f"{key} {x}" for key, x in names.items()), []).append(index)
    rows = []
    for legend, indices in legends.items():
        where = f"interface{'s' * (len(indices) > 1)} {', '.join(map(str, indices))}: "
        rows += [("top/bottom", where * (len(legends) > 1) + legend)] * bool(legend)
    return rows


def area_words(areas: dict[str, float]) -> str:
    """The stackings' shares of the cell."""
    return ", ".join(f"{name} {share:.1%}" for name, share in areas.items())


def strain_words(eps1: float, eps2: float, phi_deg: float) -> str:
    """A strain, in percent."""
    return f"ε1 = {100 * eps1:.5g}%, ε2 = {100 * eps2:.5g}%, φ = {phi_deg:.5g}°"


@contextmanager
def showing_progress(solver: Solver) -> Iterator[Solver]:
    """The solver, made to report as ``reporting`` does, also from under a formula."""
    with reporting() as report:
        yield with_settings(solver, progress=report)


@contextmanager
def reporting() -> Iterator[Callable[[Progress], None]]:
    """A ``progress`` callback. It prints a note at once, and then the stage on stderr.

    A terminal has one line that changes, after half a second. A pipe gets a line now and then.
    """
    form, notes = "{desc}, {n} evaluations, {elapsed}", {""}
    with (
        tqdm(bar_format=form, delay=0.5, leave=False, disable=None, miniters=0) as bar,
        _lines(bar) as tell,
    ):

        def report(progress: Progress) -> None:
            if progress.note not in notes:
                notes.add(progress.note)
                bar.clear()
                echo(progress.note, err=True)
            stage = "{} on a {} × {} grid".format(progress.stage, *progress.grid)
            if bar.disable:
                tell(f"{stage}, {progress.evaluations} evaluations")
            else:
                bar.set_description_str(stage, refresh=False)
                bar.update(progress.evaluations - bar.n)

        yield report


@contextmanager
def counting(unit: str, note: str = "") -> Iterator[Callable[[int, int], None]]:
    """A ``progress(done, total)`` callback: a bar on a terminal, and into a pipe a line now and
    then. The note comes first, if there is work left."""
    started = False
    with tqdm(unit=f" {unit}", disable=None) as bar, _lines(bar) as tell:

        def count(done: int, total: int) -> None:
            nonlocal started
            if not started:
                started = True
                if note and done < total:
                    bar.clear()
                    echo(note, err=True)
                # What an earlier run finished must not count towards the rate.
                bar.total, bar.initial, bar.n, bar.last_print_n = total, done, done, done
                bar.refresh()
            bar.update(done - bar.n)
            tell(f"{done:,} of {total:,} {unit}")

        yield count


@contextmanager
def _lines(bar: Any) -> Iterator[Callable[[str], None]]:
    """A function to be told how things stand. Where the bar is off, it prints that after 5 s and
    then whenever the time has doubled. A thread keeps the time between reports."""
    start, due, state = monotonic(), _FIRST_LINE_SECONDS, ""
    lock, ended = threading.Lock(), threading.Event()

    def tell(news: str = "") -> None:
        nonlocal due, state
        with lock:
            state, elapsed = news or state, monotonic() - start
            if state and bar.disable and elapsed >= due:
                due = elapsed + min(elapsed, _LONGEST_SILENCE_SECONDS)
                echo(f"{state}, {tqdm.format_interval(elapsed)}", err=True)

    def keep_time() -> None:
        while not ended.wait(_GLANCE_SECONDS):
            if bar.disable:
                tell()
            elif bar.total:
                bar.refresh()
            elif bar.n:
                bar.update(0)  # unlike a refresh, this tells the bar that it has a line to clear

    thread = threading.Thread(target=keep_time, daemon=True)
    thread.start()
    try:
        yield tell
    finally:
        ended.set()
        thread.join()
