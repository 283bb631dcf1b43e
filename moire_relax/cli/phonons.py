"""``moire-relax phonons``."""

from __future__ import annotations

from typing import Any

import click
import numpy as np

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import zone
from ..geometry.zone_tables import write_bands, write_density
from ..io.units import PHONON_UNITS, phonon_unit
from ..plots.canvas import file_figure, save_figure
from ..result.layered import LayeredResult
from . import options, printing
from .options import FILE
from .source import Source, source_options
from .stack_flags import named_stack
from .values import Numbers, Pair
from .verdict import checked_stability


@click.command()
@named_stack
@click.option(
    "--mass-densities",
    type=Numbers(),
    metavar="TOP,BOTTOM",
    help="In amu/Å², if unknown. A stack lists its layers from the bottom up.",
)
@click.option("--count", default=8, show_default=True, help="How many bands.")
@click.option("--unit", default="meV", metavar="meV|cm-1|THz", help="Of all but --json (meV).")
@click.option("--plot", type=FILE, help="Draw the bands, the density of states and a mode.")
@click.option("--bands", type=FILE, help="Write the bands along the path as CSV.")
@click.option("--dos", type=FILE, help="Write the density of states as CSV.")
@click.option("--points", default=60, show_default=True, help="Along the path.")
@click.option("--mesh", default=12, show_default=True, help="Points a side, for the density.")
@click.option("--mode", type=int, help="The one that --plot draws, from 0 (0).")
@click.option("--q", type=Pair(), metavar="F1,F2", help="Its wave vector, in g1 and g2 (M).")
@options.stability_option
@options.json_option
@source_options()
def phonons(
    source: Source,
    mass_densities: Any,
    count: int,
    unit: str,
    plot: str | None,
    bands: str | None,
    dos: str | None,
    points: int,
    mesh: int,
    mode: int | None,
    q: Any,
    stability: bool | None,
    as_json: bool,
) -> None:
    """Print the phasons' speeds, the shear mode and the lowest phonons of relaxed layers."""
    from ..phonons.masses import mass_densities_of
    from ..phonons.phonons import MAX_COUNT, Phonons
    from ..plots.phonons import plot_phonons

    unit, reciprocal = phonon_unit(unit), source.layout.reciprocal_vectors
    checks.whole(count, "--count", 1, MAX_COUNT - 1)
    checks.whole(points, "--points", len(zone.tour(reciprocal)[0]), zone.MAX_POINTS)
    checks.whole(mesh, "--mesh", 2, zone.MAX_MESH)
    if plot is None and (mode is not None or q is not None):
        raise InputError("--mode and --q choose what --plot draws; give --plot too.")
    mode = checks.whole(mode or 0, "--mode", 0, MAX_COUNT - 1)
    options.check_outputs(bands, dos, plot=plot, source=source.path)
    masses = mass_densities_of(source.layout, mass_densities)
    motion, scale = Phonons(source.result(), masses), PHONON_UNITS[unit]
    found, verdict = checked_stability(motion.result, stability)
    with printing.counting("wave vectors", note=motion.forecast) as progress:
        record = motion.record(count, progress=progress) | {"stability": found}
    lowest = min(map(min, record["energies"].values()))
    if np.min(record["speeds"], initial=0) < 0 or lowest < -10 * motion.error_estimate:
        warn_accuracy(
            "Negative values stand for imaginary ones: this moiré is unstable to a longer period."
            + " --stability names the supercell." * (found is None)
        )
    path = density = None
    if plot is not None or bands is not None:
        with printing.counting("points of the path") as progress:
            path = motion.path(points, count, progress=progress)
    if plot is not None or dos is not None:
        with printing.counting("points of the mesh") as progress:
            density = motion.density_of_states(mesh, count, progress=progress)
    if bands is not None and path is not None:
        write_bands({"band": path}, bands, unit, scale)
    if dos is not None and density is not None:
        write_density(density, dos, unit, scale)
    if plot is not None:
        chosen: dict[str, Any] = {"path": path, "density": density, "q": q, "mode": mode}
        save_figure(plot_phonons(motion, file_figure(), unit=unit, **chosen), plot)
    if as_json:
        printing.print_json(source.record(motion.result) | record)
    else:
        _print_summary(source, motion.result, record, unit, verdict)


def _print_summary(
    source: Source, result: LayeredResult, record: dict[str, Any], unit: str, verdict: list[Any]
) -> None:
    scale, speeds, layout = PHONON_UNITS[unit], np.array(record["speeds"]), result.layout
    rows = printing.problem_rows(layout, source.stack)
    masses = [f"{mass:.4f}" for mass in record["mass_densities"]]
    if layout.names:
        rows.append(("mass densities", f"{' and '.join(masses)} amu/Å²"))
        rows.append(
            ("bands", f"of {'both layers' if speeds.shape[1] == 4 else 'the relative motion'}")
        )
    else:
        rows.append(("mass densities", f"{', '.join(masses)} amu/Å², from the bottom up"))
        rows.append(("bands", "of all layers, with their sound"))
    aligned = "of the aligned bilayer" if len(masses) == 2 else "the highest of the aligned layers"
    rows.append(("shear mode", f"{scale * record['shear_mode']:.4f} {unit}, {aligned}"))
    alike = np.allclose(speeds, speeds[0], rtol=1e-5)
    angles = record["directions_deg"][: 1 if alike else None] * bool(speeds.size)
    for angle, row in zip(angles, speeds, strict=False):
        title = "speeds" if alike else f"speeds at {angle}°"
        rows.append((title, f"{', '.join(f'{speed:.0f}' for speed in row)} m/s"))
    error = printing.error_words(scale * record["error_estimate"], unit)
    printing.print_table([*rows, ("error estimate", error), *verdict])
    table = [[unit, *record["energies"]]]
    for band, values in enumerate(zip(*record["energies"].values(), strict=True)):
        table.append([f"band {band}", *(f"{scale * value:z.3f}" for value in values)])
    printing.echo()
    printing.print_table(table, numeric=True)
