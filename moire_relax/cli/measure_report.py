"""What ``moire-relax measure`` prints."""

from __future__ import annotations

import math
import shlex
from typing import Any

import numpy as np

from ..geometry import MoireGeometry
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..measuring.digits import LEAST_ERROR, error_text, with_error
from ..measuring.displacement import DisplacementMeasurement
from ..measuring.measurement import LocalMaps, Measurement
from ..measuring.tables import full_record
from ..models.records import Record, model_name
from . import options, printing

CANNOT = (
    "A lattice alone cannot give the twist's sign, tension against compression, or biaxial "
    "strain,\nwhich it takes for twist. An error of 1% in the scale is 1% of the twist, and is not "
    "included."
)


def record_of(found: Measurement, local: LocalMaps, ratio: float, flags: dict[str, Any]) -> Record:
    """``ratio`` is the Poisson ratio that the lattice was read with."""
    if isinstance(found, DisplacementMeasurement):
        with printing.reporting() as progress:
            record = found.record(local, blur=flags["blur"], progress=progress)
    else:
        record = full_record(found, local)
    assumed = ratio if flags["angle"] is None else None
    return record | {"command": solve_command(found.geometry, assumed)}


def report(
    found: Measurement, local: LocalMaps, ratio: float, flags: dict[str, Any], as_json: bool
) -> None:
    """The record, as JSON or in words."""
    record = record_of(found, local, ratio, flags)
    if as_json:
        printing.print_json(record)
        return
    printing.print_table(_rows(found, record, ratio if flags["angle"] is None else None))
    if "models" in record:
        printing.echo()
        _print_zeta(record)
    if flags["angle"] is None:
        printing.echo(f"\n{CANNOT}")
    printing.echo(f"\nTo relax this sample:\n{record['command']}")


def solve_command(geometry: MoireGeometry, ratio: float | None) -> str:
    """With the model as it was typed. Without a Poisson ratio, ε2 is given."""
    strain, words = geometry.strain, ["moire-relax", "solve"]
    if (name := options.typed_model()) != options.DEFAULT_MODEL:
        words += ["--model", name]
    words += ["--twist", f"{geometry.twist_deg:.5g}", "--strain", f"{100 * strain.eps1:z.4f}%"]
    if ratio is None:
        words += ["--strain2", f"{100 * strain.eps2:z.4f}%"]
    elif ratio != GRAPHENE_POISSON_RATIO or name != options.DEFAULT_MODEL:
        words += ["--poisson", f"{ratio:.4g}"]
    return shlex.join([*words, "--phi", f"{strain.phi_deg:z.2f}"])


def pixel_words(pixels: Record) -> str:
    """Which pixels were the data, as --crop takes them, and the size that they were given."""
    (left, top, right, bottom), (columns, rows) = pixels["box"], pixels["of"]
    counts = right - left, bottom - top
    width, height = np.multiply(counts, pixels["size"]) / 10
    which = "all" if counts == (columns, rows) else f"{left},{top},{right},{bottom} of"
    return f"{which} {columns} × {rows}, spanning {width:.5g} × {height:.5g} nm"


def _pair(twist_deg: float, strain: float, least: float = 0) -> str:
    twist, percent = max(twist_deg, least), max(100 * strain, least)
    return f"{error_text(twist, '°')} and {error_text(percent, '%')}"


def _rows(found: Measurement, record: dict[str, Any], ratio: float | None) -> list[tuple[str, str]]:
    error, noise, spread = found.uncertainty, found.noise, found.spread
    strain = found.geometry.strain
    kind = f"ε2 = {100 * strain.eps2:z.3f}%" if ratio is None else f"uniaxial with ν = {ratio:.3g}"
    sides = zip(found.lengths, error.lengths, strict=True)
    rows = [
        ("model", f"{model_name(found.model)}, a = {found.model.lattice_constant:g} Å"),
        ("twist", with_error(found.twist_deg, error.twist_deg, "°")),
        ("strain", f"{with_error(100 * found.strain, 100 * error.strain, '%')}, {kind}"),
        ("φ", with_error(strain.phi_deg, error.phi_deg, "°")),
        ("moiré lengths", ", ".join(with_error(*pair) for pair in sides) + " Å"),
        ("crystal's x", f"{found.angle_deg:z.1f}° from the picture's, as read"),
    ]
    if "pixels" in record:
        rows.append(("pixels", pixel_words(record["pixels"])))
    if math.isfinite(noise.twist_deg):
        rows.append(("noise", _pair(noise.twist_deg, noise.strain)))
    if math.isfinite(spread.twist_deg):
        words = f"differ by up to {_pair(spread.twist_deg, spread.strain, LEAST_ERROR)}"
        rows.append(("halves", f"{words}; ± is half that, with the noise"))
    else:
        rows.append(
            ("halves", "too small to compare: ± is the noise alone, and samples vary by more")
        )
    local = record["local_maps"]
    if local["count"]:
        (twist, twists), (eps, strains) = local["twist_deg"].values(), local["strain"].values()
        twists, strains = error_text(twists, "°"), error_text(100 * strains, "%")
        if local["count"] == 1:
            twists = strains = "unknown"
        rows.append(("local twist", f"{twist:.3f}°, scatter {twists}, from {local['window']}"))
        rows.append(("local strain", f"{eps:.3%}, scatter {strains}; noise raises this mean"))
    else:
        rows.append(("local maps", f"none: too few periods for {local['window']}"))
    return rows + [("note", note) for note in found.notes]


def _print_zeta(record: dict[str, Any]) -> None:
    blur = record["blur"]
    pairs = zip(record["zeta"], record["zeta_uncertainty"], strict=True)
    own = ["-" if zeta is None else with_error(zeta, error, least=3) for zeta, error in pairs]
    table = [
        ["", "ζ1", "ζ2", "ζ3", "|G·(W + iC)|", "adhesion's scale" * (blur is not None)],
        ["measured", *own, f"{np.mean(record['moduli']):.3f}", ""],
    ]
    for name, row in record["models"].items():
        numbers = [f"{x:z.3f}" for x in (*row["zeta"], np.mean(row["moduli"]))]
        scale = "" if blur is None else f"{row['adhesion_scale'] or math.nan:.2f}"
        table.append([name, *numbers, scale])
    printing.print_table(table, numeric=True)
    if blur is None:
        printing.echo("The models are not blurred. State --blur to get the adhesion's scale.")
    else:
        printing.echo(
            f"The models' δU is blurred over {blur:g} Å, and the scale holds only for that."
        )
