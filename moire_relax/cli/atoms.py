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
from .flags import Command, group, parsed_into
from .mean_strain import mean_strain_option
from .rules import typed
from .source import Source, source_options
from .values import Pair
from .verdict import checked_stability


@attrs.frozen(kw_only=True)
class ShapeFlags:
    """How the atoms are placed. Each field is the keyword of ``relaxed_atoms`` of its name."""

    #: Whether the atoms stay where they are before relaxation.
    rigid: bool
    #: The distance between flat layers, in Å.
    spacing: float | None
    #: The shift κ between graphene's sublattices under shear.
    sublattice_shift: float
    #: Whether the strain that all layers share is kept.
    mean_strain: bool
    #: The empty height of the cell, in Å.
    vacuum: float
    #: The most atoms that the cell may have.
    max_atoms: float

    def keywords(self) -> dict[str, Any]:
        """Return the keywords. An imported structure keeps its own κ unless a flag gives one."""
        keywords = attrs.asdict(self)
        if not typed("sublattice_shift"):
            del keywords["sublattice_shift"]
        return keywords


@attrs.frozen(kw_only=True)
class AtomsFlags:
    """The flags of ``atoms``, beyond those that describe the layers."""

    #: The file for the atoms, and ASE's name for its format.
    out: str
    format_name: str | None
    #: The indices (m, n) of an unstrained commensurate cell.
    indices: tuple[int, int] | None
    #: The shift of one untwisted cell: fractions of a1 and a2, or a stacking's name.
    shift: tuple[float, float] | str | None
    shape: ShapeFlags = attrs.field(metadata=group(ShapeFlags))
    #: Whether the check of stability is forced or skipped. None leaves it to the problem.
    stability: bool | None
    as_json: bool


def _cell_options(command: Command) -> Command:
    """Add --indices and --shift to a command. They need no twist, and take no strain."""

    @click.option(
        "--indices",
        type=(int, int),
        metavar="M N",
        help="Build the unstrained commensurate cell with the whole numbers (m, n).",
    )
    @click.option(
        "--shift",
        metavar="F1,F2|AB",
        help="Build one untwisted unit cell, shifted by these fractions of a1 and a2, or to a "
        "named stacking.",
    )
    @functools.wraps(command)
    def with_cell(indices: Any, shift: Any, **arguments: Any) -> Any:
        if not (arguments["strain"] or arguments["strain2"]):
            for name in ("strain", "strain2"):  # a strain of 0 does not require --twist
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
        return command(indices=indices, shift=shift, **arguments)

    return with_cell


def _bent_on_indices(source: Source, flags: AtomsFlags) -> Stack | None:
    """Return the stack of a bilayer that bends and has --indices, or None for any other source.

    Bent layers are solved as a stack, which needs the geometry that the indices stand for.
    """
    if source.bending and flags.shift:
        raise InputError("--shift makes one flat unit cell; leave out it or --bending.")
    bending = source.bending
    if bending is None and source.stack is not None:
        bending = source.stack.bending
    is_bilayer = source.stack is None or source.geometry is not None
    if bending is None or flags.indices is None or not is_bilayer:
        return None
    model = source.model
    cell = bilayer_cell(model, source.geometry, None, flags.indices, None, lambda *_: None)
    geometry = MoireGeometry.from_moire_vectors(
        cell.sides[0], cell.sides[1], model.lattice_constant, model.mismatch
    )
    supercell = None if source.geometry is None else source.layout.supercell
    return Stack.from_bilayer(model, geometry, supercell, bending=bending)


def _check_cell(source: Source, flags: AtomsFlags) -> None:
    """Raise InputError unless the flags describe one cell."""
    has_own_cell = bool(flags.indices or flags.shift)
    if source.stack is not None and has_own_cell:
        raise InputError("A stack or a supercell takes neither --indices nor --shift.")
    if source.saved is not None and flags.shift:
        raise InputError("--result holds a solved problem; leave out it or --shift.")
    if not (source.geometry or source.stack or has_own_cell):
        raise InputError(
            "Give --twist, or --indices M N for a cell without strain, or --shift, or --result."
        )


@click.command()
@click.argument("out", type=options.FILE)
@_cell_options
@source_options(needs_twist=False, bends=True)
@click.option(
    "--rigid",
    "--unrelaxed",
    is_flag=True,
    help="Write the flat, unrelaxed cell, with its atoms in the same order.",
)
@click.option(
    "--spacing",
    type=float,
    metavar="Å",
    help="Make the layers flat, with their middle planes this far apart in Å.",
)
@click.option(
    "--sublattice-shift",
    default=0.0,
    metavar="κ",
    help="The strength, from 0 to 1, of the shift between graphene's sublattices under shear. "
    "[default: 0, or a structure's own]",
)
@mean_strain_option
@click.option(
    "--vacuum",
    default=20.0,
    show_default=True,
    metavar="Å",
    help="The height of the empty space in the cell, in Å.",
)
@click.option(
    "--format",
    "format_name",
    metavar="NAME",
    help="ASE's name for the format of OUT. [default: from the file's name]",
)
@click.option(
    "--max-atoms",
    default=float(MAX_ATOMS),
    metavar="N",
    help="The most atoms that the cell may have. [default: 5e6]",
)
@options.stability_option
@options.json_option
@parsed_into(AtomsFlags)
def atoms(source: Source, flags: AtomsFlags) -> None:
    """Write a periodic cell of the atoms of relaxed layers to OUT.

    OUT's last suffix gives the format: .xyz (extended XYZ), POSCAR or .vasp, .data, .lmp or
    data.NAME (LAMMPS data, with the layers as molecules 1 and 2), or any other that ASE writes.
    Add .gz, .bz2 or .xz to compress it. With - for OUT, extended XYZ goes to standard output.

    A --result of any kind is used as it is if its cell is commensurate with the atoms. Otherwise
    the nearest commensurate cell is relaxed again, and a warning says so. The result of a measured
    structure keeps its ripple and its sublattice shift.
    """
    options.check_outputs(flags.out)
    bent_stack = _bent_on_indices(source, flags)
    if bent_stack is not None:
        source = source._replace(stack=bent_stack)
        flags = attrs.evolve(flags, indices=None)
    _check_cell(source, flags)
    format_name = atoms_format(flags.out, flags.format_name)

    built = built_from(source, flags.indices, flags.shift, **flags.shape.keywords())
    stability, verdict = checked_stability(built.result, flags.stability)
    geometry = source.geometry
    record, cell_rows = written(built, flags.out, format_name, geometry)
    if flags.as_json:
        asked = None
        if geometry is not None:
            asked = {"twist_deg": geometry.twist_deg, **attrs.asdict(geometry.strain)}
        printing.print_json(record | {"stability": stability, "asked": asked})
        return
    models = source.stack.interfaces if source.stack else [source.model]
    names = ", ".join(dict.fromkeys(map(model_name, models)))
    model_rows = [("model", names), *printing.stacking_rows(*models)]
    printing.print_table([*model_rows, *cell_rows, *bending_rows(built.result), *verdict])
