"""``moire-relax bands``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import attrs
import click
import numpy as np

from .. import checks
from ..errors import InputError, UnsupportedProblemError
from ..geometry import zone
from ..geometry.zone_tables import write_bands, write_density
from ..models.bilayer import Bilayer, flat_spacing
from ..plots.canvas import file_figure, save_figure
from ..result.sublattice_shift import checked_shift
from . import options, printing
from .options import FILE
from .source import Source, source_options
from .verdict import checked_stability

if TYPE_CHECKING:
    from ..bands.hamiltonian import Hamiltonian

_MEV = 1e3


@click.command()
@click.option("--hamiltonian", default="projected", metavar="projected|dirac", help="The model.")
@click.option("--cutoff", type=float, metavar="1/Å", help="Of the plane waves (2ḡ + 0.11).")
@click.option("--rigid", "--unrelaxed", is_flag=True, help="Leave out relaxation and corrugation.")
@click.option("--spacing", type=float, metavar="Å", help="Flat layers this far apart; projected.")
@click.option("--sublattice-shift", type=float, metavar="κ", help="Under shear, from 0 to 1 (0).")
@click.option("--hbar-v", type=float, metavar="eV·Å", help="Of dirac (5.253).")
@click.option("--w-aa", type=float, metavar="eV", help="Of dirac, before relaxation (0.0797).")
@click.option("--w-ab", type=float, metavar="eV", help="Of dirac, before relaxation (0.0975).")
@click.option("--beta", type=float, help="Of dirac: the Grüneisen parameter (3.14).")
@click.option("--count", default=6, show_default=True, help="How many bands, about neutrality.")
@click.option("--plot", type=FILE, help="Draw both valleys' bands, and the density of states.")
@click.option("--bands", type=FILE, help="Write the bands along the path as CSV.")
@click.option("--dos", type=FILE, help="Write the density of states as CSV.")
@click.option("--harmonics", type=FILE, help="Write the tunnelling and the gauge field as CSV.")
@click.option("--points", default=120, show_default=True, help="Along the path.")
@click.option("--mesh", default=18, show_default=True, help="Points a side, over the zone.")
@options.stability_option
@options.json_option
@source_options()
def bands(
    source: Source,
    hamiltonian: str,
    count: int,
    plot: str | None,
    bands: str | None,
    dos: str | None,
    harmonics: str | None,
    points: int,
    mesh: int,
    stability: bool | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Print the flat bands' width and gaps, the Dirac points and the effective tunnelling."""
    from ..bands.hamiltonian import checked_count
    from ..bands.tables import write_harmonics
    from ..plots.bands import plot_bands

    checked_count(count, "--count")
    checks.whole(points, "--points", 4, zone.MAX_POINTS)
    checks.whole(mesh, "--mesh", 3, zone.MAX_MESH)
    options.check_outputs(bands, dos, harmonics, plot=plot, source=source.path)
    chosen = _hamiltonian(source, hamiltonian, settings)
    found, verdict = checked_stability(None if chosen.rigid else chosen.result, stability)
    states = None
    if plot is not None or dos is not None:  # first, since the searches then reuse its mesh
        with printing.counting("points of the mesh", chosen.forecast) as progress:
            states = chosen.density_of_states(mesh, count, progress=progress)
    with printing.counting("steps to the band edges", chosen.forecast * (not states)) as progress:
        flat = chosen.flat_bands(mesh, progress=progress)
    with printing.counting("steps to the Dirac points") as progress:
        closest = chosen.dirac_points(mesh, progress=progress)
    if dos is not None and states is not None:
        write_density(states, dos, "meV", _MEV)
    if harmonics is not None:
        write_harmonics(chosen, harmonics)
    if bands is not None:
        paths = {}
        for name, valley in (("plus", 1), ("minus", -1)):
            with printing.counting("points of the path") as progress:
                paths[name] = chosen.path(points, count, valley, progress=progress)
        write_bands(paths, bands, "meV", _MEV)
    if plot is not None:
        with printing.counting("steps of the picture") as progress:
            sizes = {"points": points, "count": count, "mesh": mesh}
            save_figure(plot_bands(chosen, file_figure(), **sizes, progress=progress), plot)
    record = {
        **chosen.result.problem_record(),
        "hamiltonian": type(chosen).__name__,
        **{key: getattr(chosen, key) for key in settings if hasattr(chosen, key)},
        "flat_bands": flat._asdict(),
        "dirac_points": closest._asdict() | {"gaps": closest.gaps},
        "tunnelling": chosen.tunnelling._asdict(),
        "error_estimate": chosen.error_estimate,
        "stability": found,
    }
    if as_json:
        printing.print_json(record)
    else:
        _print_summary(chosen, record, verdict)


def _hamiltonian(source: Source, name: str, settings: dict[str, Any]) -> Hamiltonian:
    """What can be refused is refused before the solve."""
    from ..bands.dirac import DiracHamiltonian
    from ..bands.hamiltonian import check_graphene
    from ..bands.projected import ProjectedHamiltonian
    from ..bands.valley import checked_cutoff

    if source.geometry is None or source.stack is not None or source.max_cells > 1:
        raise UnsupportedProblemError(
            "Bands are those of two layers on one moiré cell, and not of a stack or a supercell. "
            "Give --twist alone, or a file that solve saved without --supercell."
        )
    kinds: dict[str, Any] = {"projected": ProjectedHamiltonian, "dirac": DiracHamiltonian}
    kind = kinds[name := checks.choice(name, "--hamiltonian", kinds)]
    given = {key: value for key, value in settings.items() if value is not None}
    if strange := sorted(given.keys() - attrs.fields_dict(kind).keys()):
        flag = strange[0].replace("_", "-")
        raise InputError(
            f"--{flag} is no setting of {name}; leave it out, or change --hamiltonian."
        )
    checked_shift(given.get("sublattice_shift", 0), "--sublattice-shift")
    check_graphene(bilayer := Bilayer.from_model(source.model))
    checked_cutoff(source.geometry, settings["cutoff"], kind.MAX_CUTOFF)
    if kind is ProjectedHamiltonian:
        flat_spacing(bilayer, settings["spacing"])
    return kind(source.result(), **given)


def _print_summary(chosen: Hamiltonian, record: dict[str, Any], verdict: list[Any]) -> None:
    result, flat = chosen.result, {key: _MEV * x for key, x in record["flat_bands"].items()}
    rows = printing.problem_rows(result.layout)
    field = f"{type(result.solver).__name__}, with an error of {result.error_estimate:.1g} in δU"
    rows.append(("relaxation", "none: rigid, flat layers" if chosen.rigid else field))
    rows.append(("hamiltonian", f"{record['hamiltonian']}, cutoff {chosen.cutoff:.3f}/Å"))
    if chosen.sublattice_shift:
        rows.append(("sublattices", f"shifted, with κ = {chosen.sublattice_shift:.4g}"))
    elif result.sublattices and not chosen.rigid and hasattr(chosen, "hopping"):
        rows.append(("sublattices", "as in the structure"))
    rows.append(
        ("flat bands", "{width:.2f} meV wide, from {bottom:z.2f} to {top:z.2f}".format(**flat))
    )
    for side in ("below", "above"):
        gap = round(flat[f"gap_{side}"], 2)
        note = ": the bands overlap" if gap < 0 else ""
        rows.append((f"gap {side}", f"{gap:z.2f} meV{note}"))
    for k, energy, gap in zip(*record["dirac_points"].values(), strict=True):
        place = "{:z.2f} meV, at k = ({:z.3f}, {:z.3f})".format(_MEV * energy, *k)
        opened = ("closest approach", f"{place}, with a gap of {_MEV * gap:.3g} meV")
        rows.append(opened if gap else ("Dirac point", place))
    for name, values in record["tunnelling"].items():
        shown = values[:1] if np.ptp(values) < 1e-6 else values
        rows.append((f"w_{name[2:].upper()}", ", ".join(f"{_MEV * w:.2f}" for w in shown) + " meV"))
    error = printing.error_words(_MEV * chosen.error_estimate, "meV")
    printing.print_table([*rows, ("error estimate", f"{error}, from the cutoff"), *verdict])
