"""Many geometries as arrays, without an object for each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...errors import InputError
from ...geometry import MAX_TWIST_DEG
from ...geometry.strain import MAX_STRAIN
from ...models.bilayer import Bilayer
from ...numerics.arrays import Floats
from .elementwise import Truth


class Points(NamedTuple):
    """Arrays of one shape."""

    twist_deg: Floats
    eps1: Floats
    eps2: Floats
    phi_deg: Floats

    def coupling(self, bilayer: Bilayer) -> Floats:
        """λ."""
        return bilayer.shells[0] / (bilayer.shear_modulus * np.radians(self.twist_deg) ** 2)

    def strain(self) -> Floats:
        """S, of shape (..., 2, 2)."""
        mean, shear = (self.eps1 + self.eps2) / 2, (self.eps1 - self.eps2) / 2
        angle = np.radians(2 * np.fmod(self.phi_deg, 180))
        cos, sin = shear * np.cos(angle), shear * np.sin(angle)
        return np.stack([mean + cos, -sin, -sin, mean - cos], axis=-1).reshape(*cos.shape, 2, 2)

    def ordinary(self, mismatch: float) -> Truth:
        """Where there is a twist, and MoireGeometry would accept the point with room to spare."""
        twist, theta = abs(self.twist_deg), np.radians(self.twist_deg)
        first, second = self.eps1 + mismatch, self.eps2 + mismatch
        size = np.maximum(abs(theta), np.maximum(abs(first), abs(second)))
        return (
            (twist >= 1e-8)
            & (twist <= MAX_TWIST_DEG)
            & (np.maximum(abs(self.eps1), abs(self.eps2)) <= MAX_STRAIN)
            & np.isfinite(self.phi_deg)
            & (abs(first * second + theta**2) > 1e-8 * size**2)
        )


def broadcast(*arguments: ArrayLike) -> Points:
    """Views of the user's arrays, in their common shape. The values are not yet checked."""
    arrays = [_numbers(*pair) for pair in zip(arguments, Points._fields, strict=True)]
    try:
        return Points(*np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = ", ".join(f"{k} {v.shape}" for k, v in zip(Points._fields, arrays, strict=True))
        raise InputError(
            f"The shapes do not broadcast: {shapes}. For every combination, give each array an "
            "axis of its own, as in twist_deg[:, None]."
        ) from None


def _numbers(values: ArrayLike, name: str) -> Floats:
    """NaN and infinity pass, to be refused with their place."""
    if type(values) is np.ndarray and values.dtype.kind == "f":
        return values
    return checks.real_array(values, name)
