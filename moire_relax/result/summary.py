"""Every observable that a model can give, at many points in one pass."""

from __future__ import annotations

from functools import partial
from typing import Any, TypeVar

import attrs
import numpy as np

from ..models.bilayer import Bilayer, is_graphene, potential
from ..models.registry import stacking_names
from ..numerics.arrays import Complexes, Floats
from . import observables, stackings
from .blur import Map, blurred
from .field import PeriodicField
from .local import LayerPair, LocalFields

_Pair = TypeVar("_Pair", bound=LayerPair)
_NO_SHEAR = 1e-7  # below this, the principal axes are the solver's noise

UNITS = {
    "relaxation_twist_deg": "degree",
    "local_twist_deg": "degree",
    "max_shear": "1",
    "principal_angle_deg": "degree",
    "simple_shear_xy": "1",
    "simple_shear_yx": "1",
    "corrugation": "angstrom",
    "pseudomagnetic_field": "T",
}


def graphene_layer(bilayer: Bilayer) -> str | None:
    """The layer whose pseudomagnetic field is reported: the top one, if both are graphene."""
    return next((layer for layer in ("top", "bottom") if is_graphene(bilayer, layer)), None)


def available(bilayer: Bilayer) -> list[str]:
    """The keys of UNITS that this model can give."""
    lacking = {
        "corrugation": bilayer.height_aa is None,
        "pseudomagnetic_field": graphene_layer(bilayer) is None,
    }
    return [name for name in UNITS if not lacking.get(name)]


def point_names(bilayer: Bilayer) -> tuple[str, ...]:
    """The stackings worth reporting: BA too, where it differs from AB."""
    adhesion = potential(bilayer)
    alike = adhesion.is_even and not adhesion.highest_stacking.any()
    alike &= bilayer.has_energy or not stacking_names(bilayer)
    return ("AA", "AB", "SP") if alike else ("AA", "AB", "BA", "SP")


def named_points(result: LayerPair) -> Floats:
    """``result.point`` for each of ``point_names``."""
    return result._points(point_names(result.bilayer))


def stackings_record(result: LayerPair) -> dict[str, Any]:
    """The named stackings' areas, and every observable at each."""
    bilayer, points = result.bilayer, named_points(result)
    local = {"point": points} | observables_at(result, points)
    local |= _adhesion(bilayer, local)
    local["principal_angle_deg"][local["max_shear"] < _NO_SHEAR] = np.nan
    local["simple_shears"] = np.column_stack([local.pop(f"simple_shear_{x}") for x in ("xy", "yx")])
    names, areas = point_names(bilayer), result.stacking_areas(apart=True)
    return {
        "stacking_areas": stackings.with_ba_in_ab(areas),
        "stacking_areas_apart": areas,
        "stacking_names": stacking_names(bilayer),
        **{key: dict(zip(names, values, strict=True)) for key, values in local.items()},
    }


def _adhesion(bilayer: Bilayer, values: dict[str, Floats]) -> dict[str, Floats]:
    return {"adhesion": bilayer.adhesion(values["stacking"])} if bilayer.has_energy else {}


def observables_at(result: LayerPair, points: Floats) -> dict[str, Floats]:
    """The available observables, and "displacement" and "stacking", at points (..., 2)."""
    linear = result.field.evaluate(points, partial(_linear_ones, result), key="summary")
    return _observables(result, points, linear)


def local_values(result: LocalFields, points: Floats, with_field: bool) -> dict[str, Floats]:
    """The same and "adhesion", where a layer's own displacement does not follow from δU."""
    linear = result.field.evaluate(points, _relative_ones)
    if with_field:
        field = result.pseudomagnetic_field(points, graphene_layer(result.bilayer) or "top")
        linear = np.concatenate([linear, field[..., None]], axis=-1)
    values = _observables(result, points, linear)
    return values | _adhesion(result.bilayer, values)


def _relative_ones(g: Floats, u: Complexes) -> Complexes:
    return np.hstack([u, observables.deviator(g, u), observables.simple_shears(g, u)])


def _linear_ones(result: LayerPair, g: Floats, u: Complexes) -> Complexes:
    parts = [_relative_ones(g, u)]
    if (layer := graphene_layer(result.bilayer)) is not None:
        parts.append(result._curl(layer, observables.GRAPHENE_BETA, g, u))
    return np.concatenate(parts, axis=1)


def _observables(result: LocalFields, points: Floats, linear: Floats) -> dict[str, Floats]:
    bilayer = result.bilayer
    twist = np.degrees(linear[..., 5] - linear[..., 4])
    values = {
        "displacement": linear[..., :2],
        "stacking": result._rigid(points) + linear[..., :2],
        "relaxation_twist_deg": twist,
        "local_twist_deg": result._twist_deg + twist,
        "max_shear": observables.max_shear(linear[..., 2:4]),
        "principal_angle_deg": observables.principal_angle_deg(linear[..., 2:4]),
        "simple_shear_xy": linear[..., 4],
        "simple_shear_yx": linear[..., 5],
    }
    if bilayer.height_aa is not None:
        values["corrugation"] = (
            result.corrugation(points)
            if result._heights
            else observables.corrugation(bilayer, values["stacking"])
        )
    if linear.shape[-1] > 6:
        values["pseudomagnetic_field"] = linear[..., 6]
    return values


def height_maps(result: LocalFields) -> dict[str, Map]:
    """The "height" of the top layer and the "bottom_height", if the layers have any."""
    return {
        "bottom_" * (layer == "bottom") + "height": partial(_scalar, field)
        for layer, field in reversed(result._heights.items())
    }


def _scalar(field: PeriodicField, points: Floats) -> Floats:
    return field.evaluate(points, observables.along_x)[..., 0]


def rough(result: _Pair) -> _Pair:
    """The same result, with fields that are good enough to draw or to blur."""
    value: Any = result  # every pair is an attrs class
    copy: _Pair = attrs.evolve(value, field=result.field.rough())
    return copy


def maps_on_grid(result: LayerPair, side: int, sigma: float) -> dict[str, Floats]:
    """``observables_at`` and "adhesion", each blurred by a Gaussian of width sigma in Å.

    The rows are at (i L1 + j L2) / side, which are given as "point".
    Angles cannot be averaged, so the principal angle is that of the blurred strain.
    """
    bilayer = result.bilayer
    points = np.mgrid[:side, :side].reshape(2, -1).T / side @ result.geometry.lattice_vectors
    # Blurring δU blurs all that is linear in it, and leaves the stacking's A x as it is.
    smoothed = result.smoothed(sigma) if sigma else result
    linear = smoothed.field.on_grid(side, partial(_linear_ones, smoothed))
    del smoothed  # as large as the field, and of no use to the blurs below
    values = {"point": points} | _observables(result, points, linear)
    if not sigma:
        return values | _adhesion(bilayer, values)
    result = rough(result)
    nonlinear: dict[str, Map] = {
        "adhesion": lambda x: bilayer.adhesion(result.stacking(x)),
        "corrugation": result.corrugation,
        "max_shear": result.max_shear,
    }
    if "corrugation" not in values:
        del nonlinear["corrugation"]
    if not bilayer.has_energy:
        del nonlinear["adhesion"]
    field = result.field
    return values | {name: blurred(f, field, sigma)(points) for name, f in nonlinear.items()}
