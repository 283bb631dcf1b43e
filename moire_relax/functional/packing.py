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

    It is symmetric where ``mean`` is real.
    """

    mean: Vector
    shear: Vector

    def astype(self, dtype: type) -> Linear:
        """The same matrices in another precision."""
        return Linear(self.mean.astype(dtype, copy=False), self.shear.astype(dtype, copy=False))

    def __call__(self, values: Vector) -> Vector:
        """The product with packed vectors."""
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
    """The field with these amplitudes on the waves √2 sin and √2 cos. It overwrites them."""
    if len(parities) == 1:
        return half_transform(amplitudes[0], parities[0])[None]
    odd, even = half_transform(amplitudes[0], ODD), half_transform(amplitudes[1], EVEN)
    values = np.empty((2, *odd.shape), odd.dtype)
    np.add(even, odd, out=values[0])
    np.subtract(even, odd, out=values[1])
    return values


def to_modes(values: Vector, parities: Parities) -> Vector:
    """The transpose of ``to_points``, and its inverse for weighted values. It overwrites them."""
    if len(parities) == 1:
        return half_transform(values[0], parities[0])[None]
    odd = half_transform(values[0] - values[1], ODD)
    return np.stack([odd, half_transform(values[0] + values[1], EVEN)])


def jacobian(amplitudes: Vector, g: Vector, parities: Parities, uniform: Floats) -> Linear:
    """w → (uniform + ∇u) w at the points, for the field u with these amplitudes."""
    turned = amplitudes if parities == (ODD,) else np.stack([-amplitudes[1], amplitudes[0]])
    sector = (EVEN,) if parities == (ODD,) else BOTH
    x, y = (complex(*column) for column in uniform.T)
    mean = to_points(turned * (0.5 * g.conj()), sector) + (x - 1j * y) / 2
    return Linear(mean, to_points(turned * (0.5 * g), sector) + (x + 1j * y) / 2)
