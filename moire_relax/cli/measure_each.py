"""``moire-relax measure --each``: many files, to one table."""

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
from .measure_report import CANNOT, pixel_words

_NAME = "{name}"
Outputs = Mapping[str, str | None]


def outputs_of(files: Sequence[str], patterns: Outputs) -> list[Outputs]:
    """Each file's own outputs. Where two files share a stem, each name starts with its row."""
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
    return [{key: x and x.replace(_NAME, name) for key, x in patterns.items()} for name in names]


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
            _print(rows)


def _print(rows: Sequence[Record]) -> None:
    table = [["file", "twist", "strain", "φ", "remarks"]]
    for row in rows:
        remarks = [f"Warning: {text}" for text in row["warnings"]] + row.get("notes", [])
        if row["reason"] is None:
            error, phi = row["uncertainty"], row["geometry"]["strain"]["phi_deg"]
            cells = [
                with_error(row["twist_deg"], error["twist_deg"], "°"),
                with_error(100 * row["strain"], error["strain"] and 100 * error["strain"], "%"),
                with_error(phi, error["phi_deg"], "°"),
            ]
            remarks += [f"pixels: {pixel_words(row['pixels'])}"] if "pixels" in row else []
        else:
            cells, remarks = ["-"] * 3, [f"Error: {row['reason']}", *remarks]
        first, *more = "\n".join(remarks).split("\n")
        table += [[row["file"], *cells, first], *([""] * 4 + [line] for line in more)]
    printing.print_table(table)
    if any(row["reason"] is None for row in rows):
        printing.echo(f"\n{CANNOT}")
