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
from .printing import Rows
from .source import Source

if TYPE_CHECKING:
    from ase import Atoms

#: By whether the result's cell is commensurate, and whether the atoms are relaxed.
_RESULT_WORDS = {
    (True, True): "commensurate, so its field is used as it is",
    (True, False): "commensurate; this is its rigid cell",
    (False, True): "NOT commensurate; this cell was relaxed in its place",
    (False, False): "NOT commensurate; this rigid cell stands in its place",
}


class Built(NamedTuple):
    """The atoms, the result that placed them, and the source's own result; where there are such."""

    atoms: Atoms
    result: LayeredResult | None
    own: LayeredResult | None


def built_from(
    source: Source, indices: Any = None, shift: Any = None, with_own: bool = False, **shape: Any
) -> Built:
    """Solve only the commensurate cell, unless the source's own result is wanted or must choose."""
    own, needs_own = cache(source.result), with_own or source.max_cells > 1
    with printing.reporting() as report:
        if source.saved is not None:
            problem = of_result(source.saved, None, indices, progress=report)
        elif source.stack is not None:
            first = own if needs_own else None
            problem = of_stack(
                source.stack, first, **settings_of(source.solver) | {"progress": report}
            )
        else:
            solver = with_settings(source.solver, progress=report)
            problem = of_bilayer(source.model, source.geometry, solver, indices, shift)
        return Built(*built(problem, **shape), own() if needs_own else source.saved)


def written(
    found: Built, out: str, format_name: str, asked: MoireGeometry | None
) -> tuple[dict[str, Any], Rows]:
    """Write the file, and return its record for JSON and its summary."""
    cell, info = found.atoms, found.atoms.info
    turned_deg = write_atoms(cell, out, format_name)
    record = {"atoms": len(cell), **info, "cell": cell.cell[:], "format": format_name}
    record |= {"turned_deg": turned_deg, "lammps_types": lammps_types(cell)}
    rows = _layer_rows(info) if np.ndim(info["twist_deg"]) else _geometry_rows(info, asked)
    if tried := getattr(found.own, "tried", ()):
        record["tried"] = [trial._asdict() for trial in tried]
    if "supercell" in info:
        lowest = f", the lowest of {len(tried)} tried" * bool(tried)
        rows.append(("supercell", info["supercell"] + lowest))
    if "commensurate_result" in info:
        rows.append(("result", _RESULT_WORDS[info["commensurate_result"], bool(found.result)]))
    rows.append(("atoms", f"{len(cell):,}"))
    sides = cell.cell.cellpar()[[0, 1, 2, 5]]
    rows.append(("cell", "{:.3f} × {:.3f} × {:.3f} Å, at {:.2f}°".format(*sides)))
    if "spacing" in info:
        spacings = ", ".join(dict.fromkeys(f"{x:.3f}" for x in np.ravel(info["spacing"])))
        rows.append(("spacing", f"{spacings} Å, between flat layers"))
    if "sublattice_shift" in info:
        rows.append(("sublattices", f"shifted, with κ = {info['sublattice_shift']:.4g}"))
    if turned_deg:
        rows.append(("turned by", f"{turned_deg:.4f}° about z, to lay the first vector along x"))
    if format_name == "lammps-data":
        rows.append(("types", f"{' '.join(record['lammps_types'])}; each layer is a molecule"))
    rows += [("solver", info["solver"])] if "solver" in info else []
    if "error_estimate" in info:
        rows.append(("error estimate", f"{info['error_estimate']:.1e}"))
    return record, [*rows, ("wrote", f"{out}, as {format_name}")]


def _geometry_rows(info: dict[str, Any], asked: MoireGeometry | None) -> Rows:
    """The cell's twist and strain, each above what was asked for."""
    rows = [("twist", f"{info['twist_deg']:.4f}°")]
    if asked is not None:
        rows.append(("  asked for", f"{asked.twist_deg:g}°"))
    if "shift" in info:
        rows = [("shift", "{:.6g} a1 + {:.6g} a2".format(*info["shift"]))]
    rows += [("indices", str(info["indices"]))] if "indices" in info else []
    if info["eps1"] or info["eps2"] or not info.keys() & {"shift", "indices"}:
        rows.append(("strain", printing.strain_words(info["eps1"], info["eps2"], info["phi_deg"])))
        if asked is not None:
            rows.append(("  asked for", printing.strain_words(*attrs.astuple(asked.strain))))
    return rows


def _layer_rows(info: dict[str, Any]) -> Rows:
    layers = zip(*(info[key] for key in ("twist_deg", "eps1", "eps2", "phi_deg")), strict=True)
    return [
        (f"layer {index}", f"{twist:z.4f}°, {printing.strain_words(*strain)}")
        for index, (twist, *strain) in enumerate(layers)
    ]
