"""Print tables, JSON and progress, and put a problem into words."""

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
from ..numerics.arrays import Floats
from ..solvers.base import Solver
from ..solvers.nesting import with_settings
from ..stacks.stack import Stack
from ..stacks.supercell import supercell_text
from .spelling import as_shown, echo as echo, stream_of

#: The rows of a summary, each a title and its text.
Rows = list[tuple[str, str]]
#: A pipe gets its first line of progress after this long, so that a short run prints none.
_FIRST_LINE_SECONDS = 5.0
#: The interval between lines doubles up to this limit, so that a long run's log stays short and
#: still shows progress.
_LONGEST_SILENCE_SECONDS = 600.0
#: How often the clock is looked at between reports. A bar shows the time in whole seconds.
_GLANCE_SECONDS = 1.0
#: The most values of an evenly spaced axis that a summary lists one by one.
_MAX_LISTED_VALUES = 5


def print_json(record: dict[str, Any]) -> None:
    """Print a record as strict JSON, with null for what is not finite, and the warnings so far."""
    record = {"warnings": click.get_current_context().obj} | record
    echo(json.dumps(plain(record), indent=2, allow_nan=False))


def print_table(rows: Sequence[Sequence[str]], numeric: bool = False, notes: bool = False) -> None:
    """Print rows in aligned columns.

    With ``numeric``, all columns but the first are aligned to the right. With ``notes``, the last
    column is text, and stays on the left too.
    """
    rows = [[as_shown(cell, stream_of()) for cell in row] for row in rows]
    columns = range(len(rows[0]))
    widths = [max(len(row[column]) for row in rows) for column in columns]
    numeric_columns = columns[1:-1] if notes else columns[1:]
    for row in rows:
        cells = []
        for column, (cell, width) in enumerate(zip(row, widths, strict=True)):
            to_the_right = numeric and column in numeric_columns
            cells.append(cell.rjust(width) if to_the_right else cell.ljust(width))
        echo("  ".join(cells).rstrip())


def error_words(error: float, unit: str) -> str:
    """Return an error estimate to one digit, down to the last digit that summaries print."""
    return f"under 0.001 {unit}" if error < 1e-3 else f"{error:.1g} {unit}"


def axis_words(values: Floats, unit: str) -> str:
    """Return an axis in words: its ends if it is long and evenly spaced, or else every value."""
    steps = np.diff(values)
    slack = 1e-10 * min(abs(values).max(), 1)  # a range's values are rounded
    if len(values) > _MAX_LISTED_VALUES and np.allclose(steps, steps[0], rtol=1e-6, atol=slack):
        return f"{len(values):,} values from {values[0]:.10g}{unit} to {values[-1]:.10g}{unit}"
    return ", ".join(f"{value:.10g}{unit}" for value in values)


def problem_rows(layout: Layout, stack: Stack | None = None) -> Rows:
    """Return the rows that describe a problem: its models, twists, strains and cell."""
    rows = [("model", ", ".join(dict.fromkeys(map(model_name, layout.bilayers))))]
    lower, upper, *more = layout.sheets
    if not more and not lower.strain.matrix.any():
        rows.append(("twist", f"{upper.twist_deg - lower.twist_deg:g}°"))
        if upper.strain.matrix.any():
            rows.append(("strain", strain_words(*attrs.astuple(upper.strain))))
        mismatch = layout.bilayers[0].mismatch
        if mismatch:
            rows.append(("mismatch", f"{100 * mismatch:.4g}%"))
    else:
        rows.append(("layers", f"{len(layout.sheets)} at {twist_words(layout)}"))
    if stack is not None:
        cell = " × ".join(f"{side:.2f}" for side in np.hypot(*layout.lattice_vectors.T)) + " Å"
        if layout.is_supercell:
            cell += f", supercell {supercell_text(layout.supercell)}"
        rows += [("order", stack.order), ("cell", cell)]
    if layout.misfit:
        rows.append(("misfit", f"{layout.misfit:.2e}, the most that a twist or strain was changed"))
    return rows


def strain_rows(layout: Layout) -> Rows:
    """Return a row for each strain of the layers, unless ``problem_rows`` has it already."""
    lower, _, *more = layout.sheets
    if not more and not lower.strain.matrix.any():
        return []
    layers_by_strain: dict[str, list[int]] = {}
    for index, sheet in enumerate(layout.sheets):
        if sheet.strain.matrix.any():
            words = strain_words(*attrs.astuple(sheet.strain))
            layers_by_strain.setdefault(words, []).append(index)
    return [
        ("strain", f"{words}, in {_numbered('layer', layers)}")
        for words, layers in layers_by_strain.items()
    ]


def offset_rows(layout: Layout, offsets: Floats) -> Rows:
    """Return rows with the interfaces' ``offsets``, which say whether each slid or was held.

    Two layers without an offset get no row, since theirs would only move the pattern.
    """
    if len(offsets) == 1 and not layout.offsets.any():
        return []
    interfaces_by_words: dict[tuple[str, str], list[int]] = {}
    for index, (used, given) in enumerate(zip(offsets, layout.offsets, strict=True)):
        if layout.held[index]:
            history = "held"
        elif _offset_words(used - given) == _offset_words(np.zeros(2)):
            history = "as given"
        else:
            history = f"slid from {_offset_words(given)}"
        interfaces_by_words.setdefault((_offset_words(used), history), []).append(index)
    return [
        ("offset", f"{words} at {_numbered('interface', interfaces)}, {history}")
        for (words, history), interfaces in interfaces_by_words.items()
    ]


def _offset_words(offset: Floats) -> str:
    """Return an offset as fractions of a1 and a2, each folded to within a half of zero."""
    first, second = offset - np.rint(offset.round(4))
    return f"({first:z.4f}, {second:z.4f})"


def _numbered(noun: str, indices: list[int]) -> str:
    """Return a noun with its numbers, such as "layer 1" or "layers 0, 2"."""
    plural = "s" if len(indices) > 1 else ""
    return f"{noun}{plural} {', '.join(map(str, indices))}"


def energy_row(energy: float | None) -> tuple[str, str]:
    """Return the row of a result's energy, which is None for a structure without a model."""
    if energy is None:
        return "energy", "needs a model, and the structure was read without one"
    return "energy", f"{energy:.8e} eV/Å², relaxed minus rigid"


def stacking_rows(*models: RelaxationModel) -> Rows:
    """Return rows that say which atom lies over which, where the layers have several kinds."""
    interfaces_by_legend: dict[str, list[int]] = {}
    for index, model in enumerate(models):
        names = stacking_names(Bilayer.from_model(model))
        legend = "; ".join(f"{stacking} {atoms}" for stacking, atoms in names.items())
        interfaces_by_legend.setdefault(legend, []).append(index)
    rows = []
    for legend, indices in interfaces_by_legend.items():
        if not legend:
            continue
        where = ""
        if len(interfaces_by_legend) > 1:
            where = f"{_numbered('interface', indices)}: "
        rows.append(("top/bottom", where + legend))
    return rows


def area_words(areas: dict[str, float]) -> str:
    """Return the stackings' fractions of the cell's area as text."""
    return ", ".join(f"{name} {share:.1%}" for name, share in areas.items())


def strain_words(eps1: float, eps2: float, phi_deg: float) -> str:
    """Return a strain as text, in percent."""
    return f"ε1 = {100 * eps1:.5g}%, ε2 = {100 * eps2:.5g}%, φ = {phi_deg:.5g}°"


@contextmanager
def showing_progress(solver: Solver) -> Iterator[Solver]:
    """Yield the solver, made to show its progress even if it is the base solver of a formula."""
    with reporting() as report:
        yield with_settings(solver, progress=report)


@contextmanager
def reporting() -> Iterator[Callable[[Progress], None]]:
    """Yield a solver's ``progress`` callback, which prints notes and the stage on stderr.

    A terminal has one line that changes, after half a second. A pipe gets a line now and then.
    """
    form = "{desc}, {n} evaluations, {elapsed}"
    printed_notes = {""}
    with (
        tqdm(bar_format=form, delay=0.5, leave=False, disable=None, miniters=0) as bar,
        _lines(bar) as tell,
    ):

        def report(progress: Progress) -> None:
            if progress.note not in printed_notes:
                printed_notes.add(progress.note)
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
    """Yield a ``progress(done, total)`` callback, which counts in this unit on stderr.

    A terminal has a bar, and a pipe gets a line now and then. The note comes first, if there is
    work left.
    """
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
                bar.total = total
                bar.initial = done
                bar.n = done
                bar.last_print_n = done
                bar.refresh()
            bar.update(done - bar.n)
            tell(f"{done:,} of {total:,} {unit}")

        yield count


@contextmanager
def _lines(bar: Any) -> Iterator[Callable[[str], None]]:
    """Yield a function that receives the progress, and prints it if the bar is disabled.

    It prints after ``_FIRST_LINE_SECONDS``, and then whenever the time has doubled. A thread keeps
    the time between reports, for the bar too.
    """
    start = monotonic()
    due = _FIRST_LINE_SECONDS
    state = ""
    lock = threading.Lock()
    ended = threading.Event()

    def tell(news: str = "") -> None:
        nonlocal due, state
        with lock:
            state = news or state
            elapsed = monotonic() - start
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
