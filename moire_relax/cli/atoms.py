"""``moire-relax atoms``."""

from __future__ import annotations

from typing import Any

import attrs
import click

from ..atoms.build import MAX_ATOMS, relaxed_atoms
from ..atoms.formats import atoms_format
from ..atoms.writing import write_atoms
from ..errors import InputError
from ..geometry import MoireGeometry
from ..models.base import RelaxationModel
from ..solvers.base import Solver
from . import options, printing


@click.command()
@click.argument("out", type=options.FILE)
@options.model_option
@options.geometry_options(needs_twist=False)
@click.option("--indices", type=(int, int), metavar="M N", help="The unstrained cell (m, n).")
@options.solver_options
@click.option("--rigid", is_flag=True, help="The flat, unrelaxed cell, with the same atom order.")
@click.option("--spacing", type=float, metavar="Å", help="Flat layers, this far apart.")
@click.option("--vacuum", default=20.0, show_default=True, metavar="Å", help="The empty height.")
@click.option("--format", "format_name", metavar="NAME", help="ASE's name for OUT's format.")
@click.option("--max-atoms", default=float(MAX_ATOMS), metavar="N", help="The size limit (5e6).")
@options.json_option
def atoms(
    out: str,
    model: RelaxationModel,
    twist: float | None,
    solver: Solver,
    format_name: str | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Write a periodic cell of relaxed bilayer graphene to OUT.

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
    if twist is None and flags["indices"] is None:
        raise InputError("Give --twist, or --indices M N for a cell without strain.")
    geometry = None if twist is None else model.geometry(twist, strain)
    format_name = atoms_format(out, format_name)
    with printing.showing_progress(solver) as reporting:
        cell = relaxed_atoms(model, geometry, reporting, **flags)
    turned_deg = write_atoms(cell, out, format_name)
    info = cell.info
    if as_json:
        asked = geometry and {"twist_deg": geometry.twist_deg, **attrs.asdict(geometry.strain)}
        written = {"cell": cell.cell[:], "format": format_name, "turned_deg": turned_deg}
        printing.print_json({"atoms": len(cell), **info, "asked": asked, **written})
        return
    rows = [("model", printing.model_name(model)), *_geometry_rows(info, geometry)]
    rows.append(("atoms", f"{len(cell):,}"))
    rows.append(
        (
            "cell",
            "{:.3f} × {:.3f} × {:.3f} Å, at {:.2f}°".format(*cell.cell.cellpar()[[0, 1, 2, 5]]),
        )
    )
    if turned_deg:
        rows.append(("turned by", f"{turned_deg:.4f}° about z, to lay the first vector along x"))
    if "solver" in info:
        rows += [("solver", info["solver"]), ("error estimate", f"{info['error_estimate']:.1e}")]
    printing.print_table([*rows, ("wrote", f"{out}, as {format_name}")])


def _geometry_rows(info: dict[str, Any], asked: MoireGeometry | None) -> list[tuple[str, str]]:
    """The cell's twist and strain, each above what was asked for."""
    rows = [("twist", f"{info['twist_deg']:.4f}°")]
    if asked is not None:
        rows.append(("  asked for", f"{asked.twist_deg:g}°"))
    if "indices" in info:
        return [*rows, ("indices", str(info["indices"]))]
    rows.append(("strain", printing.strain_words(info["eps1"], info["eps2"], info["phi_deg"])))
    if asked is not None:
        rows.append(("  asked for", printing.strain_words(*attrs.astuple(asked.strain))))
    return rows
