"""``moire-relax measure`` on a structure's atoms."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np

from ..atoms.reading import read_atoms
from ..atoms.recovery import recovered
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..models.records import model_name, problem_record
from ..models.registry import at_zero_shift, stacking_names
from ..plots.canvas import file_figure, save_figure
from ..plots.maps import plot_result
from ..result.tables import write_maps
from ..solvers.iterative import IterativeFourier
from . import printing

_STACKINGS = ("AA", "AB", "BA")


def measure_structure(
    path: str,
    format_name: str | None,
    model: RelaxationModel,
    save: str | None,
    plot: str | None,
    maps: str | None,
    as_json: bool,
) -> None:
    """Print the geometry, and ζ and the spacings beside the model's."""
    bilayer, notes = Bilayer.from_model(model), []
    elements = {atom.symbol for basis in at_zero_shift(bilayer) for atom in basis}
    atoms, format_name = read_atoms(path, format_name)
    # A dump without elements has types, which ASE reads as H, He and so on.
    if format_name.startswith("lammps-dump") and len(elements) == 1 and atoms.numbers.max() < 5:
        atoms.symbols[:] = element = elements.pop()
        notes.append(f"every type is taken for {element}")
    found = recovered(atoms, model)
    result, (twist_deg, strain) = found.result, found.cell.twist_and_strain()
    with printing.showing_progress(IterativeFourier(1e-5)) as solver:
        own = solver.solve(model, result.geometry)
    if save is not None:
        result.save(save)
    if maps is not None:
        write_maps(result, maps, 100)
    if plot is not None:
        save_figure(plot_result(result, file_figure()), plot)
    columns: dict[str, dict[str, Any]] = {
        name: {
            "zeta": x.zeta,
            "spacings": {s: getattr(x.bilayer, f"height_{s.lower()}") for s in _STACKINGS},
        }
        for name, x in (("measured", result), (model_name(model), own))
    }
    notes += found.notes
    if as_json:
        record = {
            "atoms": len(atoms),
            "twist_deg": twist_deg,
            **attrs.asdict(strain),
            "notes": notes,
        }
        record |= {"lattice_constants": found.lattice_constants, "residual": found.residual}
        record |= {**columns.pop("measured"), "models": columns}
        printing.print_json(problem_record(model, result.geometry) | record)
        return
    rows = [
        ("model", model_name(model)),
        ("atoms", f"{len(atoms):,}, read as {format_name}"),
    ]
    rows.append(("twist", f"{twist_deg:.4f}°"))
    if strain.eps1 or strain.eps2:
        rows.append(("strain", printing.strain_words(*attrs.astuple(strain))))
    rows.append(
        ("lattice constants", "{:.4f} Å above, {:.4f} Å below".format(*found.lattice_constants))
    )
    rows.append(
        ("residual", f"{found.residual:.1g} Å RMS of the displacements is not in the field")
    )
    printing.print_table(rows + [("note", note) for note in notes])
    table, names = [["", *columns]], stacking_names(bilayer)
    for shell, values in enumerate(np.transpose([x["zeta"] for x in columns.values()]), start=1):
        table.append([f"ζ{shell}", *(f"{value:z.5f}" for value in values)])
    for name in _STACKINGS:
        heights = (x["spacings"][name] or math.nan for x in columns.values())
        title = f"spacing (Å) at {name}" + (f", {names[name]}" if names else "")
        table.append([title, *(f"{h:.3f}".replace("nan", "-") for h in heights)])
    printing.echo()
    printing.print_table(table, numeric=True)
