"""``moire-relax bands``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from .. import checks
from ..errors import InputError
from ..geometry import lattice, zone
from ..geometry.zone_tables import write_bands, write_density
from ..plots.canvas import file_figure, save_figure
from . import options, printing
from .band_flags import band_options, choice_of
from .bands_report import print_summary
from .lengths import typed
from .options import FILE
from .source import Source, source_options
from .stack_flags import named_stack
from .values import Numbers
from .verdict import checked_stability

if TYPE_CHECKING:
    from ..bands.hamiltonian import Hamiltonian

_MEV = 1e3
#: Each flag that only changes another's work, with those others.
_SERVES = {
    **dict.fromkeys(("by_layer", "curvature", "stm"), ("plot",)),
    **dict.fromkeys(("export_mesh", "q_max"), ("export",)),
    "broadening": ("stm",),
    "group": ("curvature", "export"),
}


@click.command()
@named_stack
@band_options
@click.option(
    "--count", default=6, help="How many bands, about neutrality (6, or 3 valence bands)."
)
@click.option("--chern", is_flag=True, help="List the isolated bands, with their Chern numbers.")
@click.option("--filling", type=float, metavar="ν", help="Electrons a cell, for the Fermi level.")
@click.option("--plot", type=FILE, help="Draw both valleys' bands, and the density of states.")
@click.option("--by-layer", is_flag=True, help="Colour those bands by the layers that hold them.")
@click.option("--curvature", is_flag=True, help="Also draw the Berry curvature of --group.")
@click.option("--stm", type=float, metavar="meV", help="Also draw an STM's image at this energy.")
@click.option("--broadening", default=2.0, metavar="meV", help="Of that image's levels (2).")
@click.option("--bands", type=FILE, help="Write the bands along the path as CSV.")
@click.option("--dos", type=FILE, help="Write the density of states as CSV.")
@click.option("--harmonics", type=FILE, help="Write the tunnelling and the gauge field as CSV.")
@click.option("--export", type=FILE, help="Write the levels and form factors of --group as .npz.")
@click.option("--group", type=Numbers(), metavar="BANDS", help="As 1, or -1,1 (the flat bands).")
@click.option("--export-mesh", default=12, show_default=True, help="Points a side, in --export.")
@click.option("--q-max", type=float, metavar="1/Å", help="The longest transfer in --export (3ḡ).")
@click.option("--points", default=120, show_default=True, help="Along the path.")
@click.option("--mesh", default=18, show_default=True, help="Points a side, over the zone.")
@options.stability_option
@options.json_option
@source_options()
def bands(source: Source, stability: bool | None, as_json: bool, **asked: Any) -> None:
    """Print the flat bands' width and gaps, the Dirac points, and on request Chern numbers.

    The layers are a bilayer, a KIND of stack, a stack's FILE, or a --result. A dichalcogenide gets
    its top valence bands, with their widths, gaps and Chern numbers.
    """
    from ..bands.choice import Choice

    choice = choice_of(asked) or Choice()
    _check(source, choice.checked(source.layout)[0], choice.settings.get("cutoff"), asked)
    chosen = choice(source.result())
    found, verdict = checked_stability(chosen.result if chosen.is_relaxed else None, stability)
    record = _findings(chosen, asked)
    _write(chosen, asked)
    settings = {key: x for key, x in chosen.record().items() if key != "hopping"}
    record = source.record(chosen.result) | settings | record | {"stability": found}
    if as_json:
        printing.print_json(record)
    else:
        print_summary(source, chosen, record, verdict)


def _check(
    source: Source, kind: type[Hamiltonian], cutoff: float | None, asked: dict[str, Any]
) -> None:
    """Refuses before the solve, and turns the flags into the library's values."""
    from ..bands.bloch import checked_bands, numbers_of
    from ..bands.choice import from_mev
    from ..bands.export import transfers
    from ..bands.levels import check_level_count, checked_broadening, checked_count, checked_filling
    from ..bands.valley import MAX_SIZE, checked_cutoff

    for key, others in _SERVES.items():
        if (flags := typed(key)) and not typed(*others):
            needed = " or ".join(f"--{other}" for other in others)
            raise InputError(f"{flags[0]} is for {needed}; give that too.")
    if flags := typed("chern", "by_layer", "curvature", "stm", "export"):
        cutoff = checked_cutoff(source.layout, cutoff, kind.RULES)
        kind.RULES.check_whole(
            source.layout, cutoff, f"The states for {flags[0]}", "Leave it out, or give"
        )
    if kind.RULES.filled == 1:
        asked |= {"chern": True, "count": asked["count"] if typed("count") else 3}
        if asked["harmonics"] is not None:
            raise InputError("--harmonics is for graphene's tunnelling; leave it out.")
    checked_count(asked["count"], kind.RULES, "--count")
    checks.whole(asked["points"], "--points", 4, zone.MAX_POINTS)
    checks.whole(asked["mesh"], "--mesh", 3, zone.MAX_MESH)
    if asked["plot"] or asked["dos"] or asked["chern"]:
        check_level_count(asked["mesh"] ** 2, asked["count"] + 2)
    if asked["plot"] or asked["bands"]:
        check_level_count(asked["points"], asked["count"])
    if asked["filling"] is not None:
        checked_filling(asked["filling"], kind.RULES, "--filling")
    if asked["stm"] is not None:
        asked["stm"] = from_mev(asked["stm"], "--stm", 2)
    width = checks.positive(asked["broadening"], "--broadening")
    asked["broadening"] = checked_broadening(from_mev(width, "--broadening", 0.2), "--broadening")
    flat = kind.RULES.first_bands(lattice.cell_count(source.layout.supercell))
    given = [int(x) if x.is_integer() and abs(x) <= MAX_SIZE else x for x in asked["group"] or ()]
    asked["group"] = numbers_of(checked_bands(given, kind.RULES, "--group") if given else flat)
    if asked["export"] is not None:
        checks.whole(asked["export_mesh"], "--export-mesh", 1, zone.MAX_MESH)
        checks.optional_positive(asked["q_max"], "--q-max")
        transfers(source.layout, len(asked["group"]), asked["export_mesh"], asked["q_max"])
    files = (asked[key] for key in ("bands", "dos", "harmonics", "export"))
    options.check_outputs(*files, plot=asked["plot"], source=source.path)


def _findings(chosen: Any, asked: dict[str, Any]) -> dict[str, Any]:
    from ..bands.groups import groups, survey
    from ..bands.levels import has_states

    count, mesh = asked["count"], asked["mesh"]
    record: dict[str, Any] = {}
    with printing.counting("points of the mesh", chosen.forecast) as progress:
        wide = asked["plot"] or asked["dos"] or asked["chern"]  # the searches reuse this mesh
        if wide or has_states(chosen):
            survey(chosen, count + 2 if wide else 4, mesh, progress)
    with printing.counting("steps to the band edges") as progress:
        record["flat_bands"] = chosen.flat_bands(mesh, progress=progress)._asdict()
    if chosen.RULES.filled < 1:
        record["dirac_points"] = None
        if has_states(chosen):
            with printing.counting("steps to the Dirac points") as progress:
                closest = chosen.dirac_points(mesh, progress=progress)
            record["dirac_points"] = closest._asdict() | {"gaps": closest.gaps}
        record["tunnelling"] = chosen.tunnelling._asdict()
    if asked["chern"]:
        with printing.counting("steps to the Chern numbers") as progress:
            record["groups"] = groups(chosen, count, mesh, progress)
    if (filling := asked["filling"]) is not None:
        with printing.counting("points to the Fermi level") as progress:
            level = chosen.fermi_level(filling, mesh, progress=progress)
        record |= {"filling": filling, "fermi_level": level}
    return record


def _write(chosen: Any, asked: dict[str, Any]) -> None:
    from ..bands.tables import write_harmonics
    from ..plots.bands import plot_bands

    if asked["dos"] is not None:
        states = chosen.density_of_states(asked["mesh"], asked["count"])
        write_density(states, asked["dos"], "meV", _MEV)
    if asked["harmonics"] is not None:
        write_harmonics(chosen, asked["harmonics"])
    if asked["bands"] is not None:
        paths = {}
        for name, valley in (("plus", 1), ("minus", -1)):
            with printing.counting("points of the path") as progress:
                paths[name] = chosen.path(
                    asked["points"], asked["count"], valley, progress=progress
                )
        write_bands(paths, asked["bands"], "meV", _MEV)
    if asked["export"] is not None:
        with printing.counting("steps of the form factors") as progress:
            sizes = asked["export_mesh"], asked["q_max"]
            chosen.export(asked["export"], asked["group"], *sizes, progress=progress)
    if asked["plot"] is not None:
        keys = "points", "count", "mesh", "filling", "by_layer", "stm", "broadening"
        shown = {key: asked[key] for key in keys}
        shown["curvature"] = asked["group"] if asked["curvature"] else None
        with printing.counting("steps of the picture") as progress:
            figure = plot_bands(chosen, file_figure(), **shown, progress=progress)
        save_figure(figure, asked["plot"])
