"""Write a cell of atoms, and say what it is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from ..atoms.assembly import lammps_types
from ..atoms.writing import write_atoms
from ..geometry import MoireGeometry
from . import printing

if TYPE_CHECKING:
    from ase import Atoms


def written(cell: Atoms, out: str, format_name: str) -> dict[str, Any]:
    """Write the file, and return its record for JSON."""
    turned_deg = write_atoms(cell, out, format_name)
    record = {"atoms": len(cell), **cell.info, "cell": cell.cell[:], "format": format_name}
    return record | {"turned_deg": turned_deg, "lammps_types": lammps_types(cell)}


def rows_of(
    cell: Atoms, record: dict[str, Any], out: str, asked: MoireGeometry | None
) -> list[tuple[str, str]]:
    """The summary of a bilayer's cell or a stack's."""
    info = cell.info
    rows = _layer_rows(info) if np.ndim(info["twist_deg"]) else _geometry_rows(info, asked)
    rows.append(("atoms", f"{len(cell):,}"))
    sides = cell.cell.cellpar()[[0, 1, 2, 5]]
    rows.append(("cell", "{:.3f} × {:.3f} × {:.3f} Å, at {:.2f}°".format(*sides)))
    if "spacing" in info:
        spacings = ", ".join(dict.fromkeys(f"{x:.3f}" for x in np.ravel(info["spacing"])))
        rows.append(("spacing", f"{spacings} Å, between flat layers"))
    if turned_deg := record["turned_deg"]:
        rows.append(("turned by", f"{turned_deg:.4f}° about z, to lay the first vector along x"))
    if record["format"] == "lammps-data":
        rows.append(("types", f"{' '.join(record['lammps_types'])}; each layer is a molecule"))
    rows += [("solver", info["solver"])] if "solver" in info else []
    if "error_estimate" in info:
        rows.append(("error estimate", f"{info['error_estimate']:.1e}"))
    return [*rows, ("wrote", f"{out}, as {record['format']}")]


def _geometry_rows(info: dict[str, Any], asked: MoireGeometry | None) -> list[tuple[str, str]]:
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


def _layer_rows(info: dict[str, Any]) -> list[tuple[str, str]]:
    layers = zip(*(info[key] for key in ("twist_deg", "eps1", "eps2", "phi_deg")), strict=True)
    return [
        (f"layer {index}", f"{twist:z.4f}°, {printing.strain_words(*strain)}")
        for index, (twist, *strain) in enumerate(layers)
    ]
