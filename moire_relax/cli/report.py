"""Relax for ``solve`` or ``stack``, write the result's files, and print its summary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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
from ..result.observable_table import OBSERVABLES, POLAR_OBSERVABLES, Observable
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
    """Return the command with the flags that ``relax_and_report`` takes as arguments."""
    return options.stacked(
        command,
        click.option("--save", type=FILE, help="Write the result as .npz, for --result or Python."),
        click.option("--amplitudes", type=FILE, help="Write the Fourier amplitudes as CSV."),
        click.option("--plot", type=FILE, help="Draw the maps, as .png, .pdf or .svg."),
        click.option("--maps", type=FILE, help="Write the fields over one cell as CSV."),
        click.option(
            "--map-points",
            default=100,
            help="The points along each side of the grid of --maps. [default: 100]",
        ),
        click.option(
            "--smooth",
            default=0.0,
            metavar="Å",
            help="Blur each map of --plot and --maps by a Gaussian with this standard deviation in "
            "Å. [default: 0]",
        ),
        click.option(
            "--electrostatics",
            is_flag=True,
            help="Also give the charges and potentials of polar layers.",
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
    """Check the flags, relax, write each file that was asked for, and print the summary.

    ``more`` holds further entries for the JSON, and ``polar`` the flags of ``polar_options``. The
    other arguments after ``source`` are the flags of ``report_options``.
    """
    constants = constants_in(polar)
    if electrostatics:
        check_constants(source.layout, constants)
    elif constants:
        raise InputError("--surroundings and --constants are for --electrostatics; give that too.")
    options.check_outputs(save, amplitudes, maps, plot=plot)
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
        figure = plot_result(result, file_figure(), smooth=smooth, electrostatics=fields)
        save_figure(figure, plot)

    record = source.record(result) | result.record() | (more or {})
    if fields:
        record["electrostatics"] = fields.record()
    stability_record, verdict = checked_stability(result, stability)
    record["stability"] = stability_record
    if as_json:
        printing.print_json(record)
        return
    rows = printing.problem_rows(result.layout, source.stack)
    if result.from_atoms and result.layout.bilayers[0].has_energy:
        rows.append(("from the model", "the energies, and the distance from its minimum"))
    if source.stack is None:
        _print_bilayer(source, record, rows, verdict)
    else:
        _print_stack(result, source.stack, record, rows, verdict)
    if fields:
        _print_electrostatics(record["electrostatics"])


def _print_observables(heading: list[str], table: Mapping[str, Observable], record: Record) -> None:
    """Print a row for each reported observable in the record, with a column for each stacking."""
    reported = [(row.report, row) for row in table.values() if row.report and row.name in record]
    lines = [heading]
    for report, row in sorted(reported, key=lambda pair: pair[0].position):
        numbers = [f"{row.scale * x:z.{report.decimals}f}" for x in record[row.name].values()]
        lines.append([report.title, *numbers])
    printing.echo()
    printing.print_table(lines, numeric=True)


def _print_electrostatics(record: Record) -> None:
    """Print the charges and the potentials at the named stackings."""
    heading = [f"in a permittivity of {record['surroundings']:g}", *record["charge"]]
    _print_observables(heading, POLAR_OBSERVABLES, record)


def _zeta_words(zeta: Sequence[float]) -> str:
    """Return the amplitudes ζ as a list in words."""
    return ", ".join(f"{x:z.7f}" for x in zeta)


def _error_row(record: Record, field: str) -> tuple[str, str]:
    """Return the row of the error estimate, which is relative to the named field."""
    error = record["error_estimate"]
    if error is None:
        return "error estimate", "not known"
    return "error estimate", f"{error:.1e}, relative RMS in {field}"


def _print_bilayer(source: Source, record: Record, problem_rows: Rows, verdict: Rows) -> None:
    """Print a bilayer's main numbers, and then its observables at the named stackings."""
    rows = [*problem_rows, ("solver", record["solver"])]
    rows += _length_rows(record["moire_lengths"], record["nearest_lengths"])
    if record["energy"] is not None:
        coupling = record["coupling"]
        rows.append(("λ", "infinite, at zero twist" if coupling is None else f"{coupling:.5g}"))
    rows.append(("ζ1, ζ2, ζ3", _zeta_words(record["zeta"])))
    if "cosine_zeta" in record:
        rows.append(("their cosine parts", _zeta_words(record["cosine_zeta"])))
    rows += [
        printing.energy_row(record["energy"]),
        *printing.stacking_rows(source.model),
        ("stacking areas", printing.area_words(record["stacking_areas_apart"])),
        _error_row(record, "δU"),
        *verdict,
    ]
    printing.print_table(rows)
    _print_observables(["", *record["point"]], OBSERVABLES, record)
    if source.layout.sheets[1].strain.matrix.any():
        printing.echo("\nThe shear is the relaxation's alone: it leaves out the applied strain.")


def _length_words(lengths: Sequence[float]) -> str:
    """Return lengths in Å as a list in words."""
    return ", ".join(f"{length:.2f}" for length in lengths) + " Å"


def _length_rows(sides: Sequence[float], nearest: Sequence[float]) -> Rows:
    """Return the row of the moiré lengths, and for a thin cell what a microscope shows instead."""
    if np.allclose(sorted(sides), nearest):
        return [("moiré lengths", _length_words(sides))]
    return [
        ("moiré lengths", f"{_length_words(sides)}, of L1, L2 and L1 - L2"),
        ("nearest AA sites", f"{_length_words(nearest)}, as in a microscope"),
    ]


def _strain_words(sheet: Sheet) -> str:
    """Return a layer's strain in words, or "" if it has none."""
    if not sheet.strain.matrix.any():
        return ""
    return printing.strain_words(*attrs.astuple(sheet.strain))


def _mev_words(energies: Sequence[float] | None, index: int) -> str:
    """Return one entry of an array of energies in meV/Å², or a dash if the result has no energy."""
    return "-" if energies is None else f"{1e3 * energies[index]:z.6f}"


def _print_stack(
    result: LayeredResult, stack: Stack, record: Record, problem_rows: Rows, verdict: Rows
) -> None:
    """Print a stack's main numbers, a table of its layers, and a table of its interfaces."""
    rows = [*problem_rows, *printing.stacking_rows(*stack.interfaces)]
    rows.append(printing.energy_row(record["energy"]))
    if record["rigid_energy"]:
        rows.append(("rigid energy", f"{record['rigid_energy']:.8e} eV/Å², of the aligned layers"))
    rows += bending_rows(result)
    rows.append(_error_row(record, "u and h" if stack.bending else "u"))
    printing.print_table([*rows, *verdict])
    for table in (_layer_table(result, stack, record), _interface_table(result, stack, record)):
        printing.echo()
        printing.print_table(table, numeric=True, notes=True)


def _layer_table(result: LayeredResult, stack: Stack, record: Record) -> list[list[str]]:
    """Return a row for each layer, and another where the common cell has changed the layer."""
    layout = result.layout
    table = [["layer", "twist (°)", "elastic (meV/Å²)", "RMS u (Å)", ""]]
    for index, (sheet, asked) in enumerate(zip(layout.sheets, stack.sheets, strict=True)):
        name = " ".join(layout.layers[index].name.split())
        notes = [name, "rigid" if sheet.rigid else "", _strain_words(sheet)]
        twist = f"{sheet.twist_deg:zg}"
        energy = _mev_words(record["elastic_energies"], index)
        displacement = f"{record['rms_displacements'][index]:.5f}"
        table.append([str(index), twist, energy, displacement, ", ".join(filter(None, notes))])
        if sheet != asked:
            table.append(["  asked for", f"{asked.twist_deg:zg}", "", "", _strain_words(asked)])
    return table


def _interface_table(result: LayeredResult, stack: Stack, record: Record) -> list[list[str]]:
    """Return a row for each interface."""
    table = [["interface", "moiré cells", "adhesion (meV/Å²)", "mean offset", "ζ1, ζ2, ζ3", ""]]
    for index, areas in enumerate(record["stacking_areas"]):
        notes = [printing.area_words(areas) if areas else "aligned"]
        if result.layout.held[index]:
            notes.append("held")
        if index and _is_turned_over(stack, index):
            notes.append(f"interface {index - 1} turned over")
        cells = str(record["moire_cells"][index])
        energy = _mev_words(record["adhesion_energies"], index)
        folded_offset = (result.offsets[index] + 0.5) % 1 - 0.5
        offset = ", ".join(f"{x:z.4f}" for x in folded_offset)
        zeta = _zeta_words(record["zeta"][index] or ())
        table.append([str(index), cells, energy, offset, zeta, ", ".join(filter(None, notes))])
        if "cosine_zeta" in record and record["cosine_zeta"][index]:
            cosine = _zeta_words(record["cosine_zeta"][index])
            table.append(["  cosine parts", "", "", "", cosine, ""])
    return table


def _is_turned_over(stack: Stack, index: int) -> bool:
    """Return whether an interface differs from the one below it just by being upside down."""
    below = Bilayer.from_model(stack.interfaces[index - 1])
    model = Bilayer.from_model(stack.interfaces[index])
    return model != below and model == turned_over(below)
