"""What ``moire-relax measure`` prints."""

from __future__ import annotations

import math
import shlex
from typing import Any

import numpy as np

from ..geometry import MoireGeometry
from ..geometry.strain import GRAPHENE_POISSON_RATIO
from ..measuring.displacement import DisplacementMeasurement
from ..measuring.measurement import LocalMaps, Measurement
from ..models.records import model_name
from . import options, printing

_CANNOT = (
    "A lattice alone cannot give the twist's sign, tension against compression, or biaxial "
    "strain,\nwhich it takes for twist. An error of 1% in the scale is 1% of the twist, and is not "
    "included."
)


def report(
    found: Measurement, local: LocalMaps, ratio: float, flags: dict[str, Any], as_json: bool
) -> None:
    """``ratio`` is the Poisson ratio that the lattice was read with."""
    assumed = ratio if flags["angle"] is None else None
    if isinstance(found, DisplacementMeasurement):
        with printing.reporting() as progress:
            record = found.record(local, blur=flags["blur"], progress=progress)
    else:
        record = found.record(local)
    record["command"] = solve_command(found.geometry, assumed)
    if as_json:
        printing.print_json(record)
        return
    printing.print_table(_rows(found, record, assumed))
    if "models" in record:
        printing.echo()
        _print_zeta(record)
    if flags["angle"] is None:
        printing.echo(f"\n{_CANNOT}")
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


def with_error(value: float, error: float, unit: str = "", least: int = 0) -> str:
    """To the error's first digit, or its second if that is a 1."""
    if not 0 < error < math.inf:
        return f"{value:z.4g}{unit}"
    digits = min(max(-math.floor(math.log10(error / 1.95)), least), 5)
    return f"{value:z.{digits}f}{unit} ± {max(error, 10**-digits):.{digits}f}{unit}"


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
    if math.isfinite(noise.twist_deg):
        rows.append(("noise", f"{noise.twist_deg:.2g}° and {100 * noise.strain:.2g}%"))
    if math.isfinite(spread.twist_deg):
        words = f"differ by up to {spread.twist_deg:.2g}° and {100 * spread.strain:.2g}%"
        rows.append(("halves", f"{words}; ± is half that, with the noise"))
    else:
        rows.append(
            ("halves", "too small to compare: ± is the noise alone, and samples vary by more")
        )
    local = record["local_maps"]
    if local["count"]:
        (twist, twists), (eps, strains) = local["twist_deg"].values(), local["strain"].values()
        rows.append(("local twist", f"{twist:.3f}°, scatter {twists:.3f}°, from {local['window']}"))
        rows.append(("local strain", f"{eps:.3%}, scatter {strains:.3%}; noise raises this mean"))
    else:
        rows.append(("local maps", f"none: too few periods for {local['window']}"))
    return rows + [("note", note) for note in found.notes]


def _print_zeta(record: dict[str, Any]) -> None:
    blur = record["blur"]
    pairs = zip(record["zeta"], record["zeta_uncertainty"], strict=True)
    own = ["-" if zeta is None else with_error(zeta, error or 0, least=3) for zeta, error in pairs]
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
