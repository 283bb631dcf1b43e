"""Relax for ``solve`` or ``stack``, write the result's files, and print its summary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import click
import numpy as np

from .. import checks
from ..errors import InputError
from ..models.bilayer import Bilayer
from ..models.records import Record
from ..models.sheet import Sheet
from ..plots.canvas import file_figure, save_figure
from ..plots.maps import plot_result
from ..result.electrostatics import Electrostatics, check_constants
from ..result.layered import LayeredResult
from ..result.tables import checked_side, write_amplitudes, write_maps
from ..stacks.neighbours import turned_over
from ..stacks.stack import Stack
from . import options, printing
from .bending_flags import bending_rows
from .options import FILE, Command
from .polar_flags import constants_in, polar_options
from .printing import Rows
from .source import Source
from .verdict import checked_stability


def report_options(command: Command) -> Command:
    """The arguments of ``relax_and_report``."""
    return options.stacked(
        command,
        click.option("--save", type=FILE, help="Write the result as .npz, for --result or Python."),
        click.option("--amplitudes", type=FILE, help="Write the Fourier amplitudes as CSV."),
        click.option("--plot", type=FILE, help="Draw the maps, as .png, .pdf or .svg."),
        click.option("--maps", type=FILE, help="Write the fields over one cell as CSV."),
        click.option("--map-points", default=100, help="Points a side for --maps (100)."),
        click.option("--smooth", default=0.0, metavar="Å", help="Blur each of --plot and --maps."),
        click.option(
            "--electrostatics", is_flag=True, help="Add polar layers' charges and potentials."
        ),
        polar_options,
        options.stability_option,
        options.json_option,
    )


def relax_and_report(
    source: Source,
    save: str | None,
    amplitudes: str | None,
    plot: str | None,
    maps: str | None,
    map_points: int,
    smooth: float,
    stability: bool | None,
    as_json: bool,
    electrostatics: bool,
    more: Record | None = None,
    **polar: Any,
) -> None:
    """``more`` is for the JSON."""
    constants = constants_in(polar)
    if electrostatics:
        check_constants(source.layout, constants)
    elif constants:
        raise InputError("--surroundings and --constants are for --electrostatics; give that too.")
    options.check_outputs(save, amplitudes, maps, plot=plot, source=source.path)
    checked_side(source.layout, map_points, "--map-points")
    if smooth and checks.positive(smooth, "--smooth") and plot is None and maps is None:
        raise InputError("--smooth blurs only --plot and --maps; give one of them.")
    result = source.result()
    if save is not None:
        result.save(save)
    fields = Electrostatics(result, **constants) if electrostatics else None
    if amplitudes is not None:
        write_amplitudes(result, amplitudes)
    if maps is not None:
        write_maps(result, maps, map_points, smooth=smooth, electrostatics=fields)
    if plot is not None:
        save_figure(plot_result(result, file_figure(), smooth=smooth, electrostatics=fields), plot)
    record = source.record(result) | result.record() | (more or {})
    record |= {"electrostatics": fields.record()} if fields else {}
    record["stability"], verdict = checked_stability(result, stability)
    if as_json:
        printing.print_json(record)
        return
    rows = printing.problem_rows(result.layout, source.stack)
    if source.stack is None:
        _print_bilayer(source, record, rows, verdict)
    else:
        _print_stack(result, source.stack, record, rows, verdict)
    if fields:
        _print_electrostatics(record["electrostatics"])


def _print_electrostatics(record: Record) -> None:
    table = [[f"in a permittivity of {record['surroundings']:g}", *record["charge"]]]
    for key, title, scale in (
        ("charge", "top charge (10¹² e/cm²)", 1e4),
        ("bottom_charge", "bottom charge (10¹² e/cm²)", 1e4),
        ("potential", "top potential (mV)", 1e3),
        ("bottom_potential", "bottom potential (mV)", 1e3),
        ("potential_drop", "above minus below (mV)", 1e3),
    ):
        table.append([title, *(f"{scale * x:z.2f}" for x in record[key].values())])
    printing.echo()
    printing.print_table(table, numeric=True)


def _zeta_words(zeta: Sequence[float]) -> str:
    return ", ".join(f"{x:z.7f}" for x in zeta)


def _error_row(record: Record, field: str) -> tuple[str, str]:
    if (error := record["error_estimate"]) is None:
        return "error estimate", "not known"
    return "error estimate", f"{error:.1e}, relative RMS in {field}"


def _print_bilayer(source: Source, record: Record, rows: Rows, verdict: Rows) -> None:
    coupling = record["coupling"]
    printing.print_table(
        [
            *rows,
            ("solver", record["solver"]),
            *_length_rows(record["moire_lengths"], record["nearest_lengths"]),
            *[("λ", "infinite, at zero twist" if coupling is None else f"{coupling:.5g}")]
            * (record["energy"] is not None),
            ("ζ1, ζ2, ζ3", _zeta_words(record["zeta"])),
            printing.energy_row(record["energy"]),
            *printing.stacking_rows(source.model),
            ("stacking areas", printing.area_words(record["stacking_areas_apart"])),
            _error_row(record, "δU"),
            *verdict,
        ]
    )
    table = [["", *record["point"]]]
    for key, title, scale, digits in (
        ("local_twist_deg", "local twist (°)", 1, 4),
        ("max_shear", "maximum shear (%)", 100, 4),
        ("adhesion", "stacking energy (meV/Å²)", 1e3, 4),
        ("corrugation", "spacing (Å)", 1, 3),
        ("pseudomagnetic_field", "pseudomagnetic field (T)", 1, 2),
    ):
        if key in record:
            table.append([title, *(f"{scale * x:z.{digits}f}" for x in record[key].values())])
    printing.echo()
    printing.print_table(table, numeric=True)
    if source.layout.sheets[1].strain.matrix.any():
        printing.echo("\nThe shear is the relaxation's alone: it leaves out the applied strain.")


def _length_rows(given: Sequence[float], nearest: Sequence[float]) -> Rows:
    """L1, L2 and L1 - L2 of a thin cell are not the distances that a microscope shows."""
    first, second = (", ".join(f"{x:.2f}" for x in sides) + " Å" for sides in (given, nearest))
    if np.allclose(sorted(given), nearest):
        return [("moiré lengths", first)]
    return [
        ("moiré lengths", f"{first}, of L1, L2 and L1 - L2"),
        ("nearest AA sites", f"{second}, as in a microscope"),
    ]


def _strain_words(sheet: Sheet) -> str:
    return printing.strain_words(*attrs.astuple(sheet.strain)) * bool(sheet.strain.matrix.any())


def _mev(energies: Sequence[float] | None, index: int) -> str:
    return "-" if energies is None else f"{1e3 * energies[index]:z.6f}"


def _print_stack(
    result: LayeredResult, stack: Stack, record: Record, rows: Rows, verdict: Rows
) -> None:
    layout = result.layout
    rows += [*printing.stacking_rows(*stack.interfaces), printing.energy_row(record["energy"])]
    if rigid := record["rigid_energy"]:
        rows.append(("rigid energy", f"{rigid:.8e} eV/Å², of the aligned layers"))
    rows += [*bending_rows(result), _error_row(record, "u and h" if stack.bending else "u")]
    printing.print_table([*rows, *verdict])

    layers = [["layer", "twist (°)", "elastic (meV/Å²)", "RMS u (Å)", ""]]
    for index, (sheet, asked) in enumerate(zip(layout.sheets, stack.sheets, strict=True)):
        name = " ".join(layout.layers[index].name.split())
        notes = [name, "rigid" * sheet.rigid, _strain_words(sheet)]
        energy, size = _mev(record["elastic_energies"], index), record["rms_displacements"][index]
        numbers = [f"{sheet.twist_deg:zg}", energy, f"{size:.5f}"]
        layers.append([str(index), *numbers, ", ".join(filter(None, notes))])
        if sheet != asked:
            layers.append(["  asked for", f"{asked.twist_deg:zg}", "", "", _strain_words(asked)])
    printing.echo()
    printing.print_table(layers, numeric=True, notes=True)

    interfaces = [
        ["interface", "moiré cells", "adhesion (meV/Å²)", "mean offset", "ζ1, ζ2, ζ3", ""]
    ]
    for index, areas in enumerate(record["stacking_areas"]):
        notes = [printing.area_words(areas) if areas else "aligned", "held" * layout.held[index]]
        below, model = (Bilayer.from_model(stack.interfaces[i]) for i in (index - 1, index))
        if index and model != below and model == turned_over(below):
            notes.append(f"interface {index - 1} turned over")
        offset = ", ".join(f"{x:z.4f}" for x in (result.offsets[index] + 0.5) % 1 - 0.5)
        energy = _mev(record["adhesion_energies"], index)
        cells, zeta = str(record["moire_cells"][index]), _zeta_words(record["zeta"][index] or ())
        interfaces.append([str(index), cells, energy, offset, zeta, ", ".join(filter(None, notes))])
    printing.echo()
    printing.print_table(interfaces, numeric=True, notes=True)
