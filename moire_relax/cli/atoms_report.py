"""Build and write the atoms for ``atoms`` or ``stack --atoms``, and say what they are."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from ..atoms.assembly import lammps_types
from ..atoms.build import built
from ..atoms.problems import of_bilayer, of_result, of_stack
from ..atoms.writing import write_atoms
from ..geometry import MoireGeometry
from ..result.layered import LayeredResult
from ..solvers.nesting import with_settings
from ..stacks.relax import settings_of
from . import printing
from .mean_strain import mean_strain_rows
from .printing import Rows
from .source import Source

if TYPE_CHECKING:
    from ase import Atoms

#: The keys are whether the result's cell is commensurate, and whether the atoms are relaxed.
_RESULT_WORDS = {
    (True, True): "commensurate, so its field is used as it is",
    (True, False): "commensurate; this is its rigid cell",
    (False, True): "NOT commensurate; this cell was relaxed in its place",
    (False, False): "NOT commensurate; this rigid cell stands in its place",
}


class Built(NamedTuple):
    """A periodic cell of atoms, with the results that it comes from."""

    atoms: Atoms
    #: The result that placed the atoms, or None for a rigid cell.
    result: LayeredResult | None
    #: The result of the problem as it was asked, if that was solved or loaded.
    own: LayeredResult | None


def built_from(
    source: Source,
    indices: Any = None,
    shift: Any = None,
    with_own: bool = False,
    mean_strain: bool = False,
    **shape: Any,
) -> Built:
    """Return the atoms of a source. ``shape`` holds keywords of ``relaxed_atoms``.

    Only the commensurate cell is solved, unless the source's own result is wanted (``with_own``),
    or must choose the supercell.
    """
    own_result = cache(source.result)
    needs_own = with_own or source.max_cells > 1
    with printing.reporting() as report:
        if source.saved is not None:
            problem = of_result(source.saved, None, indices, mean_strain, progress=report)
        elif source.stack is not None:
            settings = settings_of(source.solver) | {"progress": report}
            first = own_result if needs_own else None
            problem = of_stack(source.stack, first, mean_strain, **settings)
        else:
            solver = with_settings(source.solver, progress=report)
            problem = of_bilayer(source.model, source.geometry, solver, indices, shift, mean_strain)
        atoms, result = built(problem, **shape)
        return Built(atoms, result, own_result() if needs_own else source.saved)


def written(
    cell: Built, out: str, format_name: str, asked: MoireGeometry | None
) -> tuple[dict[str, Any], Rows]:
    """Write the file, and return its record for JSON and its summary."""
    atoms = cell.atoms
    info = atoms.info
    turned_deg = write_atoms(atoms, out, format_name)
    record = {"atoms": len(atoms), **info, "cell": atoms.cell[:], "format": format_name}
    record |= {"turned_deg": turned_deg, "lammps_types": lammps_types(atoms)}
    tried = () if cell.own is None else cell.own.tried
    if tried:
        record["tried"] = [trial._asdict() for trial in tried]

    is_stack = np.ndim(info["twist_deg"]) > 0
    rows = _layer_rows(info) if is_stack else _geometry_rows(info, asked)
    rows += mean_strain_rows(info)
    if "supercell" in info:
        lowest = f", the lowest of {len(tried)} tried" if tried else ""
        rows.append(("supercell", info["supercell"] + lowest))
    if "commensurate_result" in info:
        rows.append(("result", _RESULT_WORDS[info["commensurate_result"], bool(cell.result)]))
    rows.append(("atoms", f"{len(atoms):,}"))
    first, second, height, _, _, angle = atoms.cell.cellpar()
    rows.append(("cell", f"{first:.3f} × {second:.3f} × {height:.3f} Å, at {angle:.2f}°"))
    if "spacing" in info:
        spacings = ", ".join(dict.fromkeys(f"{x:.3f}" for x in np.ravel(info["spacing"])))
        rows.append(("spacing", f"{spacings} Å, between flat layers"))
    if "sublattice_shift" in info:
        rows.append(("sublattices", f"shifted, with κ = {info['sublattice_shift']:.4g}"))
    if turned_deg:
        rows.append(("turned by", f"{turned_deg:.4f}° about z, to lay the first vector along x"))
    if format_name == "lammps-data":
        rows.append(("types", f"{' '.join(record['lammps_types'])}; each layer is a molecule"))
    if "solver" in info:
        rows.append(("solver", info["solver"]))
    if "error_estimate" in info:
        rows.append(("error estimate", f"{info['error_estimate']:.1e}"))
    return record, [*rows, ("wrote", f"{out}, as {format_name}")]


def _geometry_rows(info: dict[str, Any], asked: MoireGeometry | None) -> Rows:
    """Return the rows of a bilayer's twist and strain, each above what was asked for."""
    rows = [("twist", f"{info['twist_deg']:.4f}°")]
    if asked is not None:
        rows.append(("  asked for", f"{asked.twist_deg:g}°"))
    if "shift" in info:
        rows = [("shift", "{:.6g} a1 + {:.6g} a2".format(*info["shift"]))]
    if "indices" in info:
        rows.append(("indices", str(info["indices"])))
    is_unstrained_kind = "shift" in info or "indices" in info
    if info["eps1"] or info["eps2"] or not is_unstrained_kind:
        rows.append(("strain", printing.strain_words(info["eps1"], info["eps2"], info["phi_deg"])))
        if asked is not None:
            rows.append(("  asked for", printing.strain_words(*attrs.astuple(asked.strain))))
    return rows


def _layer_rows(info: dict[str, Any]) -> Rows:
    """Return a row for the twist and the strain of each layer of a stack."""
    layers = zip(*(info[key] for key in ("twist_deg", "eps1", "eps2", "phi_deg")), strict=True)
    return [
        (f"layer {index}", f"{twist:z.4f}°, {printing.strain_words(*strain)}")
        for index, (twist, *strain) in enumerate(layers)
    ]
