"""``moire-relax atoms``."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import click
from click.core import ParameterSource

from ..atoms.assembly import MAX_ATOMS
from ..atoms.cells import bilayer_cell
from ..atoms.formats import atoms_format
from ..errors import InputError
from ..geometry import MoireGeometry
from ..models.records import model_name
from ..stacks.stack import Stack
from . import options, printing
from .atoms_report import built_from, written
from .bending_flags import bending_rows
from .lengths import typed
from .options import Command
from .source import Source, source_options
from .values import Pair
from .verdict import checked_stability


def _cell_options(command: Command) -> Command:
    """--indices and --shift, which need no twist and take no strain."""

    @click.option("--indices", type=(int, int), metavar="M N", help="The unstrained cell (m, n).")
    @click.option("--shift", metavar="F1,F2|AB", help="One untwisted cell, shifted along a1, a2.")
    @functools.wraps(command)
    def with_cell(indices: Any, shift: Any, **flags: Any) -> Any:
        if not (flags["strain"] or flags["strain2"]):
            for name in ("strain", "strain2"):  # a strain of 0 asks for no twist
                click.get_current_context().set_parameter_source(name, ParameterSource.DEFAULT)
        elif indices is not None:
            raise InputError(
                "--indices makes a cell without strain. Leave out the strain, or give --twist in "
                "place of --indices."
            )
        elif shift is not None:
            raise InputError("--shift makes a cell without strain; leave out it or the strain.")
        if shift is not None and not shift.isalpha():
            shift = Pair().parse(shift, "--shift")
        return command(indices=indices, shift=shift, **flags)

    return with_cell


def _on_its_indices(source: Source, flags: dict[str, Any]) -> Source:
    """Bent layers are a stack, which takes the geometry that the indices stand for."""
    bending, own = source.bending or (source.stack and source.stack.bending), source.geometry
    if source.bending and flags["shift"]:
        raise InputError("--shift makes one flat unit cell; leave out it or --bending.")
    if not (bending and flags["indices"]) or (source.stack and not own):
        return source
    cell = bilayer_cell(source.model, own, None, flags.pop("indices"), None, lambda *_: None)
    numbers = source.model.lattice_constant, source.model.mismatch
    geometry = MoireGeometry.from_moire_vectors(cell.sides[0], cell.sides[1], *numbers)
    stack = Stack.from_bilayer(
        source.model, geometry, source.layout.supercell if own else None, bending=bending
    )
    flags["indices"] = None
    return source._replace(stack=stack)


@click.command()
@click.argument("out", type=options.FILE)
@_cell_options
@source_options(needs_twist=False, bends=True)
@click.option("--rigid", "--unrelaxed", is_flag=True, help="The flat cell, in the same atom order.")
@click.option("--spacing", type=float, metavar="Å", help="Flat layers, this far apart.")
@click.option(
    "--sublattice-shift",
    default=0.0,
    metavar="κ",
    help="Of graphene under shear (0, or a structure's own).",
)
@click.option("--vacuum", default=20.0, show_default=True, metavar="Å", help="The empty height.")
@click.option("--format", "format_name", metavar="NAME", help="ASE's name for OUT's format.")
@click.option("--max-atoms", default=float(MAX_ATOMS), metavar="N", help="The size limit (5e6).")
@options.stability_option
@options.json_option
def atoms(
    source: Source,
    out: str,
    format_name: str | None,
    stability: bool | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Write a periodic cell of the atoms of relaxed layers to OUT.

    OUT's last suffix gives the format: .xyz (extended XYZ), POSCAR or .vasp, .data, .lmp or
    data.NAME (LAMMPS data, with the layers as molecules 1 and 2), or any other that ASE writes.
    Add .gz, .bz2 or .xz to compress it. With - for OUT, extended XYZ goes to standard output.

    A --result of any kind is used as it is if its cell is commensurate with the atoms. Otherwise
    the nearest commensurate cell is relaxed again, and a warning says so. The result of a measured
    structure keeps its ripple and its sublattice shift.
    """
    options.check_outputs(out, source=source.path)
    source = _on_its_indices(source, flags)
    geometry, is_chosen = source.geometry, bool(flags["indices"] or flags["shift"])
    if source.stack is not None and is_chosen:
        raise InputError("A stack or a supercell takes neither --indices nor --shift.")
    if source.saved is not None and flags["shift"]:
        raise InputError("--result holds a solved problem; leave out it or --shift.")
    if not (geometry or source.stack or is_chosen):
        raise InputError(
            "Give --twist, or --indices M N for a cell without strain, or --shift, or --result."
        )
    format_name = atoms_format(out, format_name)
    if not typed("sublattice_shift"):  # The result of a structure then keeps its own.
        del flags["sublattice_shift"]
    found = built_from(source, **flags)
    checked, verdict = checked_stability(found.result, stability)
    record, rows = written(found, out, format_name, geometry)
    if as_json:
        asked = geometry and {"twist_deg": geometry.twist_deg, **attrs.asdict(geometry.strain)}
        printing.print_json(record | {"stability": checked, "asked": asked})
    else:
        models = source.stack.interfaces if source.stack else [source.model]
        names = ", ".join(dict.fromkeys(map(model_name, models)))
        printing.print_table(
            [
                ("model", names),
                *printing.stacking_rows(*models),
                *rows,
                *bending_rows(found.result),
                *verdict,
            ]
        )
