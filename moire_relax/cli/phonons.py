"""``moire-relax phonons``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import click
import numpy as np

from .. import checks
from ..errors import warn_accuracy
from ..geometry import zone
from ..geometry.zone_tables import write_bands, write_density
from ..io.units import PHONON_UNITS, phonon_unit
from ..numerics.arrays import Floats
from ..plots.canvas import file_figure, save_figure
from ..result.layered import LayeredResult
from . import options, printing
from .flags import converted_by, parsed_into
from .options import FILE
from .rules import Needs
from .source import Source, source_options
from .stack_flags import named_stack
from .values import Numbers, Pair
from .verdict import checked_stability

if TYPE_CHECKING:
    from ..phonons.phonons import Phonons

_MODE_NEEDS_PLOT = Needs(
    ("mode", "q"), ("plot",), "--mode and --q choose what --plot draws; give --plot too."
)
#: An energy counts as imaginary once it lies this many error estimates below zero, so that the
#: error of a mode at zero energy raises no warning.
_NEGATIVE_IN_ERRORS = 10
#: Speeds that agree to this fraction in every direction are printed once, as they would look alike.
_ISOTROPY = 1e-5


@attrs.frozen(kw_only=True)
class PhononsFlags:
    """The flags of ``phonons``, beyond those that describe the layers."""

    #: Each layer's mass density in amu/Å², where the model does not know it.
    mass_densities: tuple[float, ...] | None
    #: The number of bands.
    count: int
    #: The unit of all energies but those in JSON, as a key of ``PHONON_UNITS``.
    unit: str = attrs.field(metadata=converted_by(phonon_unit))
    #: The files for the picture, the bands and the density of states.
    plot: str | None
    bands: str | None
    dos: str | None
    #: The points along the path, and the points per side of the mesh over the zone.
    points: int
    mesh: int
    #: The index of the mode that is drawn, and its wave vector in g1 and g2.
    mode: int | None
    q: tuple[float, float] | None
    #: Whether the check of stability is forced or skipped. None leaves it to the problem.
    stability: bool | None
    as_json: bool


@click.command()
@named_stack
@click.option(
    "--mass-densities",
    type=Numbers(),
    metavar="TOP,BOTTOM",
    help="The layers' masses per area in amu/Å². A stack lists its layers from the bottom up. "
    "[default: those of the model's atoms]",
)
@click.option("--count", default=8, show_default=True, help="The number of phonon bands.")
@click.option(
    "--unit",
    default="meV",
    metavar="meV|cm-1|THz",
    help="The unit of the phonons' energies, except in --json. [default: meV]",
)
@click.option("--plot", type=FILE, help="Draw the bands, the density of states and a mode.")
@click.option("--bands", type=FILE, help="Write the bands along a path through the zone as CSV.")
@click.option("--dos", type=FILE, help="Write the density of states as CSV.")
@click.option(
    "--points",
    default=60,
    show_default=True,
    help="The number of points along the bands' path through the zone.",
)
@click.option(
    "--mesh",
    default=12,
    show_default=True,
    help="The points along each side of the mesh for the density of states.",
)
@click.option(
    "--mode", type=int, help="The band whose mode --plot draws, from 0 for the lowest. [default: 0]"
)
@click.option(
    "--q",
    type=Pair(),
    metavar="F1,F2",
    help="The wave vector of the mode that --plot draws, in fractions of g1 and g2. "
    "[default: the point M]",
)
@options.stability_option
@options.json_option
@source_options()
@parsed_into(PhononsFlags)
def phonons(source: Source, flags: PhononsFlags) -> None:
    """Print the phasons' speeds, the shear mode and the lowest phonons of relaxed layers."""
    from ..phonons.masses import mass_densities_of
    from ..phonons.phonons import MAX_COUNT, Phonons

    corners = zone.tour(source.layout.reciprocal_vectors)[0]
    checks.whole(flags.count, "--count", 1, MAX_COUNT - 1)
    checks.whole(flags.points, "--points", len(corners), zone.MAX_POINTS)
    checks.whole(flags.mesh, "--mesh", 2, zone.MAX_MESH)
    _MODE_NEEDS_PLOT.check()
    checks.whole(flags.mode or 0, "--mode", 0, MAX_COUNT - 1)
    options.check_outputs(flags.bands, flags.dos, plot=flags.plot)
    masses = mass_densities_of(source.layout, flags.mass_densities)

    motion = Phonons(source.result(), masses)
    stability, verdict = checked_stability(motion.result, flags.stability)
    with printing.counting("wave vectors", note=motion.forecast) as progress:
        record = motion.record(flags.count, progress=progress) | {"stability": stability}
    _warn_of_imaginary_modes(record, motion.error_estimate)
    _write_files(motion, flags)
    if flags.as_json:
        printing.print_json(source.record(motion.result) | record)
    else:
        _print_summary(source, motion.result, record, flags.unit, verdict)
        printing.echo()
        _print_energies(record["energies"], flags.unit)


def _warn_of_imaginary_modes(record: dict[str, Any], error_estimate: float) -> None:
    """Warn if a speed or an energy is negative, which stands for an imaginary one."""
    lowest_energy = min(min(energies) for energies in record["energies"].values())
    lowest_speed = np.min(record["speeds"], initial=0)
    if lowest_speed < 0 or lowest_energy < -_NEGATIVE_IN_ERRORS * error_estimate:
        advice = " --stability names the supercell." if record["stability"] is None else ""
        warn_accuracy(
            "Negative values stand for imaginary ones: this moiré is unstable to a longer period."
            + advice
        )


def _write_files(motion: Phonons, flags: PhononsFlags) -> None:
    """Write the bands, the density of states and the picture, computing each part only once."""
    from ..plots.phonons import plot_phonons

    path = None
    if flags.plot is not None or flags.bands is not None:
        with printing.counting("points of the path") as progress:
            path = motion.path(flags.points, flags.count, progress=progress)
    density = None
    if flags.plot is not None or flags.dos is not None:
        with printing.counting("points of the mesh") as progress:
            density = motion.density_of_states(flags.mesh, flags.count, progress=progress)

    scale = PHONON_UNITS[flags.unit]
    if flags.bands is not None and path is not None:
        write_bands({"band": path}, flags.bands, flags.unit, scale)
    if flags.dos is not None and density is not None:
        write_density(density, flags.dos, flags.unit, scale)
    if flags.plot is not None:
        figure = plot_phonons(
            motion,
            file_figure(),
            unit=flags.unit,
            path=path,
            density=density,
            q=flags.q,
            mode=flags.mode or 0,
        )
        save_figure(figure, flags.plot)


def _print_summary(
    source: Source, result: LayeredResult, record: dict[str, Any], unit: str, verdict: printing.Rows
) -> None:
    """Print the problem, the mass densities, the interlayer shear mode and the speeds."""
    scale = PHONON_UNITS[unit]
    speeds = np.array(record["speeds"])
    masses = [f"{mass:.4f}" for mass in record["mass_densities"]]
    rows = printing.problem_rows(result.layout, source.stack)
    rows += printing.strain_rows(result.layout)
    rows += printing.offset_rows(result.layout, result.offsets)
    if result.layout.names:
        # Two layers have four speeds: two of sound, and two of the phasons.
        moving = "both layers" if speeds.shape[1] == 4 else "the relative motion"
        rows.append(("mass densities", f"{' and '.join(masses)} amu/Å²"))
        rows.append(("bands", f"of {moving}"))
    else:
        rows.append(("mass densities", f"{', '.join(masses)} amu/Å², from the bottom up"))
        rows.append(("bands", "of all layers, with their sound"))
    aligned = "of the aligned bilayer" if len(masses) == 2 else "the highest of the aligned layers"
    rows.append(("shear mode", f"{scale * record['shear_mode']:.4f} {unit}, {aligned}"))
    rows += _speed_rows(speeds, record["directions_deg"])
    rows.append(("error estimate", printing.error_words(scale * record["error_estimate"], unit)))
    printing.print_table([*rows, *verdict])


def _speed_rows(speeds: Floats, directions_deg: Sequence[float]) -> printing.Rows:
    """Return a row of speeds for each direction, or one row if they are alike in all."""
    if not speeds.size:
        return []
    if np.allclose(speeds, speeds[0], rtol=_ISOTROPY):
        titles = ["speeds"]
    else:
        titles = [f"speeds at {angle}°" for angle in directions_deg]
    rows = []
    for title, in_direction in zip(titles, speeds, strict=False):
        numbers = ", ".join(f"{speed:.0f}" for speed in in_direction)
        rows.append((title, f"{numbers} m/s"))
    return rows


def _print_energies(energies: dict[str, Any], unit: str) -> None:
    """Print a table with a line for each band, and a column for each named point of the zone."""
    scale = PHONON_UNITS[unit]
    table = [[unit, *energies]]
    for band, values in enumerate(zip(*energies.values(), strict=True)):
        table.append([f"band {band}", *(f"{scale * value:z.3f}" for value in values)])
    printing.print_table(table, numeric=True)
