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
from ..models.bilayer import Bilayer
from ..models.records import problem_record
from ..plots.canvas import file_figure, save_figure
from . import options, printing
from .options import FILE
from .source import Source, source_options
from .values import Pair
from .verdict import checked_stability

_DIRECTIONS_DEG = (0, 30, 60, 90, 120, 150)


@click.command()
@click.option("--mass-densities", type=Pair(), metavar="TOP,BOTTOM", help="In amu/Å², if unknown.")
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
    """Print the phasons' speeds, the shear mode and the lowest phonons of a relaxed bilayer."""
    from ..phonons.masses import mass_densities_of
    from ..phonons.phonons import MAX_COUNT, Phonons
    from ..plots.phonons import plot_phonons

    unit, reciprocal = phonon_unit(unit), source.geometry.reciprocal_vectors
    labels, corners = zone.tour(reciprocal)
    checks.whole(count, "--count", 1, MAX_COUNT - 1)
    checks.whole(points, "--points", len(labels), zone.MAX_POINTS)
    checks.whole(mesh, "--mesh", 2, zone.MAX_MESH)
    if plot is None and (mode is not None or q is not None):
        raise InputError("--mode and --q choose what --plot draws; give --plot too.")
    mode = checks.whole(mode or 0, "--mode", 0, MAX_COUNT - 1)
    options.check_outputs(bands, dos, plot=plot, source=source.path)
    masses = mass_densities_of(Bilayer.from_model(source.model), mass_densities)
    motion, scale = Phonons(source.result(), masses), PHONON_UNITS[unit]
    found, verdict = checked_stability(motion.result, stability)
    named = dict(zip(labels, corners, strict=True))
    with printing.counting("wave vectors", note=motion.forecast) as progress:
        energies = motion.energies(list(named.values()), count, progress=progress)
    speeds = motion.speeds(_DIRECTIONS_DEG)
    if speeds.min() < 0 or energies.min() < -10 * motion.error_estimate:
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
    record = {
        key: getattr(motion, key) for key in ("mass_densities", "shear_mode", "error_estimate")
    }
    record |= {"q": named, "energies": dict(zip(named, energies, strict=True))}
    record |= {"directions_deg": _DIRECTIONS_DEG, "speeds": speeds, "stability": found}
    if as_json:
        printing.print_json(problem_record(source.model, source.geometry) | record)
    else:
        _print_summary(source, record, unit, verdict)


def _print_summary(source: Source, record: dict[str, Any], unit: str, verdict: list[Any]) -> None:
    scale, speeds = PHONON_UNITS[unit], record["speeds"]
    rows = printing.problem_rows(source.layout, source.stack)
    rows.append(("mass densities", "{:.4f} and {:.4f} amu/Å²".format(*record["mass_densities"])))
    rows.append(("bands", "of both layers" if speeds.shape[1] == 4 else "of the relative motion"))
    rows.append(
        ("shear mode", f"{scale * record['shear_mode']:.4f} {unit}, of the aligned bilayer")
    )
    alike = np.allclose(speeds, speeds[0], rtol=1e-5)
    for angle, row in zip(_DIRECTIONS_DEG[: 1 if alike else None], speeds, strict=False):
        title = "speeds" if alike else f"speeds at {angle}°"
        rows.append((title, f"{', '.join(f'{speed:.0f}' for speed in row)} m/s"))
    error = printing.error_words(scale * record["error_estimate"], unit)
    printing.print_table([*rows, ("error estimate", error), *verdict])
    table = [[unit, *record["energies"]]]
    for band, values in enumerate(zip(*record["energies"].values(), strict=True)):
        table.append([f"band {band}", *(f"{scale * value:z.3f}" for value in values)])
    printing.echo()
    printing.print_table(table, numeric=True)
