"""``moire-relax stack``."""

from __future__ import annotations

from functools import partial
from typing import Any

import click

from ..errors import InputError
from . import options, printing
from .report import relax_and_report, report_options
from .source import Source, source_options
from .stack_flags import HOW, named_stack, stack_options


@click.command()
@named_stack
@source_options(options.iterative_options, partial(stack_options, short=True), needs_twist=False)
@click.option("--atoms", type=options.FILE, help="Write a periodic cell of atoms, as 'atoms' does.")
@report_options
def stack(source: Source, atoms: str | None, **outputs: Any) -> None:
    """Relax a stack of layers, and print its energies.

    Give --twists, or a KIND and --twist, or a TOML file. The kinds are alternating, helical,
    double-bilayer, mono-bilayer and on-bulk. Layers and interfaces count from 0 at the bottom.
    With --result, print and draw any saved result.
    """
    if source.saved is None and (source.stack is None or source.geometry is not None):
        raise InputError(f"The stack is described nowhere; {HOW}.")
    files = (outputs[name] for name in ("save", "plot", "amplitudes", "maps"))
    options.check_outputs(*files, atoms, source=source.path)
    more, rows = ({}, []) if atoms is None else _atoms(source, atoms)
    relax_and_report(source, **outputs, more=more)
    if rows and not outputs["as_json"]:
        printing.echo("\nThe atoms' cell:")
        printing.print_table(rows)


def _atoms(source: Any, out: str) -> tuple[dict[str, Any], list[Any]]:
    from ..atoms.formats import atoms_format
    from ..atoms.stack import stack_atoms
    from .atoms_report import rows_of, written

    format_name = atoms_format(out, None)
    with printing.reporting() as report:
        cell = stack_atoms(source.stack, **source.settings, progress=report)
    record = written(cell, out, format_name)
    return {"atoms": record}, rows_of(cell, record, out, None)
