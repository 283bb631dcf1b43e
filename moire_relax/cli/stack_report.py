"""Relax a stack for ``stack`` or ``solve --supercell``, write its files, and print its energies."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from ..models.bilayer import Bilayer
from ..models.registry import stacking_names
from ..plots.canvas import file_figure, save_figure
from ..plots.stack import plot_stack
from ..stacks.neighbours import turned_over
from ..stacks.records import stack_record
from ..stacks.relax import relax_stack
from ..stacks.result import StackResult
from ..stacks.stack import Sheet, Stack
from ..stacks.supercell import supercell_text
from ..stacks.tables import checked_side, write_stack_maps
from . import printing

_FROM_RESULT = (
    *("energy", "rigid_energy", "elastic_energies", "adhesion_energies", "rms_displacements"),
    *("offsets", "lattice_vectors", "misfit", "error_estimate"),
)


def relax_and_report(
    stack: Stack,
    limits: dict[str, Any],
    save: str | None,
    plot: str | None,
    maps: str | None,
    map_points: int,
    smooth: float,
    as_json: bool,
    problem: dict[str, Any] | None = None,
) -> None:
    """``limits`` are settings of relax_stack, and ``problem`` is more for the JSON."""
    if maps is not None:
        checked_side(stack, map_points, "--map-points")
    with printing.reporting() as report:
        result = relax_stack(stack, **limits, progress=report)
    if save is not None:
        result.save(save)
    if maps is not None:
        write_stack_maps(result, maps, map_points, smooth=smooth)
    if plot is not None:
        save_figure(plot_stack(result, file_figure(), smooth=smooth), plot)
    record = _record(result)
    if as_json:
        printing.print_json((problem or {}) | record)
    else:
        _print_summary(result, record)


def _record(result: StackResult) -> dict[str, Any]:
    layout = result.stack.layout
    areas = [
        result.interface(index).stacking_areas(apart=True) if counts.any() else None
        for index, counts in enumerate(layout.counts)
    ]
    return {
        "stack": stack_record(result.stack),
        "sheets": [
            {"twist_deg": sheet.twist_deg, "strain": attrs.asdict(sheet.strain)}
            for sheet in result.sheets
        ],
        **{key: getattr(result, key) for key in _FROM_RESULT},
        "area": layout.area,
        "moire_cells": layout.moire_cells,
        "stacking_areas": areas,
        "stacking_areas_apart": areas,
        "stacking_names": [stacking_names(Bilayer.from_model(x)) for x in result.stack.interfaces],
    }


def _strain_words(sheet: Sheet) -> str:
    return printing.strain_words(*attrs.astuple(sheet.strain)) * bool(sheet.strain.matrix.any())


def _print_summary(result: StackResult, record: dict[str, Any]) -> None:
    stack, layout = result.stack, result.stack.layout
    names = dict.fromkeys(map(printing.model_name, stack.interfaces))
    cell = " × ".join(f"{side:.2f}" for side in np.hypot(*result.lattice_vectors.T)) + " Å"
    if stack.supercell is not None:
        cell += f", supercell {supercell_text(stack.supercell)}"
    rows = [("model", ", ".join(names)), ("order", stack.order), ("cell", cell)]
    rows += printing.stacking_rows(*stack.interfaces)
    if result.misfit:
        rows.append(("misfit", f"{result.misfit:.2e}, the most that a twist or strain was changed"))
    rows.append(("energy", f"{result.energy:.8e} eV/Å², relaxed minus rigid"))
    if result.rigid_energy:
        rows.append(("rigid energy", f"{result.rigid_energy:.8e} eV/Å², of the aligned layers"))
    rows.append(("error estimate", f"{result.error_estimate:.1e}, relative RMS in u"))
    printing.print_table(rows)

    layers = [["layer", "twist (°)", "elastic (meV/Å²)", "RMS u (Å)", ""]]
    for index, (sheet, asked) in enumerate(zip(result.sheets, stack.sheets, strict=True)):
        notes = [" ".join(layout.layers[index].name.split()), "rigid" * sheet.rigid]
        notes.append(_strain_words(sheet))
        energy, size = record["elastic_energies"][index], record["rms_displacements"][index]
        numbers = [f"{sheet.twist_deg:zg}", f"{1e3 * energy:z.6f}", f"{size:.5f}"]
        layers.append([str(index), *numbers, ", ".join(filter(None, notes))])
        if sheet != asked:
            layers.append(["  asked for", f"{asked.twist_deg:zg}", "", "", _strain_words(asked)])
    printing.echo()
    printing.print_table(layers, numeric=True, notes=True)

    interfaces = [["interface", "moiré cells", "adhesion (meV/Å²)", "mean offset", ""]]
    for index, areas in enumerate(record["stacking_areas"]):
        notes = [printing.area_words(areas) if areas else "aligned"]
        notes += ["held"] * layout.held[index]
        below, model = stack.interfaces[index - 1], stack.interfaces[index]
        if index and model != below and model == turned_over(below):
            notes.append(f"interface {index - 1} turned over")
        offset = ", ".join(f"{x:z.4f}" for x in (record["offsets"][index] + 0.5) % 1 - 0.5)
        energy = f"{1e3 * record['adhesion_energies'][index]:z.6f}"
        cells = str(record["moire_cells"][index])
        interfaces.append([str(index), cells, energy, offset, ", ".join(notes)])
    printing.echo()
    printing.print_table(interfaces, numeric=True, notes=True)
