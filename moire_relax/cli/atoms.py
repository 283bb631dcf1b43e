"""``moire-relax atoms``."""

from __future__ import annotations

from typing import Any

import attrs
import click

from ..atoms.assembly import MAX_ATOMS
from ..atoms.build import built, of_bilayer
from ..atoms.formats import atoms_format
from ..errors import InputError
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..models.records import model_name
from ..solvers.base import Solver
from . import options, printing
from .atoms_report import rows_of, written
from .source import Source
from .values import Pair
from .verdict import checked_stability


@click.command()
@click.argument("out", type=options.FILE)
@options.model_option
@options.geometry_options(needs_twist=False)
@click.option("--indices", type=(int, int), metavar="M N", help="The unstrained cell (m, n).")
@click.option("--shift", metavar="F1,F2|AB", help="One untwisted cell, shifted along a1 and a2.")
@options.supercell_option
@options.solver_options
@click.option("--rigid", "--unrelaxed", is_flag=True, help="The flat cell, in the same atom order.")
@click.option("--spacing", type=float, metavar="Å", help="Flat layers, this far apart.")
@click.option("--vacuum", default=20.0, show_default=True, metavar="Å", help="The empty height.")
@click.option("--format", "format_name", metavar="NAME", help="ASE's name for OUT's format.")
@click.option("--max-atoms", default=float(MAX_ATOMS), metavar="N", help="The size limit (5e6).")
@options.stability_option
@options.json_option
def atoms(
    out: str,
    model: RelaxationModel,
    twist: float | None,
    solver: Solver,
    supercell: str | None,
    format_name: str | None,
    stability: bool | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Write a periodic cell of a relaxed bilayer's atoms to OUT.

    OUT's last suffix gives the format: .xyz (extended XYZ), POSCAR or .vasp, .data, .lmp or
    data.NAME (LAMMPS data, with the layers as molecules 1 and 2), or any other that ASE writes.
    Add .gz, .bz2 or .xz to compress it. With - for OUT, extended XYZ goes to standard output.
    """
    options.check_outputs(out)
    strain = options.heterostrain(model, *map(flags.pop, ("strain", "strain2", "poisson", "phi")))
    if flags["indices"] is not None and (strain.eps1 or strain.eps2):
        raise InputError(
            "--indices makes a cell without strain. Leave out the strain, or give --twist in "
            "place of --indices."
        )
    if (shift := flags["shift"]) is not None:
        if strain.eps1 or strain.eps2:
            raise InputError("--shift makes a cell without strain; leave out it or the strain.")
        flags["shift"] = shift if shift.isalpha() else Pair().parse(shift, "--shift")
    elif twist is None and flags["indices"] is None:
        raise InputError("Give --twist, or --indices M N for a cell without strain, or --shift.")
    geometry = None if twist is None else model.geometry(twist, strain)
    format_name = atoms_format(out, format_name)
    if supercell is None:
        with printing.showing_progress(solver) as reporting:
            problem = of_bilayer(model, geometry, reporting, *map(flags.pop, ("indices", "shift")))
            cell, result = built(problem, **flags)
    else:
        cell = _supercell(model, geometry, supercell, Source(model, solver).settings, flags)
        result = None
    found, verdict = checked_stability(result, stability)
    record = written(cell, out, format_name) | {"stability": found}
    if as_json:
        asked = geometry and {"twist_deg": geometry.twist_deg, **attrs.asdict(geometry.strain)}
        printing.print_json(record | {"asked": asked})
    else:
        first = [("model", model_name(model)), *printing.stacking_rows(model)]
        printing.print_table(first + rows_of(cell, record, out, geometry) + verdict)


def _supercell(
    model: RelaxationModel, geometry: MoireGeometry | None, supercell: str, limits: Any, flags: Any
) -> Any:
    from ..atoms.stack import stack_atoms
    from ..stacks.stack import Stack
    from ..stacks.supercell import valid_supercell

    if geometry is None or flags.pop("indices") or flags.pop("shift"):
        raise InputError("--supercell takes --twist, and neither --indices nor --shift.")
    stack = Stack.from_bilayer(model, geometry, valid_supercell(supercell, "--supercell"))
    with printing.reporting() as report:
        return stack_atoms(stack, **flags, **limits, progress=report)
