"""How far shear moves graphene's two sublattices apart.

With F the gradient of a layer's map from its crystal's axes to its relaxed positions, and a0 the
bond length, the strain e and the shift d are

    e = (FᵀF - 1)/2,        d = κ (a0/2) F (2 e_xy, e_xx - e_yy).

Sublattice B moves by d/2 and sublattice A by -d/2, so under shear a bond stretches by the fraction
1 - κ of what it would without the shift.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..geometry import lattice
from ..numerics.arrays import Floats
from ..numerics.interpolation import on_grid
from .field import PeriodicField
from .layered import LayeredResult
from .observables import gradient
from .sublattices import SublatticeFields

#: In Å. A layer whose d at κ = 1 has a smaller RMS has too little shear for κ to be fitted.
_UNSHEARED = 1e-5
#: The points per side of the grid over which κ is fitted.
_FIT_SIDE = 48
#: κ is reported only if the atoms' noise cannot move it by more than this.
_LARGEST_ERROR = 0.05
#: Noise may move κ by so many standard errors. That is two, times √6, since rounding repeats itself
#: at the six atoms that a symmetric cell makes alike.
_STANDARD_ERRORS = 5


def checked_shift(value: Any, name: str = "sublattice_shift") -> float:
    """Return the fraction κ, or raise InputError unless it lies from 0 to 1."""
    kappa = checks.number(value, name)
    if not 0 <= kappa <= 1:
        raise InputError(
            f"{name} = {kappa:g} is the fraction κ of a bond's stretch that the sublattices take "
            "back, and no length. Give one from 0 to 1, such as 0.33."
        )
    return kappa


def shift_at(
    places: Floats,
    frame: Floats,
    field: PeriodicField | None,
    lattice_constant: float,
    stretch: Floats | None = None,
) -> Floats:
    """Return d in Å for κ = 1, at a layer's relaxed positions of shape (..., 2).

    ``frame`` is the matrix B from positions to the rigid layer's crystal axes, and ``field`` is the
    layer's displacement u, so that F⁻¹ = B - ∇u. If a ``stretch`` M is yet to act on the whole
    layer, the shift is that of M F, and M⁻¹d is returned.
    """
    inverse = np.broadcast_to(frame, (*places.shape, 2))
    if field is not None:
        inverse = inverse - field.evaluate(places, gradient).reshape(inverse.shape).mT
    deformation = np.linalg.inv(inverse).astype(float)
    if stretch is None:
        return _shift(deformation, lattice_constant)
    return _shift(stretch @ deformation, lattice_constant) @ np.linalg.inv(stretch).T


def _shift(deformation: Floats, lattice_constant: float) -> Floats:
    """Return d in Å for κ = 1, from deformation gradients F of shape (..., 2, 2)."""
    metric = deformation.mT @ deformation
    shear = np.stack([metric[..., 0, 1], (metric[..., 0, 0] - metric[..., 1, 1]) / 2], axis=-1)
    return lattice_constant / (2 * lattice.SQRT3) * (deformation @ shear[..., None])[..., 0]


def best_shift(result: LayeredResult) -> Floats:
    """Return the κ that best fits each layer of a structure, bottom up.

    It is NaN where the layer has so little shear that rounding or heat could have made the fit.
    """
    fields = result.sublattices
    assert fields is not None
    layout = result.layout
    g = fields.indices @ layout.reciprocal_vectors
    summed_matrices = np.cumsum([np.zeros((2, 2)), *layout.matrices], axis=0)
    frames = np.eye(2) - summed_matrices + summed_matrices.mean(axis=0)
    fits = []
    for amplitudes, frame, layer in zip(fields.amplitudes, frames, layout.layers, strict=True):
        a, b = amplitudes[..., :2]
        columns = np.hstack([b - a, gradient(g, (a + b) / 2)], dtype=complex)
        values = on_grid(fields.indices, columns / 2, _FIT_SIDE)
        measured = values[:, :2] @ fields.stretch.T
        slopes = values[:, 2:].reshape(-1, 2, 2).mT
        deformation = fields.stretch @ (np.eye(2) + slopes) @ np.linalg.inv(frame)
        predicted = _shift(deformation, layer.lattice_constant)
        squared_size = np.vdot(predicted, predicted)
        is_sheared = squared_size > (_FIT_SIDE * _least_shift(fields)) ** 2
        fits.append(np.vdot(predicted, measured) / squared_size if is_sheared else np.nan)
    return np.array(fits)


def _least_shift(fields: SublatticeFields) -> float:
    """Return the RMS in Å that d must have at κ = 1, for κ to stand out from the atoms' noise."""
    noise = fields.noise or 0.0
    # The standard error of κ is the noise divided by that RMS.
    for_precision = _STANDARD_ERRORS * noise / _LARGEST_ERROR
    # The shear must be no noise itself. That of all the waves ±g makes a d below this.
    for_shear = noise * math.sqrt(2 * len(fields.indices))
    return max(_UNSHEARED, for_precision, for_shear)
