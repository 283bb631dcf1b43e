"""The record and the summary of ``moire-relax measure`` for an image, sites or a map."""

from __future__ import annotations

import math
import shlex

import numpy as np

from ..geometry import MoireGeometry
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..measuring.digits import LEAST_ERROR, error_text, with_error
from ..measuring.displacement import DisplacementMeasurement
from ..measuring.measurement import LocalMaps, Measurement
from ..measuring.tables import full_record
from ..models.records import Record, model_name
from . import printing
from .model_flags import model_words


def caveats(record: Record) -> str:
    """Return what a lattice cannot tell, and what the errors of a record leave out."""
    calibration = record["calibration"]
    if calibration is None:
        errors = "is statistical: an error of 1% in the scale is 1% of the twist."
    elif any(calibration["uncertainty"]):
        errors = "includes the calibration's error, but no change of drift since."
    else:
        errors = "is statistical, and takes the calibration to be exact."
    return (
        "A lattice alone cannot give the twist's sign, tension against compression, or biaxial "
        f"strain,\nwhich it takes for twist. The ± {errors}"
    )


def record_of(
    measurement: Measurement, local_maps: LocalMaps, ratio: float | None, blur: float | None
) -> Record:
    """Return a measurement's record, with the command that relaxes it.

    ``ratio`` is the Poisson ratio that was assumed, or None if ε2 was measured. ``blur`` is that
    of a displacement map, in Å.
    """
    if isinstance(measurement, DisplacementMeasurement):
        with printing.reporting() as progress:
            record = measurement.record(local_maps, blur=blur, progress=progress)
    else:
        record = full_record(measurement, local_maps)
    return record | {"command": solve_command(measurement.geometry, ratio)}


def print_summary(measurement: Measurement, record: Record, ratio: float | None) -> None:
    """Print a measurement in words. ``ratio`` is the Poisson ratio that was assumed, if any."""
    rows = _geometry_rows(measurement, ratio)
    if "pixels" in record:
        rows.append(("pixels", pixel_words(record["pixels"])))
    rows += _uncertainty_rows(measurement)
    rows += _local_rows(record["local_maps"])
    rows += [("note", note) for note in measurement.notes]
    printing.print_table(rows)
    if "models" in record:
        printing.echo()
        _print_zeta(record)
    if ratio is not None:
        printing.echo(f"\n{caveats(record)}")
    printing.echo(f"\nTo relax this sample:\n{record['command']}")


def solve_command(geometry: MoireGeometry, ratio: float | None) -> str:
    """Return the command that relaxes this geometry. Without a Poisson ratio, it gives ε2."""
    strain = geometry.strain
    model = model_words()
    words = ["moire-relax", "solve", *model]
    words += ["--twist", f"{geometry.twist_deg:.5g}", "--strain", f"{100 * strain.eps1:z.4f}%"]
    if ratio is None:
        words += ["--strain2", f"{100 * strain.eps2:z.4f}%"]
    elif ratio != GRAPHENE_POISSON_RATIO or model:
        words += ["--poisson", f"{ratio:.4g}"]
    return shlex.join([*words, "--phi", f"{strain.phi_deg:z.2f}"])


def pixel_words(pixels: Record) -> str:
    """Return which pixels were the data, as --crop takes them, and the size that they span."""
    left, top, right, bottom = pixels["box"]
    columns, rows = pixels["of"]
    counts = right - left, bottom - top
    width, height = np.multiply(counts, pixels["size"]) / 10  # in nm
    which = "all" if counts == (columns, rows) else f"{left},{top},{right},{bottom} of"
    return f"{which} {columns} × {rows}, spanning {width:.5g} × {height:.5g} nm"


def _error_pair(twist_deg: float, strain: float, least: float = 0) -> str:
    """Return the errors of a twist and a strain in words, with neither shown below ``least``."""
    twist = max(twist_deg, least)
    percent = max(100 * strain, least)
    return f"{error_text(twist, '°')} and {error_text(percent, '%')}"


def _geometry_rows(measurement: Measurement, ratio: float | None) -> printing.Rows:
    """Return the rows of the twist, the strain and the moiré lengths, with their uncertainties."""
    model = measurement.model
    error = measurement.uncertainty
    strain = measurement.geometry.strain
    percent = with_error(100 * measurement.strain, 100 * error.strain, "%")
    kind = f"ε2 = {100 * strain.eps2:z.3f}%" if ratio is None else f"uniaxial with ν = {ratio:.3g}"
    sides = zip(measurement.lengths, error.lengths, strict=True)
    return [
        ("model", f"{model_name(model)}, a = {model.lattice_constant:g} Å"),
        ("twist", with_error(measurement.twist_deg, error.twist_deg, "°")),
        ("strain", f"{percent}, {kind}"),
        ("φ", with_error(strain.phi_deg, error.phi_deg, "°")),
        ("moiré lengths", ", ".join(with_error(*side) for side in sides) + " Å"),
        ("crystal's x", f"{measurement.angle_deg:z.1f}° from the picture's, as read"),
    ]


def _uncertainty_rows(measurement: Measurement) -> printing.Rows:
    """Return the rows of the uncertainty's parts: noise, unlike halves, and any calibration."""
    noise = measurement.noise
    spread = measurement.spread
    rows = []
    if math.isfinite(noise.twist_deg):
        rows.append(("noise", _error_pair(noise.twist_deg, noise.strain)))
    if math.isfinite(spread.twist_deg):
        difference = _error_pair(spread.twist_deg, spread.strain, LEAST_ERROR)
        halves = f"differ by up to {difference}; ± is half that, with the noise"
    else:
        halves = "too small to compare: ± is the noise alone, and samples vary by more"
    rows.append(("halves", halves))
    calibration = measurement.calibration_error
    if calibration.twist_deg:
        error = _error_pair(calibration.twist_deg, calibration.strain)
        rows.append(("calibration", f"{error}, which ± includes"))
    return rows


def _local_rows(local: Record) -> printing.Rows:
    """Return the rows of the mean and the scatter of the local twist and strain."""
    if not local["count"]:
        return [("local maps", f"none: too few periods for {local['window']}")]
    twist, twist_scatter = local["twist_deg"].values()
    strain, strain_scatter = local["strain"].values()
    twist_words = "unknown"
    strain_words = "unknown"
    if local["count"] > 1:
        twist_words = error_text(twist_scatter, "°")
        strain_words = error_text(100 * strain_scatter, "%")
    return [
        ("local twist", f"{twist:.3f}°, scatter {twist_words}, from {local['window']}"),
        ("local strain", f"{strain:.3%}, scatter {strain_words}; noise raises this mean"),
    ]


def _print_zeta(record: Record) -> None:
    """Print the amplitudes ζ of a displacement map, above those of each model."""
    blur = record["blur"]
    pairs = zip(record["zeta"], record["zeta_uncertainty"], strict=True)
    measured = ["-" if zeta is None else with_error(zeta, error, least=3) for zeta, error in pairs]
    scale_title = "" if blur is None else "adhesion's scale"
    table = [
        ["", "ζ1", "ζ2", "ζ3", "|G·(W + iC)|", scale_title],
        ["measured", *measured, f"{np.mean(record['moduli']):.3f}", ""],
    ]
    for name, row in record["models"].items():
        numbers = [f"{number:z.3f}" for number in (*row["zeta"], np.mean(row["moduli"]))]
        scale = "" if blur is None else f"{row['adhesion_scale'] or math.nan:.2f}"
        table.append([name, *numbers, scale])
    printing.print_table(table, numeric=True)
    if blur is None:
        printing.echo("The models are not blurred. State --blur to get the adhesion's scale.")
    else:
        printing.echo(
            f"The models' δU is blurred over {blur:g} Å, and the scale holds only for that."
        )
