"""Every observable that a model can give, at many points in one pass.

Each evaluation of a Fourier series costs a transform, so the fields that are linear in δU are
evaluated together, as the columns of one array, and the usual observables follow from those. Any
other row of ``OBSERVABLES`` is evaluated by its own formula.
"""

from __future__ import annotations

from functools import partial
from typing import Any, TypeVar

import attrs
import numpy as np

from ..models.bilayer import Bilayer, potential
from ..models.registry import stacking_names
from ..numerics.arrays import Complexes, Floats
from . import observables, stackings
from .blur import blurred
from .local import LayerPair, LocalFields
from .observable_table import OBSERVABLES, Observable
from .observables import graphene_layer as graphene_layer

_Pair = TypeVar("_Pair", bound=LayerPair)
#: Below this shear the principal axes are the solver's noise, so no angle is reported.
_NO_SHEAR = 1e-7

# The columns of the array of linear fields. Only a graphene layer has the last one.
_DISPLACEMENT = slice(0, 2)
_DEVIATOR = slice(2, 4)
_SHEAR_XY = 4
_SHEAR_YX = 5
_PSEUDOMAGNETIC = 6

#: The unit of each observable that a sweep keeps.
UNITS = {name: row.unit for name, row in OBSERVABLES.items() if row.sweep_label}


def available(bilayer: Bilayer) -> list[str]:
    """Return the keys of ``UNITS`` that this model can give."""
    return [name for name in UNITS if OBSERVABLES[name].is_known(bilayer)]


def _tabulated(bilayer: Bilayer) -> list[Observable]:
    """Return the observables that this model's summaries and tables have."""
    return [row for row in OBSERVABLES.values() if row.tabulated and row.is_known(bilayer)]


def point_names(bilayer: Bilayer) -> tuple[str, ...]:
    """Return the stackings worth reporting, which include BA where it differs from AB."""
    adhesion = potential(bilayer)
    is_even_about_aa = adhesion.is_even and not adhesion.highest_stacking.any()
    # Without an energy, only the stackings' own names can tell that AB and BA differ.
    if is_even_about_aa and (bilayer.has_energy or not stacking_names(bilayer)):
        return ("AA", "AB", "SP")
    return ("AA", "AB", "BA", "SP")


def named_points(result: LayerPair) -> Floats:
    """Return ``result.point`` for each of ``point_names``, as rows in Å."""
    return result._points(point_names(result.bilayer))


def stackings_record(result: LayerPair) -> dict[str, Any]:
    """Return the named stackings' areas, and every observable at each of them."""
    bilayer = result.bilayer
    points = named_points(result)
    values = {"point": points} | observables_at(result, points)
    values |= _adhesion(bilayer, values["stacking"])
    values["principal_angle_deg"][values["max_shear"] < _NO_SHEAR] = np.nan
    shears = [values.pop("simple_shear_xy"), values.pop("simple_shear_yx")]
    values["simple_shears"] = np.column_stack(shears)

    areas = result.stacking_areas(apart=True)
    record: dict[str, Any] = {
        "stacking_areas": stackings.with_ba_in_ab(areas),
        "stacking_areas_apart": areas,
        "stacking_names": stacking_names(bilayer),
    }
    names = point_names(bilayer)
    for key, at_points in values.items():
        record[key] = dict(zip(names, at_points, strict=True))
    return record


def observables_at(result: LayerPair, points: Floats) -> dict[str, Floats]:
    """Return the available observables, "displacement" and "stacking", at points (..., 2) in Å."""
    linear = result.field.evaluate(points, partial(_linear_columns, result), key="summary")
    values = _from_linear_columns(result, points, linear)
    return values | _by_own_formulas(result, points, values)


def local_values(result: LocalFields, points: Floats, with_field: bool) -> dict[str, Floats]:
    """Return ``observables_at`` and "adhesion" for a sample, whose δU does not fix each layer.

    ``with_field`` says whether the sample can give the observables of one layer.
    """
    linear = result.field.evaluate(points, _relative_columns)
    if with_field:
        field = OBSERVABLES["pseudomagnetic_field"].at(result, points)
        linear = np.concatenate([linear, field[..., None]], axis=-1)
    values = _from_linear_columns(result, points, linear)
    values |= _by_own_formulas(result, points, values, with_field)
    return values | _adhesion(result.bilayer, values["stacking"])


def maps_on_grid(result: LayerPair, side: int, sigma: float) -> dict[str, Floats]:
    """Return ``observables_at`` and "adhesion", each blurred by a Gaussian of width sigma in Å.

    The rows are at (i L1 + j L2) / side, which are given as "point".
    Angles cannot be averaged, so the principal angle is that of the blurred strain.
    """
    fractions = np.mgrid[:side, :side].reshape(2, -1).T / side
    points = fractions @ result.geometry.lattice_vectors
    # Blurring δU blurs all that is linear in it, and leaves the stacking's A x as it is.
    smoothed = result.smoothed(sigma) if sigma else result
    linear = smoothed.field.on_grid(side, partial(_linear_columns, smoothed))
    values = {"point": points} | _from_linear_columns(result, points, linear)
    values |= _by_own_formulas(smoothed, points, values)
    if not sigma:
        return values | _adhesion(result.bilayer, values["stacking"])
    del smoothed  # It is as large as the field, and of no use to the blurs below.

    sharp = rough(result)
    for row in sorted(_tabulated(result.bilayer), key=lambda row: row.name):
        if not (row.linear or row.is_angle):
            blurred_map = blurred(partial(row.at, sharp), sharp.field, sigma)
            values[row.name] = blurred_map(points)
    return values


def rough(result: _Pair) -> _Pair:
    """Return a copy of a result whose fields are quicker, and good enough to draw or to blur."""
    instance: Any = result  # Every pair of layers is an attrs class.
    copy: _Pair = attrs.evolve(instance, field=result.field.rough())
    return copy


def _relative_columns(g: Floats, u: Complexes) -> Complexes:
    """Return the amplitudes of δU, of its deviator and of its simple shears, side by side."""
    return np.hstack([u, observables.deviator(g, u), observables.simple_shears(g, u)])


def _linear_columns(result: LayerPair, g: Floats, u: Complexes) -> Complexes:
    """Return ``_relative_columns``, and then a graphene layer's pseudomagnetic field."""
    columns = [_relative_columns(g, u)]
    layer = graphene_layer(result.bilayer)
    if layer is not None:
        columns.append(result._curl(layer, observables.GRAPHENE_BETA, g, u))
    return np.concatenate(columns, axis=1)


def _from_linear_columns(result: LocalFields, points: Floats, linear: Floats) -> dict[str, Floats]:
    """Return the observables that follow from the linear fields at these points."""
    twist = np.degrees(linear[..., _SHEAR_YX] - linear[..., _SHEAR_XY])
    values = {
        "displacement": linear[..., _DISPLACEMENT],
        "stacking": result._rigid(points) + linear[..., _DISPLACEMENT],
        "relaxation_twist_deg": twist,
        "local_twist_deg": result._twist_deg + twist,
        "max_shear": observables.max_shear(linear[..., _DEVIATOR]),
        "principal_angle_deg": observables.principal_angle_deg(linear[..., _DEVIATOR]),
        "simple_shear_xy": linear[..., _SHEAR_XY],
        "simple_shear_yx": linear[..., _SHEAR_YX],
    }
    if OBSERVABLES["corrugation"].is_known(result.bilayer):
        if result._heights:
            values["corrugation"] = result.corrugation(points)
        else:
            values["corrugation"] = observables.corrugation(result.bilayer, values["stacking"])
    if linear.shape[-1] > _PSEUDOMAGNETIC:
        values["pseudomagnetic_field"] = linear[..., _PSEUDOMAGNETIC]
    return values


def _by_own_formulas(
    result: LocalFields, points: Floats, known: dict[str, Floats], with_layers: bool = True
) -> dict[str, Floats]:
    """Return the tabulated observables that ``known`` lacks, except the costly "adhesion"."""
    values = {}
    for row in _tabulated(result.bilayer):
        if row.name in known or row.name == "adhesion":
            continue
        if with_layers or not row.of_one_layer:
            values[row.name] = row.at(result, points)
    return values


def _adhesion(bilayer: Bilayer, shifts: Floats) -> dict[str, Floats]:
    """Return V at these stackings under the key "adhesion", or nothing without an energy."""
    return {"adhesion": bilayer.adhesion(shifts)} if bilayer.has_energy else {}
