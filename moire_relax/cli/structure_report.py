"""``moire-relax measure`` on a structure's atoms."""

from __future__ import annotations

import math

from ..atoms.reading import read_structure
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..models.registry import stacking_names
from ..plots.canvas import file_figure, save_figure
from ..plots.maps import plot_result
from ..result.tables import write_maps
from . import printing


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
    found, format_name = read_structure(path, model, format_name)
    with printing.reporting() as progress:
        record = found.record(progress=progress)
    if save is not None:
        found.result.save(save)
    if maps is not None:
        write_maps(found.result, maps, 100)
    if plot is not None:
        save_figure(plot_result(found.result, file_figure()), plot)
    if as_json:
        printing.print_json(record)
        return
    strain = [record[key] for key in ("eps1", "eps2", "phi_deg")]
    rows = [
        ("model", record["model"]),
        ("atoms", f"{found.atom_count:,}, read as {format_name}"),
        ("twist", f"{record['twist_deg']:.4f}°"),
        *[("strain", printing.strain_words(*strain))] * any(strain[:2]),
        ("lattice constants", "{:.4f} Å above, {:.4f} Å below".format(*found.lattice_constants)),
        ("residual", f"{found.residual:.1g} Å RMS of the displacements is not in the field"),
    ]
    printing.print_table(rows + [("note", note) for note in found.notes])
    columns, names = [record, *record["models"].values()], stacking_names(Bilayer.from_model(model))
    table = [["", "measured", *record["models"]]]
    table += [[f"ζ{i + 1}", *(f"{x['zeta'][i]:z.5f}" for x in columns)] for i in range(3)]
    for name in record["spacings"]:
        heights = (x["spacings"][name] or math.nan for x in columns)
        title = f"spacing (Å) at {name}" + (f", {names[name]}" if names else "")
        table.append([title, *(f"{h:.3f}".replace("nan", "-") for h in heights)])
    printing.echo()
    printing.print_table(table, numeric=True)
