"""``moire-relax stack``."""

from __future__ import annotations

from functools import partial
from typing import Any

import click

from ..errors import InputError
from . import options, printing
from .mean_strain import mean_strain_option
from .report import relax_and_report, report_options
from .rules import Needs
from .source import Source, source_options
from .stack_flags import HOW, named_stack, stack_options


@click.command()
@named_stack
@source_options(
    options.iterative_options, partial(stack_options, short=True), needs_twist=False, bends=True
)
@click.option("--atoms", type=options.FILE, help="Write a periodic cell of atoms, as 'atoms' does.")
@mean_strain_option
@report_options
def stack(source: Source, atoms: str | None, mean_strain: bool, **outputs: Any) -> None:
    """Relax a stack of layers, and print its energies.

    Give --twists, or a KIND and --twist, or a TOML file. The kinds are alternating, helical,
    double-bilayer, mono-bilayer, on-bulk and on-hbn. Layers and interfaces count from 0 at the
    bottom. With --result, print and draw any saved result.
    """
    Needs(("mean_strain",), ("atoms",)).check()
    if source.saved is None and (source.stack is None or source.geometry is not None):
        raise InputError(f"The stack is described nowhere; {HOW}.")
    files = (outputs[name] for name in ("save", "plot", "amplitudes", "maps"))
    options.check_outputs(*files, atoms)
    if atoms is None:
        relax_and_report(source, **outputs)
        return

    from ..atoms.formats import atoms_format
    from .atoms_report import built_from, written

    format_name = atoms_format(atoms, None)
    built = built_from(source, with_own=True, mean_strain=mean_strain)
    record, rows = written(built, atoms, format_name, source.geometry)
    relax_and_report(source._replace(saved=built.own), **outputs, more={"atoms": record})
    if not outputs["as_json"]:
        printing.echo("\nThe atoms' cell:")
        printing.print_table(rows)
