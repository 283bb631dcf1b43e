"""Vector fields on half a grid: x + iy in one number, and odd and even parts apart.

Arrays of modes have one leading entry for each parity. Arrays of points have one for the stored
points x and, with both parities, a second for -x.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..numerics.arrays import Floats, Vector
from ..numerics.threads import BLOCK, by_rows
from ..numerics.transform import EVEN, ODD, half_transform

Parities = tuple[int, ...]
BOTH = (ODD, EVEN)


class Linear(NamedTuple):
    """A real 2×2 matrix at each mode or point. It maps u to mean × u + shear × ū.

    ``shear`` is its symmetric traceless part, and ``mean`` is the rest. The matrix is symmetric
    where ``mean`` is real.
    """

    mean: Vector
    shear: Vector

    def astype(self, dtype: type) -> Linear:
        """Return the same matrices in another precision."""
        return Linear(self.mean.astype(dtype, copy=False), self.shear.astype(dtype, copy=False))

    def __call__(self, values: Vector) -> Vector:
        """Return the matrices' product with packed vectors, as a new array."""
        if values.size <= BLOCK:
            result = values.conj()
            result *= self.shear
            result += self.mean * values
            return result

        def fill(rows: slice) -> None:
            part = np.conjugate(values[..., rows, :], out=result[..., rows, :])
            part *= self.shear[..., rows, :]
            part += self.mean[..., rows, :] * values[..., rows, :]

        result = np.empty_like(values, order="C")
        by_rows(fill, values.shape[-2], values.size)
        return result


def to_points(amplitudes: Vector, parities: Parities) -> Vector:
    """Return the field with these amplitudes on the waves √2 sin and √2 cos, overwriting them."""
    if len(parities) == 1:
        return half_transform(amplitudes[0], parities[0])[None]
    odd = half_transform(amplitudes[0], ODD)
    even = half_transform(amplitudes[1], EVEN)
    values = np.empty((2, *odd.shape), odd.dtype)
    np.add(even, odd, out=values[0])
    np.subtract(even, odd, out=values[1])
    return values


def to_modes(values: Vector, parities: Parities) -> Vector:
    """Apply the transpose of ``to_points``, overwriting the values.

    For values that carry the quadrature's weights, this is the inverse of ``to_points``.
    """
    if len(parities) == 1:
        return half_transform(values[0], parities[0])[None]
    odd = half_transform(values[0] - values[1], ODD)
    even = half_transform(values[0] + values[1], EVEN)
    return np.stack([odd, even])


def jacobian(amplitudes: Vector, g: Vector, parities: Parities, uniform: Floats) -> Linear:
    """Return the matrix uniform + ∇u at the points, for the field u with these amplitudes.

    With z = x + iy, the matrix's mean part is ∂u/∂z and its shear part is ∂u/∂z̄.
    """
    # A derivative turns a sine into a cosine, and a cosine into minus a sine.
    if parities == (ODD,):
        derived = amplitudes
        derived_parities: Parities = (EVEN,)
    else:
        sine, cosine = amplitudes
        derived = np.stack([-cosine, sine])
        derived_parities = BOTH
    along_x, along_y = (complex(*column) for column in uniform.T)
    mean = to_points(derived * (0.5 * g.conj()), derived_parities) + (along_x - 1j * along_y) / 2
    shear = to_points(derived * (0.5 * g), derived_parities) + (along_x + 1j * along_y) / 2
    return Linear(mean, shear)
