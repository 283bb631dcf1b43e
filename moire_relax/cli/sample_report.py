"""Relax for ``moire-relax sample``, write the result's files, and print its summary."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import click
import numpy as np

from ..errors import InputError, MoireError, warn_accuracy
from ..geometry import lattice
from ..io.writing import is_stream, unfinished_name
from ..measuring.measurement import Measurement
from ..models.records import model_name
from ..numerics.arrays import Floats
from ..plots.canvas import file_figure, save_figure
from ..plots.sample import draw_curve, draw_over, draw_pins, draw_sample
from ..samples.doubts import is_off_centre
from ..samples.relax import relax_sample
from ..samples.result import SampleResult
from ..samples.sample import Sample, with_input_warnings
from ..samples.tables import curve_row, write_curve, write_maps
from . import printing
from .measure_input import beside_any_old

if TYPE_CHECKING:
    from .sample import SampleOutputs
    from .sample_atoms import AtomsFile


def relaxed(sample: Sample, settings: dict[str, Any]) -> SampleResult:
    """Relax a sample with its progress shown. The result keeps the command's warnings so far."""
    sample = with_input_warnings(sample, click.get_current_context().obj)
    with printing.reporting() as progress:
        return relax_sample(sample, **settings, progress=progress)


def relaxed_region(
    region: Sample, measurement: Measurement, settings: dict[str, Any], plot: str | None
) -> SampleResult:
    """Relax a pinned region. If the solve stops, draw the data and the pins to any ``plot``."""
    try:
        return relaxed(region, settings)
    except (MoireError, MemoryError, KeyboardInterrupt):
        if plot is not None:
            path = beside_any_old(plot)
            save_figure(draw_pins(measurement, region, file_figure()), path)
            printing.echo(f"The solve stopped. The data and the pins are in {path}.", err=True)
        raise


def report(
    result: SampleResult,
    measurement: Measurement | None,
    outputs: SampleOutputs,
    atoms_file: AtomsFile | None = None,
) -> None:
    """Write the files of one solve, and print its record or its summary."""
    _write_files(result, measurement, outputs)
    record = result.record()
    atoms_rows: printing.Rows = []
    if atoms_file is not None:
        record["atoms"], atoms_rows = atoms_file.write(result)
    if not outputs.as_json:
        _print_summary(result, measurement, record)
        if atoms_rows:
            printing.echo("\nThe atoms' cell:")
            printing.print_table(atoms_rows)
        return
    frame = None
    if measurement is not None:
        frame = {
            "origin": measurement.origin,
            "angle_deg": measurement.angle_deg,
            "notes": measurement.notes,
        }
    printing.print_json(record | {"measurement": frame})


def _write_files(
    result: SampleResult, measurement: Measurement | None, outputs: SampleOutputs
) -> None:
    """Write the files that were asked of one solve."""
    if outputs.save is not None:
        result.save(outputs.save)
    if outputs.maps is not None:
        write_maps(result, outputs.maps, outputs.map_points, measurement)
    if outputs.output is not None:
        write_curve([curve_row(result)], outputs.output)
    if outputs.plot is not None:
        if measurement is None:
            figure = draw_sample(result, file_figure(), 0.0)
        else:
            figure = draw_over(measurement, result, file_figure())
        save_figure(figure, outputs.plot)


def _print_summary(
    result: SampleResult, measurement: Measurement | None, record: dict[str, Any]
) -> None:
    """Print one solve in words: a region with its pins, or a flake with its force and torque."""
    sample = result.sample
    rows = _problem_rows(sample, f"{sample.twist_deg:.5g}°")
    rows.append(("energy", f"{result.energy:.5e} eV/Å², relaxed minus rigid"))
    if sample.pins:
        wall_points = np.count_nonzero(sample.pins.families)
        pins = f"{len(sample.pins.points) - wall_points:,} sites"
        if wall_points:
            pins += f" and {wall_points:,} points on walls"
        rows.append(("pins", f"{pins}, of radius {record['pins']['radius']:.3g} Å"))
        worst_miss = np.linalg.norm(result.pin_misses, axis=1).max()
        misses = f"{record['rms_pin_miss']:.2g} Å RMS, and at most {worst_miss:.2g} Å"
        rows.append(("pin misses", misses))
    else:
        rows.append(("total energy", f"{curve_row(result)['total_energy']:.5g} eV"))
        rows.append(("force", "{:z.3f}, {:z.3f} eV/Å".format(*result.force)))
        for name, key in _torques(sample).items():
            rows.append((name, f"{getattr(result, key):z.1f} eV per radian"))
    rows.append(("RMS δU", f"{result.rms_displacement:.4f} Å"))
    rows.append(("stacking areas", printing.area_words(record["stacking_areas_apart"])))
    rows.append(("error estimate", f"{result.error:.1e}, relative RMS in δU"))
    if measurement is not None:
        for note in measurement.notes:
            rows.append(("note", note.removesuffix(", for the picture alone")))
    rows += [("note", note) for note in record["notes"]]
    printing.print_table(rows)


def _torques(flake: Sample) -> dict[str, str]:
    """Return the name and the key of each torque to print. A centred flake has only one."""
    if is_off_centre(flake):
        return {"torque about centre": "torque_about_centre", "torque about origin": "torque"}
    return {"torque": "torque"}


def _pair(fractions: Sequence[float]) -> str:
    """Return two fractions of the lattice vectors as text."""
    return ", ".join(f"{fraction:z.4g}" for fraction in fractions)


def _problem_rows(sample: Sample, twist: str) -> printing.Rows:
    """Return the rows that describe a sample, with ``twist`` as the words for its twist."""
    rows = [("model", model_name(sample.model)), *printing.stacking_rows(sample.model)]
    rows.append(("twist", twist))
    if sample.strain.matrix.any():
        rows.append(("strain", printing.strain_words(*attrs.astuple(sample.strain))))
    width, height = np.ptp(sample.outline.bounds, axis=0) / 10  # in nm
    size = f"{sample.outline.area / 100:.5g} nm², within {width:.4g} × {height:.4g} nm"
    if sample.pins:
        return [*rows, ("region", size)]
    rows.append(("flake", size))
    if is_off_centre(sample):
        rows.append(("centre", "{:z.2f}, {:z.2f} Å".format(*sample.outline.centre)))
    return [*rows, ("substrate", str(sample.substrate)), ("offset", _pair(sample.offset))]


def _solve_curve(
    flakes: Sequence[Sample], settings: dict[str, Any], outputs: SampleOutputs
) -> tuple[list[dict[str, float]], SampleResult]:
    """Return each flake's row and the last result. A run that stops keeps its finished rows."""
    rows: list[dict[str, float]] = []
    last = None
    try:
        with printing.counting("solves") as progress:
            for flake in flakes:
                progress(len(rows), len(flakes))
                last = relax_sample(flake, **settings, start=last)
                rows.append(curve_row(last))
    except (MoireError, MemoryError, KeyboardInterrupt):
        if rows:
            _keep_finished(rows, flakes, outputs)
        raise
    assert last is not None
    return rows, last


def _keep_finished(
    rows: list[dict[str, float]], flakes: Sequence[Sample], outputs: SampleOutputs
) -> None:
    """Write the rows of an unfinished curve beside --output, or else print them."""
    finished = f"Only the first {len(rows)} of {len(flakes)} solves finished."
    output = outputs.output
    if output is None:
        warn_accuracy(finished)
        if outputs.as_json:
            printing.print_json({"unfinished_curve": _columns(rows)})
        else:
            _print_curve(rows, flakes[0])
    elif is_stream(output):
        write_curve(rows, output)
        warn_accuracy(finished)
    else:
        beside = unfinished_name(output)
        write_curve(rows, beside)
        warn_accuracy(f"{finished} They are in {beside}, and {output} is not written.")


def _columns(rows: list[dict[str, float]]) -> dict[str, Floats]:
    """Return a curve's rows as one array for each quantity."""
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def _print_curve(rows: list[dict[str, float]], flake: Sample) -> None:
    """Print a curve as a table, with a line for each solve."""
    titles = ["twist (°)", "offset", "", "total energy (eV)", "force (eV/Å)", ""]
    forms = {"twist_deg": "g", "offset_1": "z.4f", "offset_2": "z.4f", "total_energy": "z.3f"}
    forms |= {"force_x": "z.3f", "force_y": "z.3f"}
    for name, key in _torques(flake).items():
        titles.append(f"{name} (eV)")
        forms[key] = "z.1f"
    table = [[format(row[key], form) for key, form in forms.items()] for row in rows]
    printing.print_table([titles, *table], numeric=True)


def report_curve(
    flakes: Sequence[Sample],
    settings: dict[str, Any],
    slide: tuple[float, float] | None,
    outputs: SampleOutputs,
) -> None:
    """Relax flakes in turn, each from the one before, and write and print their curve.

    ``slide`` is the total displacement along a1 and a2, or None if the flakes differ in their
    twist.
    """
    if outputs.save is not None or outputs.maps is not None:
        raise InputError("--save and --maps are for one solve; a curve is written by --output.")
    first = flakes[0]
    rows, last = _solve_curve(flakes, settings, outputs)
    curve = _columns(rows)
    way = None
    friction = None
    if slide is not None:
        way = slide @ lattice.lattice_vectors(first.model.lattice_constant)
        friction = _static_friction(way, curve)

    if outputs.output is not None:
        write_curve(rows, outputs.output)
    if outputs.plot is not None:
        save_figure(draw_curve(rows, last, way, file_figure()), outputs.plot)
    if outputs.as_json:
        last_record = last.record()
        shared_keys = ("model", "outline", "strain", "substrate", "area", "centre")
        record = {key: last_record[key] for key in shared_keys}
        printing.print_json(record | {"curve": curve, "static_friction": friction})
        return

    if slide is None:
        summary = _turning_rows(first, curve)
    else:
        summary = _problem_rows(first, f"{curve['twist_deg'][0]:g}°")
        summary.append(("slide", f"{_pair(slide)}, in {len(rows) - 1} steps"))
        friction_words = f"{friction:z.3f} eV/Å, the most force against the slide"
        summary.append(("static friction", friction_words))
    largest_error = curve["error_estimate"].max()
    summary.append(("error estimate", f"{largest_error:.1e} at most, relative RMS in δU"))
    printing.print_table(summary)
    if outputs.output is None:
        printing.echo()
        _print_curve(rows, first)


def _static_friction(way: Floats, curve: dict[str, Floats]) -> float:
    """Return the largest force in eV/Å against a slide along this Cartesian vector."""
    against = -way @ [curve["force_x"], curve["force_y"]]
    return float(against.max()) / math.hypot(*way)


def _turning_rows(flake: Sample, curve: dict[str, Floats]) -> printing.Rows:
    """Return the summary of a curve over twists, with the largest torque and where it acts."""
    twists = curve["twist_deg"]
    rows = _problem_rows(flake, f"{len(twists)}, from {twists[0]:g}° to {twists[-1]:g}°")
    for name, key in _torques(flake).items():
        largest = abs(curve[key]).argmax()
        words = f"{curve[key][largest]:z.1f} eV per radian, at {twists[largest]:g}°"
        rows.append((f"largest {name}", words))
    return rows
