"""Measure many files into one table, for ``moire-relax measure --each``."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from ..errors import InputError
from ..io.writing import is_stream, unfinished_name
from ..measuring.digits import with_error
from ..measuring.tables import measure_each, write_measurements
from ..models.records import Record
from . import printing
from .measure_input import beside_any_old
from .measure_report import caveats, pixel_words

_NAME = "{name}"
Outputs = Mapping[str, str | None]


def outputs_of(files: Sequence[str], patterns: Outputs) -> list[Outputs]:
    """Return each file's outputs. Where two files share a stem, each name starts with its row."""
    for key, pattern in patterns.items():
        if pattern is not None and _NAME not in pattern:
            path = Path(pattern)
            raise InputError(
                f"With --each, every file needs an output of its own. Put {_NAME} where its name "
                f"goes, as in --{key.replace('_', '-')} {path.parent / _NAME}-{path.name}"
            )
    names = [Path(file).stem for file in files]
    if len({name.casefold() for name in names}) < len(names):
        names = [f"{row}-{name}" for row, name in enumerate(names, 1)]
    return [_filled_in(patterns, name) for name in names]


def _filled_in(patterns: Outputs, name: str) -> Outputs:
    """Return the outputs with a file's name in the place of ``{name}``."""
    return {
        key: None if pattern is None else pattern.replace(_NAME, name)
        for key, pattern in patterns.items()
    }


def report_each(
    files: Sequence[str], measure: Callable[[str], Record], output: str | None, as_json: bool
) -> None:
    """Print the table and write it, also if files failed or the run was interrupted.

    The table of such a run never replaces a file, and an error follows it.
    """
    rows: list[Record] = []
    try:
        with printing.counting("files") as progress:
            progress(0, len(files))
            for file in files:
                rows += measure_each([file], measure)
                progress(len(rows), len(files))
    except KeyboardInterrupt:
        if rows:
            if output is not None and not is_stream(output):
                output = str(unfinished_name(output))
            _write_and_print(rows, output, as_json)
            where = "" if output is None else f" Their rows are in {output}."
            printing.echo(f"{len(rows)} of {len(files)} files were finished.{where}", err=True)
        raise
    failed = [row["file"] for row in rows if row["reason"] is not None]
    written = beside_any_old(output) if failed and output is not None else output
    _write_and_print(rows, written, as_json)
    if failed:
        where = "" if written == output else f" It is in {written}, and {output} is unchanged."
        raise InputError(
            f"{len(failed)} of {len(rows)} files gave no measurement, the first being {failed[0]}. "
            f"The table has each reason.{where}"
        )


def _write_and_print(rows: Sequence[Record], output: str | None, as_json: bool) -> None:
    """Write the rows to any output, and print them even if that fails."""
    try:
        if output is not None:
            write_measurements(rows, output)
    finally:
        if as_json:
            printing.print_json({"files": rows})
        else:
            _print_table(rows)


def _measured_cells(row: Record) -> list[str]:
    """Return the twist, the strain and φ of one measured file, each with its uncertainty."""
    error = row["uncertainty"]
    strain_error = None if error["strain"] is None else 100 * error["strain"]
    return [
        with_error(row["twist_deg"], error["twist_deg"], "°"),
        with_error(100 * row["strain"], strain_error, "%"),
        with_error(row["geometry"]["strain"]["phi_deg"], error["phi_deg"], "°"),
    ]


def _print_table(rows: Sequence[Record]) -> None:
    """Print a line for each file, and one more for each of its further remarks."""
    table = [["file", "twist", "strain", "φ", "remarks"]]
    for row in rows:
        remarks = [f"Warning: {text}" for text in row["warnings"]] + row.get("notes", [])
        if row["reason"] is None:
            cells = _measured_cells(row)
            if "pixels" in row:
                remarks.append(f"pixels: {pixel_words(row['pixels'])}")
        else:
            cells = ["-", "-", "-"]
            remarks.insert(0, f"Error: {row['reason']}")
        first_line, *further_lines = "\n".join(remarks).split("\n")
        table.append([row["file"], *cells, first_line])
        for line in further_lines:
            table.append(["", "", "", "", line])
    printing.print_table(table)
    measured = [row for row in rows if row["reason"] is None]
    if measured:
        printing.echo(f"\n{caveats(measured[0])}")
