"""``moire-relax bands``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import click

from .. import checks
from ..geometry import lattice, zone
from ..geometry.zone_tables import write_bands, write_density
from ..plots.canvas import file_figure, save_figure
from . import options, printing
from .band_flags import BandModelFlags, band_options
from .bands_report import MEV_PER_EV, print_summary
from .flags import converted_by, group, parsed_into
from .hartree_flags import HARTREE_SETTINGS, HartreeFlags, hartree_options
from .options import FILE
from .rules import Needs, refuse, typed
from .source import Source, source_options
from .stack_flags import named_stack
from .values import Numbers
from .verdict import checked_stability

if TYPE_CHECKING:
    from ..bands.hamiltonian import Hamiltonian
    from ..bands.spectra import LocalSpectra

_RULES = (
    Needs(("by_layer", "curvature", "stm"), ("plot",)),
    Needs(("export_mesh", "q_max"), ("export",)),
    Needs(("broadening", "tip_layer"), ("stm", "ldos")),
    Needs(("group",), ("curvature", "export")),
    Needs(HARTREE_SETTINGS, ("hartree",)),
    Needs(("hartree",), ("filling",), "{flag} needs the electrons in a cell; give {needed} too."),
)
#: The flags that need the states, and not only the levels.
_NEED_STATES = ("chern", "by_layer", "curvature", "stm", "ldos", "export", "hartree")
#: The default of --count for a model of valence bands.
_VALENCE_COUNT = 3


def _stm_energy(energy_mev: float | None) -> float | None:
    """Return the energy of --stm in eV."""
    from ..bands.choice import from_mev

    return None if energy_mev is None else from_mev(energy_mev, "--stm", 2)


def _broadening(width_mev: float) -> float:
    """Return the width of --broadening in eV."""
    from ..bands.choice import from_mev
    from ..bands.levels import checked_broadening

    width = from_mev(checks.positive(width_mev, "--broadening"), "--broadening", 0.2)
    return checked_broadening(width, "--broadening")


@attrs.frozen(kw_only=True)
class BandsFlags:
    """The flags of ``bands``, beyond those that describe the layers. Energies are in eV."""

    band_model: BandModelFlags = attrs.field(metadata=group(BandModelFlags))
    #: The number of bands about neutrality.
    count: int
    #: Whether the isolated bands are listed, with their Chern numbers.
    chern: bool
    #: The electrons in a cell, for the Fermi level.
    filling: float | None
    interaction: HartreeFlags = attrs.field(metadata=group(HartreeFlags))
    #: The file for the picture.
    plot: str | None
    #: Whether the picture colours the bands by layer, and whether it shows the Berry curvature.
    by_layer: bool
    curvature: bool
    #: The energy of an STM's image in the picture, and the width of its levels.
    stm: float | None = attrs.field(metadata=converted_by(_stm_energy))
    broadening: float = attrs.field(metadata=converted_by(_broadening))
    #: The file for the local spectra, and the layer that they and the image show.
    ldos: str | None
    tip_layer: int
    #: The files for the bands, the density of states, the harmonics and the form factors.
    bands: str | None
    dos: str | None
    harmonics: str | None
    export: str | None
    #: The numbers of the bands for the curvature and the form factors, as given on the command
    #: line.
    group: tuple[float, ...] | None
    #: The points per side of the form factors' mesh, and their largest momentum transfer in 1/Å.
    export_mesh: int
    q_max: float | None
    #: The points along the path, and the points per side of the mesh over the zone.
    points: int
    mesh: int
    #: Whether the check of stability is forced or skipped. None leaves it to the problem.
    stability: bool | None
    as_json: bool

    @property
    def needs_all_levels(self) -> bool:
        """Whether every band of ``count`` is needed on the whole mesh."""
        return bool(self.plot or self.dos or self.ldos or self.chern)


@click.command()
@named_stack
@band_options
@click.option(
    "--count",
    default=6,
    help="The number of bands about neutrality. [default: 6, or a dichalcogenide's top 3]",
)
@click.option("--chern", is_flag=True, help="List the isolated bands, with their Chern numbers.")
@click.option(
    "--filling",
    type=float,
    metavar="ν",
    help="Find the Fermi level for this many electrons in a cell, counted from neutrality.",
)
@hartree_options
@click.option("--plot", type=FILE, help="Draw both valleys' bands, and the density of states.")
@click.option(
    "--by-layer", is_flag=True, help="Colour the bands in --plot by the layers that hold them."
)
@click.option("--curvature", is_flag=True, help="Add the Berry curvature of --group to --plot.")
@click.option(
    "--stm", type=float, metavar="meV", help="Add an STM's image at this energy in meV to --plot."
)
@click.option(
    "--broadening",
    default=2.0,
    metavar="meV",
    help="The width of each level in --stm and --ldos, in meV. [default: 2]",
)
@click.option(
    "--tip-layer",
    default=-1,
    help="The layer that --stm and --ldos show, from 0 at the bottom. [default: the top one]",
)
@click.option("--bands", type=FILE, help="Write the bands along a path through the zone as CSV.")
@click.option("--dos", type=FILE, help="Write the density of states as CSV.")
@click.option(
    "--ldos", type=FILE, help="Write dI/dV at AA, AB, BA and SP as CSV, and add it to --plot."
)
@click.option(
    "--harmonics",
    type=FILE,
    help="Write the harmonics of the tunnelling and the gauge field as CSV.",
)
@click.option("--export", type=FILE, help="Write the levels and form factors of --group as .npz.")
@click.option(
    "--group",
    type=Numbers(),
    metavar="BANDS",
    help="The bands for --curvature and --export, such as 1 or -1,1. [default: the flat bands]",
)
@click.option(
    "--export-mesh",
    default=12,
    show_default=True,
    help="The points along each side of the mesh of k in --export.",
)
@click.option(
    "--q-max",
    type=float,
    metavar="1/Å",
    help="The largest momentum transfer in --export, in 1/Å. [default: 3 times the RMS length of "
    "the moiré's reciprocal vectors]",
)
@click.option(
    "--points",
    default=120,
    show_default=True,
    help="The number of points along the bands' path through the zone.",
)
@click.option(
    "--mesh",
    default=18,
    show_default=True,
    help="The points along each side of the mesh over the zone.",
)
@options.stability_option
@options.json_option
@source_options()
@parsed_into(BandsFlags, _RULES)
def bands(source: Source, flags: BandsFlags) -> None:
    """Print the flat bands' width and gaps, the Dirac points, and on request Chern numbers.

    The layers are a bilayer, a KIND of stack, a stack's FILE, or a --result. A dichalcogenide gets
    its top valence bands, with their widths, gaps and Chern numbers.
    """
    from ..bands.choice import Choice

    choice = flags.band_model.choice() or Choice()
    kind = choice.checked(source.layout)[0]
    if kind.RULES.valence_only:  # A model of valence bands has defaults of its own.
        count = flags.count if typed("count") else _VALENCE_COUNT
        flags = attrs.evolve(flags, chern=True, count=count)
    _check_request(source, kind, flags)
    band_numbers = _band_numbers(source, kind, flags)
    _check_export(source, band_numbers, flags)
    tables = (flags.bands, flags.dos, flags.ldos, flags.harmonics, flags.export)
    options.check_outputs(*tables, plot=flags.plot)

    hamiltonian = choice(source.result())
    relaxed = hamiltonian.result if hamiltonian.is_relaxed else None
    stability, verdict = checked_stability(relaxed, flags.stability)
    solved = flags.interaction.solved(hamiltonian, flags.filling)
    if solved is not None:
        hamiltonian = solved.hamiltonian
    findings = _findings(hamiltonian, flags)
    if solved is not None:
        findings["hartree"] = solved.record()
    if flags.ldos is not None:
        spectra = _written_spectra(hamiltonian, flags.ldos, flags)
        findings["local_spectra"] = _spectra_record(hamiltonian, spectra)
        findings["mesh_errors"]["density_of_states"] = spectra.mesh_error
    _write_tables(hamiltonian, band_numbers, flags)
    _draw(hamiltonian, band_numbers, flags)

    settings = {key: value for key, value in hamiltonian.record().items() if key != "hopping"}
    record = source.record(hamiltonian.result) | settings | findings | {"stability": stability}
    if flags.as_json:
        printing.print_json(record)
    else:
        print_summary(source, hamiltonian, record, verdict)


def _check_request(source: Source, kind: type[Hamiltonian], flags: BandsFlags) -> None:
    """Raise InputError, before the solve, for what this band model cannot give."""
    from ..bands.levels import check_level_count, checked_count, checked_filling
    from ..bands.orbital_layers import orbital_layers
    from ..bands.valley import checked_cutoff

    need_states = typed(*_NEED_STATES)
    if need_states:
        cutoff = checked_cutoff(source.layout, flags.band_model.cutoff, kind.RULES)
        kind.RULES.check_whole(
            source.layout, cutoff, f"The states for {need_states[0]}", "Leave it out, or give"
        )
    if kind.RULES.valence_only:
        refuse(("harmonics",), "{flag} is for graphene's tunnelling; leave it out.")
    checked_count(flags.count, kind.RULES, "--count")
    checks.whole(flags.points, "--points", 4, zone.MAX_POINTS)
    checks.whole(flags.mesh, "--mesh", 3, zone.MAX_MESH)
    checks.position(flags.tip_layer, "--tip-layer", orbital_layers(source.layout).count)
    if flags.needs_all_levels:
        check_level_count(flags.mesh**2, flags.count + 2)
    if flags.plot or flags.bands:
        check_level_count(flags.points, flags.count)
    if flags.filling is not None:
        checked_filling(flags.filling, kind.RULES, "--filling")
    if flags.interaction.hartree is not None:
        cutoff = checked_cutoff(source.layout, flags.band_model.cutoff, kind.RULES)
        flags.interaction.check(kind.RULES.size(source.layout, cutoff))


def _band_numbers(source: Source, kind: type[Hamiltonian], flags: BandsFlags) -> Sequence[int]:
    """Return the numbers of the bands of --group, which are the flat bands if none is given."""
    from ..bands.bloch import checked_bands, numbers_of
    from ..bands.valley import MAX_SIZE

    if not flags.group:
        return numbers_of(kind.RULES.first_bands(lattice.cell_count(source.layout.supercell)))
    # A number that is not a valid band number stays a float, so that its refusal shows it briefly.
    given = [
        int(number) if number.is_integer() and abs(number) <= MAX_SIZE else number
        for number in flags.group
    ]
    return numbers_of(checked_bands(given, kind.RULES, "--group"))


def _check_export(source: Source, band_numbers: Sequence[int], flags: BandsFlags) -> None:
    """Raise InputError, before the solve, if the form factors of --export cannot be made."""
    from ..bands.export import transfers

    if flags.export is not None:
        checks.whole(flags.export_mesh, "--export-mesh", 1, zone.MAX_MESH)
        checks.optional_positive(flags.q_max, "--q-max")
        transfers(source.layout, len(band_numbers), flags.export_mesh, flags.q_max)


def _findings(hamiltonian: Any, flags: BandsFlags) -> dict[str, Any]:
    """Return the record of the flat bands, the Dirac points, and what else was asked for."""
    from ..bands.groups import groups, survey
    from ..bands.levels import has_states
    from ..bands.orbital_layers import orbital_layers

    record: dict[str, Any] = {}
    # The searches below reuse the levels on this mesh.
    with printing.counting("points of the mesh", hamiltonian.forecast) as progress:
        survey(hamiltonian, _levels_needed(hamiltonian, flags), flags.mesh, progress)
    with printing.counting("steps to the band edges") as progress:
        flat_bands = hamiltonian.flat_bands(flags.mesh, progress=progress)
    record["flat_bands"] = flat_bands._asdict()
    mesh_errors = {"edges": flat_bands.mesh_error}
    if not hamiltonian.RULES.valence_only:
        record["dirac_points"] = None
        if has_states(hamiltonian):
            with printing.counting("steps to the Dirac points") as progress:
                closest = hamiltonian.dirac_points(flags.mesh, progress=progress)
            record["dirac_points"] = closest._asdict() | {"gaps": closest.gaps}
        record["tunnelling"] = None
        if orbital_layers(hamiltonian.layout).lowest_moire is not None:
            record["tunnelling"] = hamiltonian.tunnelling._asdict()
    if flags.chern:
        with printing.counting("steps to the Chern numbers") as progress:
            record["groups"] = groups(hamiltonian, flags.count, flags.mesh, progress)
        mesh_errors["edges"] = max(
            flat_bands.mesh_error, *(each["mesh_error"] for each in record["groups"])
        )
    if flags.filling is not None:
        with printing.counting("points to the Fermi level") as progress:
            level = hamiltonian.fermi_level(flags.filling, flags.mesh, progress=progress)
        record |= {"filling": flags.filling, "fermi_level": level}
        mesh_errors["fermi_level"] = hamiltonian.fermi_level_error(flags.filling, flags.mesh)
    if flags.dos or flags.plot:
        with printing.counting("steps to the density of states") as progress:
            density = hamiltonian.density_of_states(flags.mesh, flags.count, progress=progress)
        mesh_errors["density_of_states"] = density.mesh_error
    return record | {"mesh": flags.mesh, "mesh_errors": mesh_errors}


def _levels_needed(hamiltonian: Hamiltonian, flags: BandsFlags) -> int:
    """Return how many levels on the mesh serve every question, so that it is solved once.

    Each question needs its own bands, and one more on either side.
    """
    rules = hamiltonian.RULES
    wanted = [rules.first_bands(lattice.cell_count(hamiltonian.layout.supercell))]
    if flags.needs_all_levels:
        wanted.append(rules.band_indices(flags.count))
    if flags.filling is not None:
        filled_bands = flags.filling / rules.flavours
        wanted.append(range(math.floor(filled_bands), math.ceil(filled_bands)))
    return max(rules.count_for(range(each.start - 1, each.stop + 1)) for each in wanted)


def _written_spectra(hamiltonian: Hamiltonian, path: str, flags: BandsFlags) -> LocalSpectra:
    """Write the file of --ldos, and return its spectra."""
    from ..bands.tables import write_spectra

    with printing.counting("steps to the local spectra") as progress:
        spectra = hamiltonian.local_spectra(
            None, flags.broadening, flags.mesh, flags.count, flags.tip_layer, progress=progress
        )
    write_spectra(spectra, hamiltonian.RULES.flavours, path)
    return spectra


def _spectra_record(hamiltonian: Hamiltonian, spectra: LocalSpectra) -> dict[str, Any]:
    """Return the record of where the local spectra were taken, and of their heights' error."""
    from ..bands.spectra import nearest_moire

    return {
        "layer": spectra.layer,
        "interface": nearest_moire(hamiltonian.result.layout, spectra.layer),
        "points": spectra.points,
        "broadening": spectra.broadening,
        "height_error": spectra.height_error,
    }


def _write_tables(hamiltonian: Any, band_numbers: Sequence[int], flags: BandsFlags) -> None:
    """Write the files of --dos, --harmonics, --bands and --export."""
    from ..bands.tables import write_harmonics

    if flags.dos is not None:
        density = hamiltonian.density_of_states(flags.mesh, flags.count)
        write_density(density, flags.dos, "meV", MEV_PER_EV)
    if flags.harmonics is not None:
        write_harmonics(hamiltonian, flags.harmonics)
    if flags.bands is not None:
        paths = {}
        for name, valley in (("plus", 1), ("minus", -1)):
            with printing.counting("points of the path") as progress:
                paths[name] = hamiltonian.path(flags.points, flags.count, valley, progress=progress)
        write_bands(paths, flags.bands, "meV", MEV_PER_EV)
    if flags.export is not None:
        with printing.counting("steps of the form factors") as progress:
            hamiltonian.export(
                flags.export, band_numbers, flags.export_mesh, flags.q_max, progress=progress
            )


def _draw(hamiltonian: Hamiltonian, band_numbers: Sequence[int], flags: BandsFlags) -> None:
    """Draw the picture of --plot, if one was asked for."""
    from ..plots.bands import plot_bands

    if flags.plot is None:
        return
    with printing.counting("steps of the picture") as progress:
        figure = plot_bands(
            hamiltonian,
            file_figure(),
            points=flags.points,
            count=flags.count,
            mesh=flags.mesh,
            filling=flags.filling,
            by_layer=flags.by_layer,
            stm=flags.stm,
            broadening=flags.broadening,
            ldos=flags.ldos is not None,
            tip_layer=flags.tip_layer,
            curvature=band_numbers if flags.curvature else None,
            progress=progress,
        )
    save_figure(figure, flags.plot)
