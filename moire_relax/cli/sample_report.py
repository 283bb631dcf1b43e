"""Relax for ``moire-relax sample``, write the result's files, and print its summary."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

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
from ..plots.sample import draw_curve, draw_over, draw_sample
from ..samples.doubts import is_off_centre
from ..samples.relax import relax_sample
from ..samples.result import SampleResult
from ..samples.sample import Sample, with_input_warnings
from ..samples.tables import curve_row, write_curve, write_maps
from . import printing


def relaxed(sample: Sample, settings: dict[str, Any]) -> SampleResult:
    """Relax a sample with its progress shown. The result keeps the command's warnings so far."""
    sample = with_input_warnings(sample, click.get_current_context().obj)
    with printing.reporting() as progress:
        return relax_sample(sample, **settings, progress=progress)


def report(result: SampleResult, measurement: Measurement | None, flags: dict[str, Any]) -> None:
    """Of one solve."""
    if flags["save"] is not None:
        result.save(flags["save"])
    if flags["maps"] is not None:
        write_maps(result, flags["maps"], flags["map_points"], measurement)
    if flags["output"] is not None:
        write_curve([curve_row(result)], flags["output"])
    if flags["plot"] is not None:
        if measurement is None:
            save_figure(draw_sample(result, file_figure(), 0.0), flags["plot"])
        else:
            save_figure(draw_over(measurement, result, file_figure()), flags["plot"])
    record, sample = result.record(), result.sample
    if flags["as_json"]:
        keys = ("origin", "angle_deg", "notes")
        frame = measurement and {key: getattr(measurement, key) for key in keys}
        printing.print_json(record | {"measurement": frame})
        return
    rows = [*_problem_rows(sample, f"{sample.twist_deg:.5g}°")]
    rows.append(("energy", f"{result.energy:.5e} eV/Å², relaxed minus rigid"))
    if pins := sample.pins:
        walls = np.count_nonzero(pins.families)
        words = f"{len(pins.points) - walls:,} sites" + f" and {walls:,} points on walls" * bool(
            walls
        )
        rows.append(("pins", f"{words}, of radius {record['pins']['radius']:.3g} Å"))
        worst = np.linalg.norm(result.pin_misses, axis=1).max()
        rows.append(
            ("pin misses", f"{record['rms_pin_miss']:.2g} Å RMS, and at most {worst:.2g} Å")
        )
    else:
        rows.append(("total energy", f"{curve_row(result)['total_energy']:.5g} eV"))
        rows.append(("force", "{:z.3f}, {:z.3f} eV/Å".format(*result.force)))
        for name, key in _torques(sample).items():
            rows.append((name, f"{getattr(result, key):z.1f} eV per radian"))
    rows.append(("RMS δU", f"{result.rms_displacement:.4f} Å"))
    rows.append(("stacking areas", printing.area_words(record["stacking_areas_apart"])))
    rows.append(("error estimate", f"{result.error:.1e}, relative RMS in δU"))
    notes = [x.removesuffix(", for the picture alone") for x in getattr(measurement, "notes", ())]
    printing.print_table(rows + [("note", note) for note in notes + record["notes"]])


def _torques(flake: Sample) -> dict[str, str]:
    """Return the name and the key of each torque to print. A centred flake has only one."""
    if is_off_centre(flake):
        return {"torque about centre": "torque_about_centre", "torque about origin": "torque"}
    return {"torque": "torque"}


def _pair(fractions: Sequence[float]) -> str:
    return ", ".join(f"{x:z.4g}" for x in fractions)


def _problem_rows(sample: Sample, twist: str) -> printing.Rows:
    rows = [("model", model_name(sample.model)), *printing.stacking_rows(sample.model)]
    rows.append(("twist", twist))
    if sample.strain.matrix.any():
        rows.append(("strain", printing.strain_words(*attrs.astuple(sample.strain))))
    width, height = np.ptp(sample.outline.bounds, axis=0) / 10
    size = f"{sample.outline.area / 100:.5g} nm², within {width:.4g} × {height:.4g} nm"
    if sample.pins:
        return [*rows, ("region", size)]
    rows.append(("flake", size))
    if is_off_centre(sample):
        rows.append(("centre", "{:z.2f}, {:z.2f} Å".format(*sample.outline.centre)))
    return [*rows, ("substrate", str(sample.substrate)), ("offset", _pair(sample.offset))]


def _solve_curve(
    flakes: Sequence[Sample], settings: dict[str, Any], flags: dict[str, Any]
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
            _keep_finished(rows, flakes, flags)
        raise
    assert last is not None
    return rows, last


def _keep_finished(
    rows: list[dict[str, float]], flakes: Sequence[Sample], flags: dict[str, Any]
) -> None:
    """Write the rows of an unfinished curve beside --output, or else print them."""
    finished = f"Only the first {len(rows)} of {len(flakes)} solves finished."
    output = flags["output"]
    if output is None:
        warn_accuracy(finished)
        if flags["as_json"]:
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
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def _print_curve(rows: list[dict[str, float]], flake: Sample) -> None:
    titles = ["twist (°)", "offset", "", "total energy (eV)", "force (eV/Å)", ""]
    forms = {"twist_deg": "g", "offset_1": "z.4f", "offset_2": "z.4f", "total_energy": "z.3f"}
    forms |= {"force_x": "z.3f", "force_y": "z.3f"}
    for name, key in _torques(flake).items():
        titles.append(f"{name} (eV)")
        forms[key] = "z.1f"
    table = [[format(row[key], form) for key, form in forms.items()] for row in rows]
    printing.print_table([titles, *table], numeric=True)


def report_curve(flakes: Sequence[Sample], settings: dict[str, Any], flags: dict[str, Any]) -> None:
    """Of flakes in turn, each from the one before."""
    if flags["save"] is not None or flags["maps"] is not None:
        raise InputError("--save and --maps are for one solve; a curve is written by --output.")
    first = flakes[0]
    rows, last = _solve_curve(flakes, settings, flags)
    atomic = lattice.lattice_vectors(first.model.lattice_constant)
    slide = None if flags["slide"] is None else flags["slide"] @ atomic
    if flags["output"] is not None:
        write_curve(rows, flags["output"])
    if flags["plot"] is not None:
        save_figure(draw_curve(rows, last, slide, file_figure()), flags["plot"])
    curve = _columns(rows)
    friction = None
    if slide is not None:
        friction = float((-slide @ [curve["force_x"], curve["force_y"]]).max()) / math.hypot(*slide)
    if flags["as_json"]:
        whole = last.record()
        keys = ("model", "outline", "strain", "substrate", "area", "centre")
        record = {key: whole[key] for key in keys}
        printing.print_json(record | {"curve": curve, "static_friction": friction})
        return
    twists = curve["twist_deg"]
    span = (
        f"{twists[0]:g}°"
        if slide is not None
        else f"{len(rows)}, from {twists[0]:g}° to {twists[-1]:g}°"
    )
    summary = _problem_rows(first, span)
    if friction is None:
        for name, key in _torques(first).items():
            top = abs(curve[key]).argmax()
            words = f"{curve[key][top]:z.1f} eV per radian, at {twists[top]:g}°"
            summary.append((f"largest {name}", words))
    else:
        summary.append(("slide", f"{_pair(flags['slide'])}, in {len(rows) - 1} steps"))
        summary.append(
            ("static friction", f"{friction:z.3f} eV/Å, the most force against the slide")
        )
    summary.append(
        ("error estimate", f"{curve['error_estimate'].max():.1e} at most, relative RMS in δU")
    )
    printing.print_table(summary)
    if flags["output"] is None:
        printing.echo()
        _print_curve(rows, first)
