"""From a table or arrays of energy against shift to a model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
from numpy.typing import ArrayLike

from .. import checks
from ..errors import InputError, warn_accuracy
from ..geometry import lattice
from ..io import units
from ..io.writing import FilePath
from ..models.base import RelaxationModel
from ..models.bilayer import Bilayer, Layer, potential
from ..models.potential import MAX_SHELLS
from ..numerics.arrays import Floats
from . import quality
from .coordinates import Coordinates
from .fitted import FittedModel, ScanFit
from .least_squares import Terms, fit_shells, shell_numbers
from .scan_file import Columns, Where, read_scan
from .spacing import Scan, at_best_spacing, heights
from .stackings import direction_taken, stackings_taken

_SAME_MATERIAL = 0.03  # the spread of one crystal's lattice constant among functionals
_MAX_ATOMS = 1_000_000  # in one cell: far more than any scan is computed with
_LARGEST = 1e30  # far beyond any scan, and far from overflow in the squares


def fit_model(
    scan: FilePath | ArrayLike,
    energies: ArrayLike | None = None,
    *,
    layers: RelaxationModel | Layer | tuple[Layer, Layer] | None = None,
    lattice_constant: float | None = None,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    atoms_per_cell: int | None = None,
    coordinates: str = "cartesian",
    origin: str = "AA",
    axis_deg: float = 0.0,
    shells: int | Sequence[int] = 3,
    sine_shells: int | Sequence[int] = 0,
    spacings: ArrayLike | None = None,
    errors: ArrayLike | None = None,
    columns: Columns | None = None,
    where: Where | None = None,
    shifts: ArrayLike | None = None,
    name: str = "",
    reverse: bool = False,
) -> FittedModel:
    """Fit adhesion shells to a scan of the stacking energy. A poor fit gets an AccuracyWarning.

    The shifts are taken as the top layer's. Sliding the other layer, or the other way, exchanges AB
    and BA, which no residual shows: check the model's ``fit.stackings``, or use
    ``model_from_frames``, which finds the direction from the atoms.

    Args:
        scan: The path of a table or of a .npy file, or the shifts, of shape (points, 2) or, along
            a line, (points,).
        energies: The stacking energies, of shape (points,), if ``scan`` is an array.
        layers: The source of the elastic moduli, which no scan holds: a model, a Layer, or (top,
            bottom).
        lattice_constant: The scan's lattice constant in Å, if it differs from the layers'.
        energy_unit: A unit such as "eV/cell", "eV/atom" or "meV/A^2". It is never guessed.
        length_unit: A unit such as "angstrom". It is needed wherever there are lengths.
        atoms_per_cell: The atoms in one cell of both layers together, for a unit per atom.
        coordinates: What a shift is: "cartesian", "fractional", "fractional-120", "armchair",
            "zigzag", "armchair-fraction" or "zigzag-fraction".
        origin: The stacking at zero shift: "AA", "AB" or "BA".
        axis_deg: The angle from our x, which is zigzag, to the scan's.
        shells: A count of cosine shells, or a list of their numbers.
        sine_shells: A count of sine shells, or a list of their numbers.
        spacings: The distances between the layers, of shape (points,). Over several spacings at
            one shift, the minimum of the energy is taken.
        errors: The energies' standard errors, of shape (points,).
        columns: A table's titles, or numbers from 1, under the keys "shift", "energy", "spacing",
            "error" and "ignore".
        where: The rows of a table to fit, as in ``{"method": "PBE"}``.
        shifts: For a table of energies alone: a shift for each, or a grid's two axes, of which the
            first runs down a matrix's rows.
        name: The model's name.
        reverse: Takes each shift the other way from ``origin``, as when the bottom layer was slid.

    Returns:
        A model, whose ``fit`` says how well it fits.

    Raises:
        InputError: A unit is missing, the table is damaged, or the points do not determine the fit.
    """
    top, bottom = scaled_layers(layers, lattice_constant)
    constant = (top.lattice_constant + bottom.lattice_constant) / 2
    reading = Coordinates(coordinates, origin, axis_deg, reverse)
    terms = Terms(
        shell_numbers(shells, "shells", 1, MAX_SHELLS),
        shell_numbers(sine_shells, "sine_shells", 0, MAX_SHELLS),
    )
    energy_factor = _energy_unit(energy_unit, atoms_per_cell, constant)
    shift_factor = _length_unit(length_unit) if reading.are_lengths else 1.0
    if isinstance(scan, str | os.PathLike):
        if any(array is not None for array in (energies, spacings, errors)):
            raise InputError("scan is a file, which has its own energies; leave the arrays out.")
        stated_units = {
            "shift": length_unit if reading.are_lengths else None,
            "energy": energy_unit,
            "spacing": length_unit,
            "error": energy_unit,
        }
        columns = _by_column(columns, "columns")
        where = _by_column(where, "where")
        raw = read_scan(scan, reading.dimensions, columns, stated_units, where, shifts)
        choice = ", ".join(f"{column} = {value}" for column, value in where.items())
        label = Path(scan).name + (f" ({choice})" if choice else "")
    elif where or shifts is not None:
        raise InputError("where and shifts serve a table, but scan is an array; leave them out.")
    else:
        raw = _from_arrays(scan, energies, spacings, errors, reading)
        label = "a scan"
    raw = _with_usable_errors(raw, label)
    rows = Scan(
        shift_factor * raw.values,
        energy_factor * (raw.energies - raw.energies.min()),
        None if raw.spacings is None else _length_unit(length_unit) * raw.spacings,
        None if raw.errors is None else energy_factor * raw.errors,
        raw.description,
    )
    arrays = (rows.values, rows.energies, rows.spacings, rows.errors)
    if any(array is not None and abs(array).max() > _LARGEST for array in arrays):
        raise InputError(f"{label} has numbers beyond {_LARGEST:g} in eV and Å. Look for a slip.")
    return fitted_model(Bilayer(top, bottom, (), name=name), terms, rows, reading, label)


def _by_column(given: Any, name: str) -> Mapping[Any, Any]:
    """Return a user's dictionary about columns, which is empty for None, or raise InputError."""
    if given is not None and not (isinstance(given, Mapping) and None not in given):
        example = "{'method': 'PBE'}" if name == "where" else "{'energy': 'E0'}"
        raise InputError(f"{name} = {given!r} is not a dictionary such as {example}; give one.")
    return given or {}


def _with_usable_errors(raw: Scan, label: str) -> Scan:
    """Return the scan, without its errors if any of them is 0.

    An error of 0 would give an infinite weight. It stands for an error that nobody estimated.
    """
    if raw.errors is None or raw.errors.min() > 1 / _LARGEST:
        return raw
    if raw.errors.min() < 0:
        raise InputError(
            f"The errors of {label} include {raw.errors.min():g}, but each must be positive, or "
            "0 if unknown. Mend it, or fit without errors (--error-column none)."
        )
    zeros = int((raw.errors <= 1 / _LARGEST).sum())
    if zeros < len(raw.errors):
        warn_accuracy(
            f"{zeros} of the {len(raw.errors)} errors of {label} are 0, so none is used and all "
            "points weigh the same. For a weighted fit, give every point its error."
        )
    note = f"; unweighted, since {zeros} errors are 0" if raw.description else ""
    return raw._replace(errors=None, description=raw.description + note)


def fitted_model(
    bare: Bilayer, terms: Terms, rows: Scan, reading: Coordinates, label: str
) -> FittedModel:
    """Return the ``bare`` layers with the adhesion that fits these rows, in eV/Å² and Å.

    ``label`` names the scan in warnings and in the model's source.
    """
    constant = bare.lattice_constant
    points = at_best_spacing(rows)
    shifts = reading.shifts(points.values, constant)
    solution = fit_shells(terms, constant, shifts, points.energies, points.errors)
    cosines, sines = terms.shells(solution.coefficients)
    bilayer = attrs.evolve(bare, shells=cosines, sine_shells=sines)

    doubts = list(quality.doubts(solution, terms, points, reading, constant))
    doubts += quality.doubts_of_repeats(rows, points)
    doubts += quality.doubts_of_model(bilayer, points)
    if doubts:
        warn_accuracy(f"The fit to {label} is poor. {' '.join(doubts)}")
    if reading.origin != "AA" and terms.sines and potential(bilayer).highest_stacking.any():
        warn_accuracy(
            f"In {label}, zero shift was given as {reading.origin}, but the energies do not bear "
            "that out. AA is always the highest of the three stackings, so the names follow the "
            "energies. Check which atoms the fit lists at which shift."
        )
    if points.spacings is not None:
        bilayer = _with_heights(bilayer, shifts, points.spacings, label)

    report = ScanFit(
        coefficients=dict(zip(terms.names, solution.coefficients.tolist(), strict=True)),
        uncertainties=dict(zip(terms.names, solution.uncertainties.tolist(), strict=True)),
        residual=quality.rms(solution.residuals),
        spare_points=solution.spare_points,
        warnings=tuple(doubts),
        columns=rows.description,
        shifts=shifts,
        energies=points.energies - solution.offset,
        errors=points.errors,
        stackings=stackings_taken(bilayer, reading),
        direction=direction_taken(reading),
    )
    source = (
        f"Adhesion fitted to {label}: {len(shifts)} points, RMS residual "
        f"{report.residual:.2g} eV/A^2."
    )
    if doubts:
        source += " The fit is POOR."
    members = attrs.asdict(attrs.evolve(bilayer, source=source), recurse=False)
    return FittedModel(**{key.lstrip("_"): value for key, value in members.items()}, fit=report)


def _with_heights(bilayer: Bilayer, shifts: Floats, spacings: Floats, label: str) -> Bilayer:
    """Return the model with the scan's heights, or unchanged with a warning if it gives none."""
    heights_or_reason = heights(bilayer, shifts, spacings)
    if isinstance(heights_or_reason, str):
        warn_accuracy(f"The model from {label} gets no heights: {heights_or_reason}.")
        return bilayer
    aa, ab, ba = heights_or_reason
    return attrs.evolve(bilayer, height_aa=aa, height_ab=ab, height_ba=ba)


def scaled_layers(given: Any, lattice_constant: float | None) -> tuple[Layer, Layer]:
    """Return the top and the bottom layer, scaled to the scan's lattice constant if it has one."""
    if isinstance(given, RelaxationModel):
        bilayer = Bilayer.from_model(given)
        given = (bilayer.top, bilayer.bottom)
    pair = tuple(given) if isinstance(given, list | tuple) else (given, given)
    if len(pair) != 2 or not all(isinstance(layer, Layer) for layer in pair):
        raise InputError(
            f"layers = {given!r} gives no elastic moduli, and a scan holds none. Give a model "
            "such as CarrKaxiras(), a Layer, or a pair (top, bottom) of them."
        )
    for layer in pair:
        _refuse_absurd(layer)
    top, bottom = pair
    if lattice_constant is None:
        return top, bottom
    mean_constant = (top.lattice_constant + bottom.lattice_constant) / 2
    wanted = checks.positive(lattice_constant, "lattice_constant")
    if abs(wanted / mean_constant - 1) > _SAME_MATERIAL:
        raise InputError(
            f"lattice_constant = {wanted:g} Å is far from the {mean_constant:g} Å of the "
            "layers whose moduli are used. Check that it is in Å, or give this material's own "
            "moduli."
        )
    top, bottom = (
        attrs.evolve(layer, lattice_constant=wanted * (layer.lattice_constant / mean_constant))
        for layer in pair
    )
    return top, bottom


def _refuse_absurd(layer: Layer) -> None:
    """Refuse constants that no slip of a unit explains, since a fit would overflow on them."""
    for name in ("bulk_modulus", "shear_modulus", "lattice_constant"):
        value = getattr(layer, name)
        if not 1 / _LARGEST < value < _LARGEST:
            raise InputError(
                f"{name} = {value:g} is that of no crystal. Give moduli in eV/Å², and the lattice "
                "constant in Å."
            )


def _energy_unit(unit: str | None, atoms_per_cell: int | None, lattice_constant: float) -> float:
    """Return the size of the scan's unit of energy, in eV/Å²."""
    if atoms_per_cell is not None:
        atoms_per_cell = checks.whole(atoms_per_cell, "atoms_per_cell", 2, _MAX_ATOMS)
    elif units.is_per_atom(unit):
        raise InputError(
            f"energy_unit = {unit!r} needs atoms_per_cell (--atoms-per-cell): the atoms of both "
            "layers in one unit cell, which is 4 for graphene and 6 for MoS2."
        )
    area = lattice.cell_area(lattice_constant)
    return units.energy_per_area(unit, "energy_unit (--energy-unit)", area, atoms_per_cell)


def _length_unit(unit: str | None) -> float:
    """Return the size of the scan's unit of length, in Å."""
    return units.length(unit, "length_unit (--length-unit)")


def _from_arrays(
    shifts: ArrayLike,
    energies: ArrayLike | None,
    spacings: ArrayLike | None,
    errors: ArrayLike | None,
    reading: Coordinates,
) -> Scan:
    """Return the scan that a user's arrays hold, or raise InputError if their shapes differ."""
    if energies is None:
        raise InputError("energies is missing; give one for each shift, or give a table's path.")
    energy_values = checks.real_array(energies, "energies")
    values = checks.real_array(shifts, "scan")
    shape = energy_values.shape if reading.dimensions == 1 else (*energy_values.shape, 2)
    if not energy_values.size or values.shape not in (
        shape,
        (*energy_values.shape, reading.dimensions),
    ):
        raise InputError(
            f"The shifts have shape {values.shape} and the energies {energy_values.shape}. For "
            f"coordinates = {reading.coordinates!r}, give {reading.dimensions} number(s) of shift "
            "for each energy."
        )

    def column(array: ArrayLike | None, name: str) -> Floats | None:
        if array is None:
            return None
        numbers = checks.real_array(array, name)
        if numbers.shape != energy_values.shape:
            raise InputError(f"{name} has shape {numbers.shape}; give one for each energy.")
        return numbers.ravel()

    rows = values.reshape(-1, reading.dimensions)
    return Scan(rows, energy_values.ravel(), column(spacings, "spacings"), column(errors, "errors"))
