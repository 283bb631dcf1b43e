"""Vector fields on half a grid: x + iy in one number, and odd and even parts apart.

Arrays of modes have one leading entry for each parity. Arrays of points have one for the stored
points x and, with both parities, a second for -x.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Complexes, Floats, Vector
from ..numerics.transform import EVEN, ODD, half_transform

Parities = tuple[int, ...]
BOTH = (ODD, EVEN)


class Symmetric(NamedTuple):
    """A symmetric 2×2 matrix at each mode or point. It maps u to mean × u + shear × ū."""

    mean: Vector
    shear: Vector

    @staticmethod
    def along(axis: Complexes, longitudinal: Floats, transverse: Floats) -> Symmetric:
        """The matrices with these eigenvalues along and across g, where ``axis`` is g²/|g|²."""
        mean = (0.5 * (longitudinal + transverse)).astype(complex)
        return Symmetric(mean, 0.5 * (longitudinal - transverse) * axis)

    def __call__(self, values: Vector) -> Vector:
        """The product with packed vectors."""
        result = values.conj()
        result *= self.shear
        result += self.mean * values
        return result


def to_points(amplitudes: Vector, parities: Parities) -> Vector:
    """The field with these amplitudes on the waves √2 sin and √2 cos. It overwrites them."""
    if len(parities) == 1:
        return half_transform(amplitudes[0], parities[0])[None]
    odd, even = half_transform(amplitudes[0], ODD), half_transform(amplitudes[1], EVEN)
    return np.stack([even + odd, even - odd])


def to_modes(values: Vector, parities: Parities) -> Vector:
    """The transpose of ``to_points``, and its inverse for weighted values. It overwrites them."""
    if len(parities) == 1:
        return half_transform(values[0], parities[0])[None]
    odd = half_transform(values[0] - values[1], ODD)
    return np.stack([odd, half_transform(values[0] + values[1], EVEN)])
