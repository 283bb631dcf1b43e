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

# A twist in degrees, or a relative det A, below this is left to ``solve``, which may refuse it.
_NEARLY_DEGENERATE = 1e-8


class Points(NamedTuple):
    """The twists and strains of many geometries, as four arrays of one shape."""

    twist_deg: Floats
    eps1: Floats
    eps2: Floats
    phi_deg: Floats

    def coupling(self, bilayer: Bilayer) -> Floats:
        """Return the coupling λ = c1 / (shear modulus × θ²) at each point."""
        return bilayer.shells[0] / (bilayer.shear_modulus * np.radians(self.twist_deg) ** 2)

    def strain(self) -> Floats:
        """Return the strain S = R(-φ) diag(ε1, ε2) R(φ), of shape (..., 2, 2)."""
        mean = (self.eps1 + self.eps2) / 2
        shear = (self.eps1 - self.eps2) / 2
        angle = np.radians(2 * np.fmod(self.phi_deg, 180))
        shear_cos = shear * np.cos(angle)
        shear_sin = shear * np.sin(angle)
        entries = np.stack([mean + shear_cos, -shear_sin, -shear_sin, mean - shear_cos], axis=-1)
        return entries.reshape(*shear_cos.shape, 2, 2)

    def ordinary(self, mismatch: float) -> Truth:
        """Return the mask of twisted points that MoireGeometry accepts with room to spare."""
        twist = abs(self.twist_deg)
        theta = np.radians(self.twist_deg)
        first = self.eps1 + mismatch
        second = self.eps2 + mismatch
        size = np.maximum(abs(theta), np.maximum(abs(first), abs(second)))
        determinant = first * second + theta**2
        return (
            (twist >= _NEARLY_DEGENERATE)
            & (twist <= MAX_TWIST_DEG)
            & (np.maximum(abs(self.eps1), abs(self.eps2)) <= MAX_STRAIN)
            & np.isfinite(self.phi_deg)
            & (abs(determinant) > _NEARLY_DEGENERATE * size**2)
        )


def broadcast(*arguments: ArrayLike) -> Points:
    """Return views of the user's arrays in their common shape, with values not yet checked."""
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
    """Return an array of floats. NaN and infinity pass, to be refused later with their index."""
    if type(values) is np.ndarray and values.dtype.kind == "f":
        return values
    return checks.real_array(values, name)
