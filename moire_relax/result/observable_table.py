"""The one table of the local observables, with their units, titles and scales.

Summaries, CSV tables, sweeps, the command's report and the pictures all read this table. To add an
observable, write its formula as a function of a result and points, and give it a row.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import UnsupportedProblemError
from ..models.bilayer import Bilayer
from ..numerics.arrays import Floats
from .local import LocalFields
from .observables import along_x, graphene_layer

#: Takes a result, and points of shape (..., 2) in Å, to one number for each point.
Formula = Callable[[LocalFields, Floats], Floats]


class ReportRow(NamedTuple):
    """How the command prints an observable at the named stackings."""

    #: The rows are printed by rising position.
    position: int
    title: str
    decimals: int


class MapStyle(NamedTuple):
    """How an observable is drawn."""

    #: In the title, "{layer}" stands for the graphene layer that is drawn.
    title: str
    bar_label: str
    #: The ``quantity`` of ``plot_map``, where that is not the observable's name.
    quantity: str | None = None
    #: Whether the map is among those that ``plot_result`` draws side by side.
    in_overview: bool = True
    #: Whether arrows of δU lie on the map, which then has pale colours.
    has_arrows: bool = False
    #: Whether the values include the rigid pattern's, so that a sample's values do not scatter
    #: about zero.
    includes_rigid: bool = False


def _any_model(bilayer: Bilayer) -> bool:
    """Return True, for an observable that asks nothing of the model."""
    return True


class Observable(NamedTuple):
    """A number at each point of a result, with all that tables and pictures need to show it."""

    #: The key in JSON, the column in CSV, and the variable in a sweep.
    name: str
    #: The unit of the values, as files spell it.
    unit: str
    #: The polar maps have None, since they come from ``Electrostatics.maps``.
    formula: Formula | None = None
    #: Returns whether a model can give this observable.
    is_known: Callable[[Bilayer], bool] = _any_model
    #: Whether only layers with heights have it.
    needs_bending: bool = False
    #: Whether it needs one layer's own displacement, and not only δU.
    of_one_layer: bool = False
    #: A linear observable has either sign, and its blur is its value for the blurred δU.
    linear: bool = False
    #: An angle cannot be averaged, so it too is blurred by taking its value for the blurred δU.
    is_angle: bool = False
    #: The factor from ``unit`` to the unit that the report and the colour bar name.
    scale: float = 1
    #: Whether summaries and CSV tables of maps have it as one number for each point.
    tabulated: bool = True
    #: The axis label in the plot of a sweep. Sweeps keep the observables that have one.
    sweep_label: str | None = None
    report: ReportRow | None = None
    style: MapStyle | None = None

    def at(self, result: LocalFields, points: Floats) -> Floats:
        """Return the values at points of shape (..., 2) in Å, in ``unit``."""
        assert self.formula is not None
        return self.formula(result, points)

    def shown_at(self, result: LocalFields, points: Floats) -> Floats:
        """Return the values at points of shape (..., 2) in Å, in the colour bar's unit."""
        values = self.at(result, points)
        return values if self.scale == 1 else self.scale * values


def _stacking_energy(result: LocalFields, points: Floats) -> Floats:
    """Return the adhesion energy V of the local stacking, in eV/Å²."""
    return result.bilayer.adhesion(result.stacking(points))


def _displacement_size(result: LocalFields, points: Floats) -> Floats:
    """Return the length of δU, in Å."""
    sizes: Floats = np.linalg.norm(result.displacement(points), axis=-1)
    return sizes


def _height(layer: str, result: LocalFields, points: Floats) -> Floats:
    """Return how far the "top" or "bottom" layer lies above its mean level, in Å."""
    if not result._heights:
        raise UnsupportedProblemError("These layers are flat; relax a Stack with a Bending.")
    return result._heights[layer].evaluate(points, along_x)[..., 0]


def _pseudomagnetic_field(result: LocalFields, points: Floats) -> Floats:
    """Return the field in tesla of the graphene layer, or of the top one if both are graphene."""
    return result.pseudomagnetic_field(points, graphene_layer(result.bilayer) or "top")


def _by_name(*rows: Observable) -> dict[str, Observable]:
    """Return the rows of a table under their names, in the order given."""
    return {row.name: row for row in rows}


#: The observables of any two layers, in the order of the columns in CSV and of the maps.
OBSERVABLES = _by_name(
    Observable(
        "adhesion",
        "eV/angstrom^2",
        _stacking_energy,
        is_known=lambda bilayer: bilayer.has_energy,
        scale=1e3,
        report=ReportRow(3, "stacking energy (meV/Å²)", decimals=4),
        style=MapStyle("Stacking energy", "$V$ (meV/Å$^2$)", quantity="stacking_energy"),
    ),
    Observable(
        "displacement",
        "angstrom",
        _displacement_size,
        tabulated=False,  # Tables have the whole vector.
        style=MapStyle("Displacement, top minus bottom", r"$|\delta U|$ (Å)", has_arrows=True),
    ),
    Observable(
        "relaxation_twist_deg",
        "degree",
        LocalFields.relaxation_twist_deg,
        linear=True,
        sweep_label=r"Local twist minus $\theta$",
        style=MapStyle(r"Local twist minus $\theta$", r"$\theta_R$ (degrees)"),
    ),
    Observable(
        "local_twist_deg",
        "degree",
        LocalFields.local_twist_deg,
        linear=True,
        sweep_label="Local twist",
        report=ReportRow(1, "local twist (°)", decimals=4),
        style=MapStyle(
            "Local twist", r"$\theta + \theta_R$ (degrees)", in_overview=False, includes_rigid=True
        ),
    ),
    Observable(
        "max_shear",
        "1",
        LocalFields.max_shear,
        scale=100,
        sweep_label="Maximum shear",
        report=ReportRow(2, "maximum shear (%)", decimals=4),
        style=MapStyle("Maximum shear", r"$\gamma_\mathrm{max}$ (%)"),
    ),
    Observable(
        "principal_angle_deg",
        "degree",
        LocalFields.principal_angle_deg,
        is_angle=True,
        sweep_label="Principal angle of the shear",
    ),
    Observable(
        "simple_shear_xy",
        "1",
        lambda result, points: result.simple_shears(points)[0],
        linear=True,
        sweep_label="Simple shear $s_{xy}$",
    ),
    Observable(
        "simple_shear_yx",
        "1",
        lambda result, points: result.simple_shears(points)[1],
        linear=True,
        sweep_label="Simple shear $s_{yx}$",
    ),
    Observable(
        "corrugation",
        "angstrom",
        lambda result, points: result.corrugation(points),
        is_known=lambda bilayer: bilayer.height_aa is not None,
        sweep_label="Layer spacing",
        report=ReportRow(4, "spacing (Å)", decimals=3),
        style=MapStyle("Corrugation", "$h$ (Å)"),
    ),
    Observable(
        "height",
        "angstrom",
        partial(_height, "top"),
        needs_bending=True,
        linear=True,
        tabulated=False,  # The heights stand among the layers' own columns.
        style=MapStyle("Height, top layer", "$z$ (Å)"),
    ),
    Observable(
        "bottom_height",
        "angstrom",
        partial(_height, "bottom"),
        needs_bending=True,
        linear=True,
        tabulated=False,
        style=MapStyle("Height, bottom layer", "$z$ (Å)", in_overview=False),
    ),
    Observable(
        "pseudomagnetic_field",
        "T",
        _pseudomagnetic_field,
        is_known=lambda bilayer: graphene_layer(bilayer) is not None,
        of_one_layer=True,
        linear=True,
        sweep_label="Pseudomagnetic field",
        report=ReportRow(5, "pseudomagnetic field (T)", decimals=2),
        style=MapStyle("Pseudomagnetic field, {layer} layer", "$B$ (T)"),
    ),
)

#: The maps of two polar layers. Those without a prefix are the top layer's.
POLAR_OBSERVABLES = _by_name(
    Observable(
        "charge",
        "e/angstrom^2",
        linear=True,
        scale=1e4,
        report=ReportRow(1, "top charge (10¹² e/cm²)", decimals=2),
        style=MapStyle("Piezoelectric charge, top layer", r"$\rho$ ($10^{12}\,e$/cm$^2$)"),
    ),
    Observable(
        "potential",
        "V",
        linear=True,
        scale=1e3,
        report=ReportRow(3, "top potential (mV)", decimals=2),
        style=MapStyle("Potential, top layer", r"$\varphi$ (mV)"),
    ),
    Observable(
        "potential_drop",
        "V",
        linear=True,
        scale=1e3,
        report=ReportRow(5, "above minus below (mV)", decimals=2),
        style=MapStyle("Potential above minus below", r"$\Delta$ (mV)"),
    ),
    Observable(
        "bottom_charge",
        "e/angstrom^2",
        linear=True,
        scale=1e4,
        report=ReportRow(2, "bottom charge (10¹² e/cm²)", decimals=2),
        style=MapStyle("Piezoelectric charge, bottom layer", r"$\rho$ ($10^{12}\,e$/cm$^2$)"),
    ),
    Observable(
        "bottom_potential",
        "V",
        linear=True,
        scale=1e3,
        report=ReportRow(4, "bottom potential (mV)", decimals=2),
        style=MapStyle("Potential, bottom layer", r"$\varphi$ (mV)"),
    ),
)

#: The observables that can be drawn, under the names that ``plot_map`` takes.
MAPS = {row.style.quantity or row.name: row for row in OBSERVABLES.values() if row.style}


def overview_maps(result: LocalFields) -> list[Observable]:
    """Return the observables that a result's overview shows, of those that its model can give."""
    shown = []
    for row in MAPS.values():
        if row.needs_bending and not result._heights:
            continue
        if row.style and row.style.in_overview and row.is_known(result.bilayer):
            shown.append(row)
    return shown
