"""Transport and Landau fans as CSV, and as records for JSON. A record's energies are in eV."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from ..bands.choice import MEV
from ..bands.hamiltonian import Hamiltonian
from ..io.csv_table import titled, write_csv
from ..io.writing import FilePath
from ..models.records import Record
from ..version import __version__
from .fan import FanSettings, density_of_one_electron
from .overview import Overview, full_filling, principal_resistivities

if TYPE_CHECKING:
    from .hofstadter import Hofstadter

#: The row and the column of each component of a tensor.
_COMPONENTS = {"xx": (0, 0), "xy": (0, 1), "yx": (1, 0), "yy": (1, 1)}
_PER_AREA = "1/cm^2"


def transport_record(hamiltonian: Hamiltonian, overview: Overview) -> Record:
    """Return the record of transport at many fillings, and of the van Hove points."""
    saddles = overview.saddles
    van_hove = saddles._asdict() | {"densities": hamiltonian.carrier_density(saddles.fillings)}
    larger, smaller, angle = principal_resistivities(overview.transport.resistivity)
    return {
        **_filling_record(hamiltonian),
        "tau": overview.tau,
        "mesh": overview.mesh,
        "bands": overview.bands,
        "van_hove_points": van_hove,
        "open_ranges": overview.open_ranges,
        **overview.transport._asdict(),
        "resistivity_max": larger,
        "resistivity_min": smaller,
        "resistivity_max_angle_deg": angle,
    }


def fan_record(
    hamiltonian: Hamiltonian,
    spectra: Sequence[Hofstadter],
    settings: FanSettings,
    missing: Sequence[Fraction],
) -> Record:
    """Return the record of a fan. Each flux is the pair of p and q."""
    fan = []
    for spectrum in spectra:
        densities = density_of_one_electron(spectrum) * spectrum.fillings
        additions = {
            "flux": spectrum.flux.as_integer_ratio(),
            "densities": densities,
            "mesh_error": spectrum.mesh_error,
            "doubtful_gaps": spectrum.doubtful_gaps,
        }
        fan.append(spectrum._asdict() | additions)
    return {
        **_filling_record(hamiltonian),
        "count": settings.bands,
        "mesh": settings.mesh,
        "g_factor": settings.g_factor,
        "min_gap": settings.min_gap,
        "missing_fluxes": [flux.as_integer_ratio() for flux in sorted(missing)],
        "fan": fan,
    }


def write_transport(hamiltonian: Hamiltonian, overview: Overview, path: FilePath) -> None:
    """Write a row for each filling and field."""
    transport = overview.transport
    field_count = len(transport.fields)
    larger, smaller, angle = principal_resistivities(transport.resistivity)
    columns: dict[str, Any] = {
        "filling": transport.fillings.repeat(field_count),
        titled("density", _PER_AREA): transport.densities.repeat(field_count),
        titled("field", "T"): np.tile(transport.fields, len(transport.fillings)),
        titled("fermi_level", "meV"): MEV * transport.fermi_levels.repeat(field_count),
        "is_open": transport.is_open.repeat(field_count).astype(int),
        titled("hall_density", _PER_AREA): transport.hall_density.ravel(),
        titled("resistivity_max", "ohm"): larger.ravel(),
        titled("resistivity_min", "ohm"): smaller.ravel(),
        titled("resistivity_max_angle_deg", "degree"): angle.ravel(),
    }
    for name, unit in (("resistivity", "ohm"), ("conductivity", "S")):
        tensors = getattr(transport, name).reshape(-1, 2, 2)
        for axes, (row, column) in _COMPONENTS.items():
            columns[titled(f"{name}_{axes}", unit)] = tensors[:, row, column]
    columns |= {
        titled("fermi_level_error", "meV"): MEV * transport.fermi_level_error.repeat(field_count),
        "resistivity_error": transport.resistivity_error.repeat(field_count),
        "hall_density_error": transport.hall_density_error.repeat(field_count),
        titled("breakdown_field", "T"): transport.breakdown_fields.repeat(field_count),
    }
    settings = {titled("tau", "ps"): overview.tau, "mesh": overview.mesh}
    _write_with_settings(columns, settings, hamiltonian, path)


def write_gaps(
    hamiltonian: Hamiltonian, spectra: Sequence[Hofstadter], settings: FanSettings, path: FilePath
) -> None:
    """Write a row for each gap of a fan, which has at least one flux."""
    tables = [_gap_columns(spectrum) for spectrum in spectra]
    columns = {title: np.concatenate([table[title] for table in tables]) for title in tables[0]}
    shared = {
        "g_factor": settings.g_factor,
        titled("min_gap", "meV"): MEV * settings.min_gap,
        "count": settings.bands,
        "mesh": settings.mesh,
    }
    _write_with_settings(columns, shared, hamiltonian, path)


def _filling_record(hamiltonian: Hamiltonian) -> Record:
    """Return the record of the carriers in a full band, and of their density in cm⁻²."""
    filling = full_filling(hamiltonian.RULES, hamiltonian.layout)
    return {"full_filling": filling, "full_density": hamiltonian.carrier_density(filling)}


def _gap_columns(spectrum: Hofstadter) -> dict[str, Any]:
    """Return the columns of the gaps at one flux."""
    bottoms, tops = MEV * spectrum.gaps.T
    count = len(bottoms)
    return {
        "p": np.full(count, spectrum.flux.numerator),
        "q": np.full(count, spectrum.flux.denominator),
        "flux": np.full(count, float(spectrum.flux)),
        titled("field", "T"): np.full(count, spectrum.field),
        "filling": spectrum.fillings,
        titled("density", _PER_AREA): density_of_one_electron(spectrum) * spectrum.fillings,
        "s": spectrum.s,
        "t": spectrum.t,
        titled("gap", "meV"): tops - bottoms,
        titled("bottom", "meV"): bottoms,
        titled("top", "meV"): tops,
        titled("error_estimate", "meV"): np.full(count, MEV * spectrum.error_estimate),
        titled("mesh_error", "meV"): np.full(count, MEV * spectrum.mesh_error),
    }


def _write_with_settings(
    columns: dict[str, Any], settings: dict[str, Any], hamiltonian: Hamiltonian, path: FilePath
) -> None:
    """Write columns, and after them the settings and the problem, which every row repeats."""
    rows = len(next(iter(columns.values())))
    constants = settings | {"hamiltonian": repr(hamiltonian), "version": __version__}
    repeated = {title: np.broadcast_to(value, rows) for title, value in constants.items()}
    write_csv(columns | repeated, path)
