"""The summaries that ``moire-relax transport`` prints."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

from ..models.records import Record
from ..numerics.arrays import Floats
from . import printing
from .bands_report import MEV_PER_EV, band_model_rows
from .printing import Rows
from .source import Source

if TYPE_CHECKING:
    from ..bands.hamiltonian import Hamiltonian
    from ..transport.overview import Overview
    from .fan import Fan

#: The numbers are printed for up to so many pairs of a filling and a field, which fill a screen.
_MOST_PRINTED = 30
#: The number of a fan's lines that are printed.
_MAIN_LINES = 14
#: A Hall density of so many times the density is near a pole, where any relative error is large.
_DIVERGING = 10


def print_transport(
    source: Source, hamiltonian: Hamiltonian, record: Record, overview: Overview, verdict: Rows
) -> None:
    """Print the settings, open contours and van Hove points, and the numbers if they are few."""
    transport = overview.transport
    error = printing.error_words(MEV_PER_EV * hamiltonian.error_estimate, "meV")
    rows = band_model_rows(source, hamiltonian, record)
    rows += [
        _full_filling_row(record),
        ("fillings", printing.axis_words(transport.fillings, "")),
        ("fields", printing.axis_words(transport.fields, " T")),
        ("relaxation time", f"{overview.tau:g} ps"),
        *_open_rows(overview),
        *_mesh_rows(overview),
        ("error estimate", f"{error}, from the cutoff"),
        *verdict,
        ("left out", "interactions, temperature, Landau levels and magnetic breakdown"),
    ]
    printing.print_table(rows)
    printing.echo()
    _print_van_hove_points(hamiltonian, overview)
    printing.echo()
    if transport.hall_density.size <= _MOST_PRINTED:
        _print_numbers(overview)
    else:
        printing.echo("The resistivities and the Hall density are in --csv, --json and --plot.")


def print_fan(
    source: Source, hamiltonian: Hamiltonian, record: Record, fan: Fan, verdict: Rows
) -> None:
    """Print a fan's settings and errors, and its most prominent lines."""
    settings = fan.settings
    lowest = fan.spectra[0]
    highest = fan.spectra[-1]
    fluxes = f"{lowest.flux}, at {lowest.field:.4g} T"
    if len(fan.spectra) > 1:
        fluxes = f"{len(fan.spectra)} from {fluxes}, to {highest.flux}, at {highest.field:.4g} T"
    if fan.missing:
        fluxes += f"; UNFINISHED, with {len(fan.missing)} missing"
    zeeman = f"g = {settings.g_factor:g}"
    if not settings.g_factor:
        zeeman = "left out; --g-factor adds it"
        if hamiltonian.RULES.valence_only:
            zeeman += ", and in a valence band it rivals the cyclotron energy"
    gap_count = sum(len(spectrum.gaps) for spectrum in fan.spectra)
    gaps = f"{gap_count} of at least {MEV_PER_EV * settings.min_gap:g} meV"
    doubtful_count = sum(len(spectrum.doubtful_gaps) for spectrum in fan.spectra)
    if doubtful_count:
        gaps += f", and {doubtful_count} more in doubt, which only --json has"
    errors = [(spectrum.error_estimate, spectrum.mesh_error) for spectrum in fan.spectra]
    error, mesh_error = (
        printing.error_words(MEV_PER_EV * worst, "meV") for worst in np.max(errors, axis=0)
    )
    rows = band_model_rows(source, hamiltonian, record)
    rows += [
        _full_filling_row(record),
        ("fluxes", fluxes),
        ("bands", f"the {settings.bands} nearest neutrality"),
        ("Zeeman energy", zeeman),
        ("gaps", gaps),
        ("mesh", f"{settings.mesh} × {settings.mesh}, with an error of {mesh_error} in the edges"),
        ("error estimate", f"{error}, from the cutoff, at the worst flux"),
        *verdict,
        ("left out", "interactions, temperature and disorder"),
    ]
    printing.print_table(rows)
    _print_lines(fan, record["full_density"] / record["full_filling"])


def _full_filling_row(record: Record) -> tuple[str, str]:
    """Return the row of the density at which one band is full."""
    density = _density_words(record["full_density"])
    return "full filling", f"{density} cm⁻², with {record['full_filling']} carriers a cell"


def _density_words(density: float) -> str:
    """Return a density as --full-density takes it, such as 3.370e12, or "-" if it is undefined."""
    return _number_words(density, ".3e").replace("e+", "e") if density else "0"


def _open_rows(overview: Overview) -> Rows:
    """Return the rows that tell at which fillings there are open contours."""
    texts = [
        f"between the van Hove points at ν = {low:z.3f} and {high:z.3f}"
        for low, high in overview.open_ranges
    ]
    fillings = np.unique(overview.transport.fillings)
    is_elsewhere = np.isin(fillings, overview.open_elsewhere)
    pairs = zip(fillings, is_elsewhere, strict=True)
    for is_open, run in itertools.groupby(pairs, key=lambda pair: pair[1]):
        first, *rest = (filling for filling, _ in run)
        if is_open and rest:
            texts.append(f"at the sampled fillings from ν = {first:zg} to {rest[-1]:zg}")
        elif is_open:
            texts.append(f"at the sampled filling ν = {first:zg}")
    if not texts:
        texts = ["none at these fillings, or between the van Hove points"]
    return [("" if index else "open contours", text) for index, text in enumerate(texts)]


def _mesh_rows(overview: Overview) -> Rows:
    """Return the rows of the mesh, and of its errors at most fillings and at worst."""
    transport = overview.transport
    level_error = printing.error_words(MEV_PER_EV * transport.fermi_level_error.max(), "meV")
    side = overview.mesh
    resistivity_error = _error_over_fillings(transport.resistivity_error, transport.fillings)
    hall_error = _error_over_fillings(transport.hall_density_error, transport.fillings)
    if _diverges(overview, int(transport.hall_density_error.argmax())):
        hall_error += ", where it diverges"
    return [
        ("mesh", f"{side} × {side}, with an error of {level_error} in the Fermi level"),
        ("mesh's error in ρ", resistivity_error),
        ("mesh's error in n_H", hall_error),
    ]


def _error_over_fillings(errors: Floats, fillings: Floats) -> str:
    """Return relative errors in words: the median and the worst, or the one of a single filling."""
    worst = _share_words(errors.max())
    if len(errors) == 1:
        return worst
    median = _share_words(float(np.median(errors.clip(max=1))))
    return f"{median} as a rule; at worst {worst}, at ν = {fillings[errors.argmax()]:zg}"


def _diverges(overview: Overview, row: int) -> bool:
    """Return whether the Hall density at one filling is far beyond its density, at some field."""
    transport = overview.transport
    limit = _DIVERGING * abs(transport.densities[row])
    return bool((abs(transport.hall_density[row]) > limit).any())


def _share_words(error: float) -> str:
    """Return a relative error in percent."""
    if error >= 1:
        return "100 % or more"
    percent = 100 * error
    return printing.error_words(percent, "%") if percent < 1 else f"{percent:.0f} %"


def _print_van_hove_points(hamiltonian: Hamiltonian, overview: Overview) -> None:
    """Print a line for each van Hove point."""
    saddles = overview.saddles
    if not len(saddles.energies):
        bands = ", ".join(map(str, overview.bands))
        printing.echo(
            f"No van Hove point was found in the bands that these fillings reach: {bands}."
        )
        return
    table = [["van Hove point", "energy (meV)", "filling", "density (cm⁻²)"]]
    for band, energy, filling in zip(
        saddles.bands, saddles.energies, saddles.fillings, strict=True
    ):
        density = _density_words(float(hamiltonian.carrier_density(filling)))
        table.append([f"band {band}", f"{MEV_PER_EV * energy:z.2f}", f"{filling:z.3f}", density])
    printing.print_table(table, numeric=True)


def _print_numbers(overview: Overview) -> None:
    """Print a line for each filling and field."""
    from ..transport.overview import principal_resistivities

    transport = overview.transport
    larger, smaller, angle = principal_resistivities(transport.resistivity)
    titles = ["filling", "n (cm⁻²)", "E_F (meV)", "B (T)", "ρ max (Ω)", "ρ min (Ω)", "axis (°)"]
    table = [[*titles, "n_H (cm⁻²)", "contours"]]
    for index, filling in enumerate(transport.fillings):
        contours = "open" if transport.is_open[index] else "closed"
        if not transport.conductivity[index].any():
            contours = "none"
        for column, field in enumerate(transport.fields):
            table.append(
                [
                    f"{filling:zg}",
                    _density_words(transport.densities[index]),
                    f"{MEV_PER_EV * transport.fermi_levels[index]:z.2f}",
                    f"{field:zg}",
                    _number_words(larger[index, column], ".5g"),
                    _number_words(smaller[index, column], ".5g"),
                    _number_words(angle[index, column], "z.1f"),
                    _density_words(transport.hall_density[index, column]),
                    contours,
                ]
            )
    printing.print_table(table, numeric=True, notes=True)


def _number_words(number: float, form: str) -> str:
    """Return a number in this format, or "-" if it is undefined."""
    return format(number, form) if math.isfinite(number) else "-"


def _print_lines(fan: Fan, per_electron: float) -> None:
    """Print the most prominent lines of a fan, by their density at zero field in cm⁻²."""
    from ..transport.fan import fan_lines

    lines = fan_lines(fan.spectra)
    if not lines:
        return
    fields = {spectrum.flux: spectrum.field for spectrum in fan.spectra}
    table = [["line (s, t)", "n at 0 T (cm⁻²)", "fluxes", "widest gap (meV)", "at B (T)"]]
    for line in sorted(lines[:_MAIN_LINES]):
        widest = int(np.argmax(line.widths))
        table.append(
            [
                f"({line.s}, {line.t})",
                _density_words(line.s * per_electron),
                str(len(line.fluxes)),
                f"{MEV_PER_EV * line.widths[widest]:.2f}",
                f"{fields[line.fluxes[widest]]:.4g}",
            ]
        )
    printing.echo()
    printing.print_table(table, numeric=True)
    if len(lines) > _MAIN_LINES:
        printing.echo(f"These are the main ones of {len(lines)} lines; --csv has every gap.")
