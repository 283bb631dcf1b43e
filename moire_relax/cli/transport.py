"""``moire-relax transport``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import attrs
import click

from ..errors import InputError, warn_accuracy
from ..geometry.density import SQUARE_CM
from ..models.records import Record
from ..numerics.arrays import Floats
from ..plots.canvas import file_figure, save_figure
from . import options, printing, transport_report
from .band_flags import BandModelFlags, band_options
from .fan import FAN_SETTINGS, FanFlags, fan_options, solved_fan
from .flags import group, parsed_into
from .options import FILE
from .rules import Needs, refuse_with
from .source import Source, source_options
from .stack_flags import named_stack
from .values import Values
from .verdict import checked_stability

if TYPE_CHECKING:
    from ..bands.choice import Choice
    from ..bands.hamiltonian import Hamiltonian

_RULES = (Needs(FAN_SETTINGS, ("fan",)),)
#: A filling beyond this is a density in cm⁻², and a field beyond that many tesla may be in gauss.
_LEAST_DENSITY = 1e8
_STRONGEST_MAGNET = 1000


@attrs.frozen(kw_only=True)
class TransportFlags:
    """The flags of ``transport``, beyond those that describe the layers."""

    band_model: BandModelFlags = attrs.field(metadata=group(BandModelFlags))
    #: The electrons in a cell, or None for even steps through the flat bands.
    fillings: Floats | None
    #: The magnetic fields in T, and the relaxation time in ps.
    fields: Floats
    tau: float
    landau: FanFlags = attrs.field(metadata=group(FanFlags))
    #: The points per side of the mesh over the zone, or None for the library's default.
    mesh: int | None
    #: The files for the picture and for the table.
    plot: str | None
    csv: str | None
    #: Whether the check of stability is forced or skipped. None leaves it to the problem.
    stability: bool | None
    as_json: bool


@click.command()
@named_stack
@click.option(
    "--fillings",
    type=Values("number"),
    metavar="ν",
    help="The electrons in a cell. [default: 100 steps through the flat bands, or through the "
    "top valence band]",
)
@click.option(
    "--fields",
    type=Values("number"),
    default="0",
    metavar="T",
    help="The magnetic fields. [default: 0]",
)
@click.option("--tau", default=1.0, metavar="ps", help="The relaxation time. [default: 1]")
@fan_options
@click.option(
    "--mesh", type=int, help="The points along a side of the zone. [default: 24, or 6 in a fan]"
)
@click.option("--plot", type=FILE, help="Draw the contours and the resistivities, or the fan.")
@click.option("--csv", type=FILE, help="Write a row for each filling and field, or for each gap.")
@band_options
@options.stability_option
@options.json_option
@source_options()
@parsed_into(TransportFlags, _RULES)
def transport(source: Source, flags: TransportFlags) -> None:
    """Give the van Hove points, open Fermi contours, resistivities and Hall density, or a fan.

    The layers are a bilayer, a KIND of stack, a stack's FILE, or a --result. --fillings and
    --fields each take a value, a list A,B,C, or START:STOP:COUNT with both ends included.

    With --fan, it gives the Hofstadter spectrum and the Landau fan instead, and graphene takes the
    dirac model. After an interruption, the finished fluxes are still written.
    """
    if flags.landau.fan is None:
        _boltzmann(source, flags)
    else:
        _landau_fan(source, flags)


def _boltzmann(source: Source, flags: TransportFlags) -> None:
    """Find, write and print the transport at each filling and field."""
    from ..bands.choice import Choice
    from ..bands.conduction import CONTOUR_MESH
    from ..plots.transport import draw_transport
    from ..transport.overview import overview_of
    from ..transport.tables import transport_record, write_transport

    choice = flags.band_model.choice() or Choice()
    mesh = CONTOUR_MESH if flags.mesh is None else flags.mesh
    _check_request(source, choice, flags, mesh)
    options.check_outputs(flags.csv, plot=flags.plot)

    hamiltonian, record, verdict = _band_model(source, choice, flags)
    with printing.counting("steps to the Fermi contours", hamiltonian.forecast) as progress:
        overview = overview_of(hamiltonian, flags.fillings, flags.fields, flags.tau, mesh, progress)
    if flags.csv is not None:
        write_transport(hamiltonian, overview, flags.csv)
    if flags.plot is not None:
        save_figure(draw_transport(file_figure(), hamiltonian, overview), flags.plot)

    record |= transport_record(hamiltonian, overview)
    if flags.as_json:
        printing.print_json(record)
    else:
        transport_report.print_transport(source, hamiltonian, record, overview, verdict)


def _check_request(source: Source, choice: Choice, flags: TransportFlags, mesh: int) -> None:
    """Raise InputError, before the solve, for a transport that this band model cannot give."""
    from ..bands.valley import checked_cutoff
    from ..transport.boltzmann import checked_request
    from ..transport.overview import default_fillings

    kind, keywords = choice.checked(source.layout)
    cutoff = checked_cutoff(source.layout, keywords.get("cutoff"), kind.RULES)
    kind.RULES.check_whole(source.layout, cutoff, "Fermi contours")
    fillings = flags.fillings
    if fillings is None:
        fillings = default_fillings(kind.RULES, source.layout)
    names = ("--fillings", "--fields", "--tau", "--mesh")
    if abs(fillings).max() > _LEAST_DENSITY:
        per_electron = SQUARE_CM / source.layout.area
        raise InputError(
            "--fillings takes the electrons in a cell, and not densities. Divide a density in "
            f"cm⁻² by {per_electron:.5g}, which is that of one electron in this cell."
        )
    checked_request(kind.RULES, fillings, flags.fields, flags.tau, mesh, names)
    strongest = abs(flags.fields).max()
    if strongest > _STRONGEST_MAGNET:
        warn_accuracy(
            f"--fields is read in tesla, and reaches {strongest:g}. For so many gauss, give "
            f"{strongest / 1e4:g}."
        )


def _landau_fan(source: Source, flags: TransportFlags) -> None:
    """Find, write and print the Landau fan. If it is stopped, keep the fluxes that are finished."""
    from ..plots.band_title import set_band_title
    from ..plots.fan import plot_fan
    from ..transport.tables import fan_record, write_gaps

    refuse_with("--fan", ("fillings", "fields", "tau"))
    landau = flags.landau
    choice = landau.band_model(source.layout, flags.band_model)
    forecast = landau.checked_forecast(source.layout, choice, flags.mesh)
    options.check_outputs(flags.csv, plot=flags.plot)
    printing.echo(forecast, err=True)

    hamiltonian, record, verdict = _band_model(source, choice, flags)
    fan = solved_fan(hamiltonian, landau, flags.mesh)
    if fan.spectra and flags.csv is not None:
        write_gaps(hamiltonian, fan.spectra, fan.settings, fan.path_for(flags.csv))
    if fan.spectra and flags.plot is not None:
        figure = plot_fan(fan.spectra, file_figure())
        set_band_title(figure, hamiltonian, *fan.title_parts())
        save_figure(figure, fan.path_for(flags.plot))

    record |= fan_record(hamiltonian, fan.spectra, fan.settings, fan.missing)
    if fan.spectra and flags.as_json:
        printing.print_json(record)
    elif fan.spectra:
        transport_report.print_fan(source, hamiltonian, record, fan, verdict)
    if fan.stopped_by is not None:
        raise fan.stopped_by


def _band_model(
    source: Source, choice: Choice, flags: TransportFlags
) -> tuple[Hamiltonian, Record, printing.Rows]:
    """Relax the layers, and return their band model, its record and the rows on their stability."""
    hamiltonian = choice(source.result())
    relaxed = hamiltonian.result if hamiltonian.is_relaxed else None
    stability, verdict = checked_stability(relaxed, flags.stability)
    settings: dict[str, Any] = hamiltonian.record()
    settings.pop("hopping", None)
    record = source.record(hamiltonian.result) | settings | {"stability": stability}
    return hamiltonian, record, verdict
