"""``moire-relax measure`` on a structure's atoms."""

from __future__ import annotations

from collections.abc import Sequence

from ..atoms.reading import read_structure
from ..atoms.recovery import recovered
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer
from ..models.records import Record
from ..models.registry import stacking_names
from ..plots.canvas import file_figure, save_figure
from ..plots.maps import plot_result
from ..result.tables import write_maps
from . import printing


def measure_structure(
    path: str,
    format_name: str | None,
    model: RelaxationModel | None,
    save: str | None,
    plot: str | None,
    maps: str | None,
    as_json: bool,
    types: Sequence[str] | None = None,
) -> None:
    """Print the geometry, and each interface's ζ and spacings, beside any model's."""
    atoms, format_name, notes = read_structure(path, model, format_name, types)
    found = recovered(atoms, model)
    with printing.reporting() as progress:
        record = found._replace(notes=(*notes, *found.notes)).record(progress=progress)
    if save is not None:
        found.result.save(save)
    if maps is not None:
        write_maps(found.result, maps, 100)
    if plot is not None:
        save_figure(plot_result(found.result, file_figure()), plot)
    if as_json:
        printing.print_json(record)
        return
    interfaces, bilayers = record["interfaces"], found.result.layout.bilayers
    rows = [
        ("model", record["model"] or "none; give --model for energies and a comparison"),
        ("atoms", f"{found.atom_count:,}, read as {format_name}"),
        ("layers", _each(record["layers"])),
        *(_geometry_rows(record) if len(interfaces) == 1 else []),
        ("lattice constants", _each([f"{x:.4f} Å" for x in found.lattice_constants])),
        ("residual", f"{found.residual:.1g} Å RMS of the displacements is not in the field"),
    ]
    if shifts := record["sublattice_shift"]:
        words = ["none" if x is None else f"κ = {x:z.2f}" for x in shifts]
        rows.append(("sublattice shift", _each(words)))
    printing.print_table(rows + [("note", note) for note in record["notes"]])
    for index, (interface, bilayer) in enumerate(zip(interfaces, bilayers, strict=True)):
        printing.echo()
        if len(interfaces) > 1:
            title = ("interface", f"{index}, between layers {index} and {index + 1}")
            printing.print_table([title, *_geometry_rows(interface)])
        printing.print_table(
            _table({"measured": interface} | record["models"], bilayer), numeric=True
        )


def _each(words: list[str]) -> str:
    if len(words) == 2:
        return "{} above, {} below".format(*words)
    return f"{', '.join(words)}, from the bottom up"


def _geometry_rows(record: Record) -> printing.Rows:
    strain = [record[key] for key in ("eps1", "eps2", "phi_deg")]
    return [
        ("twist", f"{record['twist_deg']:z.4f}°"),
        *[("strain", printing.strain_words(*strain))] * any(strain[:2]),
    ]


def _table(columns: dict[str, Record], bilayer: Bilayer) -> list[list[str]]:
    table, names, measured = [["", *columns]], stacking_names(bilayer), columns["measured"]
    if len({atom.site for atom in bilayer.top.atoms}) == 3:
        names = {}  # every atom lies over another, at all three stackings
    for shell in range(3 if measured["zeta"] else 0):
        table.append([f"ζ{shell + 1}", *(f"{x['zeta'][shell]:z.5f}" for x in columns.values())])
    for name in measured["spacings"]:
        heights = (x["spacings"][name] for x in columns.values())
        title = "mean spacing (Å)" if name == "mean" else f"spacing (Å) at {name}"
        title += f", {names[name]}" if name in names else ""
        table.append([title, *("-" if h is None else f"{h:.3f}" for h in heights)])
    return table
