"""Measure a structure's atoms for ``moire-relax measure``, and print what was found."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..atoms.reading import read_structure
from ..atoms.recovery import recovered
from ..models.base import RelaxationModel
from ..models.bilayer import LAYERS, Bilayer, is_graphene
from ..models.records import Record
from ..models.registry import stacking_names
from ..plots.canvas import file_figure, save_figure
from ..plots.maps import plot_result
from ..result.tables import write_maps
from . import printing

#: The points per side of --maps, which is also the default of the other commands.
_MAP_POINTS = 100
#: A smaller cosine part of ζ prints as zero, and gets no row.
_LEAST_COSINE = 5e-6
#: A smaller strain comes from the ten decimals that the layers' lattice constants keep.
_LEAST_STRAIN = 1e-9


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
    """Print the geometry, and each interface's amplitudes ζ and spacings, beside any model's."""
    atoms, format_name, notes = read_structure(path, model, format_name, types)
    structure = recovered(atoms, model)
    with printing.reporting() as progress:
        record = structure._replace(notes=(*notes, *structure.notes)).record(progress=progress)
    if save is not None:
        structure.result.save(save)
    if maps is not None:
        write_maps(structure.result, maps, _MAP_POINTS)
    if plot is not None:
        save_figure(plot_result(structure.result, file_figure()), plot)
    if as_json:
        printing.print_json(record)
        return
    printing.print_table(_structure_rows(structure, record, format_name))
    _print_interfaces(record, structure.result.layout.bilayers)


def _structure_rows(structure: Any, record: Record, format_name: str | None) -> printing.Rows:
    """Return the rows that describe the whole structure, as ``recovered`` has found it."""
    rows = [
        ("model", record["model"] or "none; give --model for energies and a comparison"),
        ("atoms", f"{structure.atom_count:,}, read as {format_name}"),
        ("layers", _by_layer(record["layers"])),
    ]
    if len(record["interfaces"]) == 1:
        rows += _geometry_rows(record)
    constants = [f"{constant:.4f} Å" for constant in structure.lattice_constants]
    rows.append(("lattice constants", _by_layer(constants)))
    residual = f"{structure.residual:.1g} Å RMS of the displacements is not in the field"
    rows.append(("residual", residual))
    rows.append(("ripple", f"{record['ripple']:.3f} Å RMS, of the mean surface"))
    shifts = record["sublattice_shift"]
    if shifts:
        kappas = ["none" if shift is None else f"κ = {shift:z.2f}" for shift in shifts]
        rows.append(("sublattice shift", _by_layer(kappas)))
        if None in shifts:
            rows.append(("", "a layer with none has too little shear beside its rounding or heat"))
    rows += _aa_rows(structure.result.layout.bilayers)
    if record["comparison"]:
        words = "its own column and the maps' stacking energy; lengths are scaled to its lattice"
        rows.append(("from the model", words))
        rows.append(("compared with", record["comparison"]["words"]))
    return rows + [("note", note) for note in record["notes"]]


def _aa_rows(bilayers: Sequence[Bilayer]) -> printing.Rows:
    """Return the row that says which stacking was taken for AA. Graphene leaves no choice."""
    if all(is_graphene(bilayer, side) for bilayer in bilayers for side in LAYERS):
        return []
    reason = "the stacking with the heaviest facing atoms over one another"
    if bilayers[0].has_energy:
        reason = "the model's stacking of highest energy"
    elif not all(bilayer.top.atoms and bilayer.bottom.atoms for bilayer in bilayers):
        return []  # Such layers are known by their honeycombs, and a note names their AA.
    names = [stacking_names(bilayer).get("AA") for bilayer in bilayers]
    distinct = "; ".join(dict.fromkeys(filter(None, names)))
    return [("taken for AA", f"{distinct}, {reason}" if distinct else reason)]


def _print_interfaces(record: Record, bilayers: Sequence[Bilayer]) -> None:
    """Print a table for each interface, under its own geometry if there are several."""
    interfaces = record["interfaces"]
    for index, (interface, bilayer) in enumerate(zip(interfaces, bilayers, strict=True)):
        printing.echo()
        if len(interfaces) > 1:
            title = ("interface", f"{index}, between layers {index} and {index + 1}")
            printing.print_table([title, *_geometry_rows(interface)])
        columns = {"measured": interface} | interface["models"]
        printing.print_table(_interface_table(columns, bilayer), numeric=True)


def _by_layer(words: list[str]) -> str:
    """Join a text for each layer. A bilayer's come top first, and a stack's from the bottom up."""
    if len(words) == 2:
        return "{} above, {} below".format(*words)
    return f"{', '.join(words)}, from the bottom up"


def _geometry_rows(record: Record) -> printing.Rows:
    """Return the rows of an interface's twist, and of its strain if it has one."""
    rows = [("twist", f"{record['twist_deg']:z.4f}°")]
    if max(abs(record["eps1"]), abs(record["eps2"])) > _LEAST_STRAIN:
        strain = printing.strain_words(record["eps1"], record["eps2"], record["phi_deg"])
        rows.append(("strain", strain))
    return rows


def _interface_table(columns: dict[str, Record], bilayer: Bilayer) -> list[list[str]]:
    """Return the table of an interface's ζ and spacings, with the models beside the measurement."""
    measured = columns["measured"]
    names = stacking_names(bilayer)
    if len({atom.site for atom in bilayer.top.atoms}) == 3:
        names = {}  # every atom lies over another, at all three stackings
    table = [["", *columns]]
    if measured["zeta"]:
        for shell in range(3):
            cells = [f"{column['zeta'][shell]:z.5f}" for column in columns.values()]
            table.append([f"ζ{shell + 1}", *cells])
        for shell in range(3):
            parts = [column["cosine_zeta"][shell] for column in columns.values()]
            if max(map(abs, parts)) >= _LEAST_COSINE:
                table.append([f"cosine part of ζ{shell + 1}", *(f"{x:z.5f}" for x in parts)])
    for layer in LAYERS:
        cells = [f"{column['layer_rms'][layer]:.4f}" for column in columns.values()]
        table.append([f"RMS u (Å), {layer} layer", *cells])
    for name in measured["spacings"]:
        title = "mean spacing (Å)" if name == "mean" else f"spacing (Å) at {name}"
        if name in names:
            title += f", {names[name]}"
        spacings = [column["spacings"][name] for column in columns.values()]
        table.append([title, *map(_spacing_words, spacings)])
    if measured["zeta"]:
        means = [column["mean_spacing"] for column in columns.values()]
        table.append(["mean spacing (Å)", *map(_spacing_words, means)])
    return table


def _spacing_words(spacing: float | None) -> str:
    """Return a spacing in Å as text, or a dash for a model that has none."""
    return "-" if spacing is None else f"{spacing:.3f}"
