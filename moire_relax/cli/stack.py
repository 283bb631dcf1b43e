"""``moire-relax stack``. The library's stacks load on use, so that other commands start as fast."""

from __future__ import annotations

from typing import Any

import click

from . import options, printing
from .options import FILE
from .values import Value, Values


@click.command()
@click.argument("source", metavar="[KIND|FILE]", required=False, type=FILE)
@options.model_option
@click.option("--twists", type=Values("twist"), help="Each layer's θ from the bottom, as 0,1.5,0.")
@options.geometry_options(needs_twist=False)
@click.option("--strained", metavar="LAYERS", help="Which layers have --strain, as 1 or 2,3.")
@click.option("--layers", type=int, help="How many in all: alternating, helical (3), on-bulk (21).")
@click.option(
    "--stacking",
    metavar="LETTERS",
    help="AB-BA for double-bilayer, ABC for on-bulk, or A, B or C for each of --twists.",
)
@click.option(
    "--offset",
    "offsets",
    multiple=True,
    metavar="LAYER:F1,F2",
    help="A layer's offset along a1 and a2, as 2:1/3,1/3. Can be repeated.",
)
@click.option(
    "--rigid", "--rigid-layers", multiple=True, metavar="LAYERS", help="Do not deform, as 0,1."
)
@click.option("--held", multiple=True, metavar="INTERFACES", help="Those that do not slide, as 1.")
@click.option(
    "--order", "--twist-order", metavar="first|exact", help="The order in twist and strain (first)."
)
@click.option(
    "--max-misfit",
    type=Value("strain"),
    help="How far twists and strains may change to fit a cell, as 1e-4 (0).",
)
@options.supercell_option
@click.option("--tolerance", type=float, help="The solver's error (1e-8).")
@options.limit_options
@click.option("--save", type=FILE, help="Write the result as .npz, for StackResult.load.")
@click.option(
    "--atoms", type=FILE, help="Write the nearest periodic cell of atoms, as 'atoms' does."
)
@options.map_options
@options.json_option
def stack(
    save: str | None,
    atoms: str | None,
    plot: str | None,
    maps: str | None,
    map_points: int,
    smooth: float,
    as_json: bool,
    **flags: Any,
) -> None:
    """Relax a stack of layers, and print its energies.

    Give --twists, or a KIND and --twist, or a TOML file. The kinds are alternating, helical,
    double-bilayer, mono-bilayer and on-bulk. Layers and interfaces count from 0 at the bottom.
    """
    from .stack_flags import stack_of
    from .stack_report import relax_and_report

    limits = {key: x for key in ("tolerance", *options.LIMITS) if (x := flags.pop(key)) is not None}
    options.check_map_options(plot, maps, map_points, smooth)
    described, file = stack_of(**flags)
    options.check_outputs(save, plot, maps, atoms, source=file)
    more, rows = ({}, []) if atoms is None else _atoms(described, limits, atoms)
    relax_and_report(described, limits, save, plot, maps, map_points, smooth, as_json, more)
    if rows and not as_json:
        printing.echo("\nThe atoms' cell:")
        printing.print_table(rows)


def _atoms(described: Any, limits: dict[str, Any], out: str) -> tuple[dict[str, Any], list[Any]]:
    from ..atoms.formats import atoms_format
    from ..atoms.stack import stack_atoms
    from .atoms_report import rows_of, written

    format_name = atoms_format(out, None)
    with printing.reporting() as report:
        cell = stack_atoms(described, **limits, progress=report)
    record = written(cell, out, format_name)
    return {"atoms": record}, rows_of(cell, record, out, None)
