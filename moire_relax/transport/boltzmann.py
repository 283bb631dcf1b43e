"""Boltzmann transport over many fillings and fields, with the error that the mesh leaves.

The formula is in chambers.py. Each answer is found on the three grades of sea.py, whose differences
give its error. Where electrons and holes balance, n_H diverges and changes its sign, while 1/n_H
passes smoothly through zero. No mesh gives n_H there to a small share of itself. So beyond the
density of a full band, the warning measures the error of 1/n_H against one over that density.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import checks
from ..bands.levels import Levels, checked_filling
from ..bands.valley import Rules
from ..errors import InputError, warn_accuracy
from ..geometry.density import carrier_density
from ..geometry.zone import ProgressCallback
from ..numerics.arrays import Floats
from .breakdown import breakdown_field, in_words, warn_of_breakdown
from .chambers import Response, response
from .orbits import fermi_orbits
from .sea import WORST_ERROR, FermiSea, bands_at, checked_mesh, finer_mesh_advice, summed_changes

#: The most fillings or fields of one call, and the most pairs of them. Each takes a few minutes.
MAX_VALUES = 10_000
MAX_PAIRS = 1_000_000
#: In T and in ps. No experiment lies beyond these, and within them no (ωτ)⁴ overflows.
_MAX_FIELD = 1e9
_TAU_RANGE = (1e-7, 1e9)


class Transport(NamedTuple):
    """The Boltzmann transport of all spins and valleys, along x and y.

    In a gap, and where two bands only touch, the conductivity is zero, and the resistivity and the
    Hall density are NaN. A relative error is what coarser triangles change, at the worst field.

    Attributes:
        fillings: The electrons in the result's cell, counted from neutrality, of shape (filling,).
        densities: The carrier densities in cm⁻², of shape (filling,).
        fermi_levels: The Fermi levels in eV, of shape (filling,).
        is_open: Whether any Fermi contour is open, of shape (filling,).
        fields: The magnetic fields along +z in T, of shape (field,).
        conductivity: σ in S, of shape (filling, field, 2, 2).
        resistivity: ρ in Ω, of shape (filling, field, 2, 2).
        hall_density: n_H in cm⁻², which is positive for electrons, of shape (filling, field).
        fermi_level_error: The mesh's error in the Fermi levels in eV, of shape (filling,).
        resistivity_error: The mesh's error in the symmetric part of ρ, as a share of its trace, of
            shape (filling,).
        hall_density_error: The mesh's relative error in 1/n_H, of shape (filling,). Past 1, as
            where n_H diverges, even its sign is in doubt.
        breakdown_fields: About the field in T at which electrons tunnel between two bands' orbits,
            of shape (filling,). It is 0 where the orbits cross, and inf where none come close.
    """

    fillings: Floats
    densities: Floats
    fermi_levels: Floats
    is_open: NDArray[np.bool_]
    fields: Floats
    conductivity: Floats
    resistivity: Floats
    hall_density: Floats
    fermi_level_error: Floats
    resistivity_error: Floats
    hall_density_error: Floats
    breakdown_fields: Floats


class Request(NamedTuple):
    """The checked arguments of ``transport``."""

    fillings: Floats
    fields: Floats
    tau: float
    mesh: int


class _Errors(NamedTuple):
    """The relative errors at one filling."""

    resistivity: float
    hall_density: float
    #: The error that decides on a warning, which stays finite where n_H diverges.
    worst: float


_IN_A_GAP = _Errors(0.0, 0.0, 0.0)


def checked_request(
    rules: Rules,
    fillings: ArrayLike,
    fields: ArrayLike,
    tau: Any,
    mesh: Any,
    names: Sequence[str] = Request._fields,
) -> Request:
    """Return the arguments of ``transport``, or raise InputError, which calls them ``names``."""
    fillings_name, fields_name, tau_name, mesh_name = names
    all_fillings = _checked_list(fillings, fillings_name)
    all_fields = _checked_list(fields, fields_name)
    if len(all_fillings) * len(all_fields) > MAX_PAIRS:
        raise InputError(
            f"{len(all_fillings):,} fillings at {len(all_fields):,} fields are past the limit of "
            f"{MAX_PAIRS:,} pairs. Give fewer {fillings_name} or fewer {fields_name}."
        )
    for filling in all_fillings.tolist():
        checked_filling(filling, rules, fillings_name)
    strongest = abs(all_fields).max()
    if strongest > _MAX_FIELD:
        raise InputError(
            f"{fields_name} reaches {strongest:g}, past the limit of {_MAX_FIELD:g}. Give them in "
            "tesla, such as 2."
        )
    time = checks.positive(tau, tau_name)
    shortest, longest = _TAU_RANGE
    if not shortest <= time <= longest:
        raise InputError(
            f"{tau_name} = {time:g} is not between {shortest:g} and {longest:g}. Give it in "
            "picoseconds, such as 1 for 1e-12 s."
        )
    return Request(all_fillings, all_fields, time, checked_mesh(mesh, mesh_name))


def transport(
    model: Levels,
    fillings: ArrayLike,
    fields: ArrayLike,
    tau: float,
    mesh: int,
    progress: ProgressCallback | None,
) -> Transport:
    """Return a model's transport at these fillings, at fields in T, and for a τ in ps."""
    fillings, fields, tau, mesh = checked_request(model.RULES, fillings, fields, tau, mesh)
    flavours = model.RULES.flavours
    full_band = float(carrier_density(np.array(flavours), model.layout.area))
    sea = FermiSea(model, mesh, bands_at(model, fillings.tolist()), progress)
    all_filled = [sea.filled_to(filling) for filling in fillings.tolist()]
    report = sea.stage()
    responses = []
    errors = []
    is_open = []
    breakdown_fields = []
    for filled in all_filled:
        by_grade = fermi_orbits(sea, filled)
        graded_responses = [response(orbits, fields, tau, flavours) for orbits in by_grade]
        responses.append(graded_responses[0])
        errors.append(_errors(graded_responses, full_band) if filled.indices else _IN_A_GAP)
        orbits = by_grade[0]
        is_open.append(any(orbit.is_open for orbit in orbits))
        breakdown_fields.append(breakdown_field(orbits, sea.mesh.couplings.valley))
        report(len(responses), len(fillings))

    conductivity, resistivity, inverse_hall_density = map(np.array, zip(*responses, strict=True))
    resistivity_error, hall_density_error, worst_errors = np.transpose(errors)
    with np.errstate(divide="ignore"):
        hall_density = 1 / inverse_hall_density
    warn_of_breakdown(fillings, np.array(breakdown_fields), abs(fields).max())
    _check_errors(fillings, worst_errors, mesh)
    return Transport(
        fillings=fillings,
        densities=carrier_density(fillings, model.layout.area),
        fermi_levels=np.array([filled.level.energy for filled in all_filled]),
        is_open=np.array(is_open),
        fields=fields,
        conductivity=conductivity,
        resistivity=resistivity,
        hall_density=hall_density,
        fermi_level_error=np.array([filled.level.error for filled in all_filled]),
        resistivity_error=resistivity_error,
        hall_density_error=hall_density_error,
        breakdown_fields=np.array(breakdown_fields),
    )


def _checked_list(values: ArrayLike, name: str) -> Floats:
    """Return a copy of one number or of a list as an array with one axis, or raise InputError."""
    array = np.array(checks.real_array(values, name), ndmin=1)
    if array.ndim > 1 or not array.size:
        raise InputError(f"{name} has shape {array.shape}; give one number, or a list of them.")
    if array.size > MAX_VALUES:
        raise InputError(f"{name} has {array.size:,} values; give at most {MAX_VALUES:,}.")
    return array


def _errors(by_grade: list[Response], full_band: float) -> _Errors:
    """Return the errors of a response, in bands that each hold ``full_band`` carriers a cm²."""
    resistivities = np.array([each.resistivity for each in by_grade])
    if np.isnan(resistivities).any():
        return _Errors(np.inf, np.inf, np.inf)  # The pocket is too small for the mesh.
    changes = summed_changes((resistivities + resistivities.mT) / 2).max(axis=(1, 2))
    resistivity_error = (changes / np.trace(resistivities[0], axis1=1, axis2=2)).max()
    hall_changes = summed_changes([each.inverse_hall_density for each in by_grade])
    hall_sizes = abs(by_grade[0].inverse_hall_density)
    hall_error = (hall_changes / hall_sizes.clip(np.finfo(float).eps / full_band)).max()
    bounded_hall_error = (hall_changes / hall_sizes.clip(1 / full_band)).max()
    return _Errors(resistivity_error, hall_error, max(resistivity_error, bounded_hall_error))


def _check_errors(fillings: Floats, errors: Floats, side: int) -> None:
    """Warn once of all fillings at which the mesh may have left a large relative error."""
    are_poor = errors > WORST_ERROR
    if not are_poor.any():
        return
    size = f"up to {100 * errors.max():.0f} %" if errors.max() < 1 else "100 % or more"
    warn_accuracy(
        f"The mesh of {side} points a side may leave errors of {size} in the resistivity or the "
        f"Hall density at {in_words(fillings[are_poor])}. {finer_mesh_advice(side)}"
    )
