"""How far shear moves graphene's two sublattices apart.

With F the gradient of a layer's map from its crystal's axes to its relaxed place, and a0 the bond,

    e = (FᵀF - 1)/2,        d = κ (a0/2) F (2 e_xy, e_xx - e_yy).

B moves by d/2 and A by -d/2, so a bond stretches under shear by 1 - κ of what it would.
"""

from __future__ import annotations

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

_UNSHEARED = 1e-5  # Å: the RMS of d at κ = 1


def checked_shift(value: Any, name: str = "sublattice_shift") -> float:
    """κ."""
    if not 0 <= (kappa := checks.number(value, name)) <= 1:
        raise InputError(
            f"{name} = {kappa:g} is the fraction κ of a bond's stretch that the sublattices take "
            "back, and no length. Give one from 0 to 1, such as 0.33."
        )
    return kappa


def shift_at(
    places: Floats, frame: Floats, field: PeriodicField | None, lattice_constant: float
) -> Floats:
    """d in Å for κ = 1, at relaxed places (..., 2) of a layer with this B and u: F⁻¹ = B - ∇u."""
    inverse = np.broadcast_to(frame, (*places.shape, 2))
    if field is not None:
        inverse = inverse - field.evaluate(places, gradient).reshape(inverse.shape).mT
    return _shift(np.linalg.inv(inverse).astype(float), lattice_constant)


def _shift(deformation: Floats, lattice_constant: float) -> Floats:
    metric = deformation.mT @ deformation
    shear = np.stack([metric[..., 0, 1], (metric[..., 0, 0] - metric[..., 1, 1]) / 2], axis=-1)
    return lattice_constant / (2 * lattice.SQRT3) * (deformation @ shear[..., None])[..., 0]


def best_shift(result: LayeredResult) -> Floats:
    """The κ that fits each layer of a structure best, from the bottom up; nan without shear."""
    fields, layout = result.sublattices, result.layout
    assert fields is not None
    g, side = fields.indices @ layout.reciprocal_vectors, 48
    sums = np.cumsum([np.zeros((2, 2)), *layout.matrices], axis=0)
    frames, fits = np.eye(2) - sums + sums.mean(axis=0), []
    for (a, b), frame, layer in zip(fields.amplitudes[..., :2], frames, layout.layers, strict=True):
        columns = np.hstack([b - a, gradient(g, (a + b) / 2)], dtype=complex)
        values = on_grid(fields.indices, columns / 2, side)
        slopes = values[:, 2:].reshape(-1, 2, 2).mT
        deformation = fields.stretch @ (np.eye(2) + slopes) @ np.linalg.inv(frame)
        whole, found = _shift(deformation, layer.lattice_constant), values[:, :2] @ fields.stretch.T
        size = np.vdot(whole, whole)
        fits.append(np.vdot(whole, found) / size if size > (side * _UNSHEARED) ** 2 else np.nan)
    return np.array(fits)
