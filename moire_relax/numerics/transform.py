"""The Fourier transform of an odd or an even field, from half the modes to half the points."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from . import fft
from .arrays import Floats, Vector

#: The parities of a field. Each is the sign that the field takes under x → -x.
ODD = -1
EVEN = 1
#: The plain sums' operations times their bytes, below which calling the FFT would cost more.
_FFT_FROM = 3e6


def half_transform(values: Vector, parity: int) -> Vector:
    """Return Σ values × √2 sin(g·x) if ODD, or √2 cos(g·x) if EVEN, at half a full FFT's cost.

    It takes half the modes to half the points, and, being symmetric, weighted points to modes.
    It acts on the last two axes, and overwrites ``values``.
    """
    *leading, rows, second_side = values.shape
    first_side = 2 * rows - 2
    if first_side * second_side * (first_side + second_side) * values.itemsize > _FFT_FROM:
        return _by_fft(values, parity)
    # The matrices are real, so they act on the real and the imaginary parts side by side.
    real = values.real.dtype
    first, second = _matrices(first_side, second_side, parity, real)
    along_first = (first @ np.ascontiguousarray(values).view(real)).view(values.dtype)
    transposed = along_first.reshape(*leading, first_side, -1).mT.copy()
    return (second @ transposed.view(real)).view(values.dtype)


@lru_cache(maxsize=128)
def _matrices(
    first_side: int, second_side: int, parity: int, real: np.dtype
) -> tuple[Vector, Vector]:
    """Return the matrices of the plain sums along the first axis and along the second.

    With a and b the phases along the two, the first has cos a and sin a, and the second has what
    multiplies those in

        sin(a + b) = cos a sin b + sin a cos b,        cos(a + b) = cos a cos b - sin a sin b.
    """
    cos_a, sin_a = _waves(first_side)
    first = np.stack([cos_a.T, sin_a.T], axis=1).reshape(2 * first_side, -1)
    cos_b, sin_b = _waves(second_side)
    second = math.sqrt(2) * np.hstack([sin_b, cos_b] if parity == ODD else [cos_b, -sin_b])
    return np.ascontiguousarray(first, real), second.astype(real)


def _waves(side: int) -> tuple[Floats, Floats]:
    """Return the cosine and the sine of 2π m n / side, for m up to side / 2 and for every n."""
    angles = np.outer(np.arange(side // 2 + 1), np.arange(side)) % side * (2 * math.pi / side)
    return np.cos(angles), np.sin(angles)


def _by_fft(values: Vector, parity: int) -> Vector:
    """Return ``half_transform`` by two FFTs, each over half of the other axis."""
    half_rows = values.shape[-2] - 1
    half_columns = values.shape[-1] // 2
    first = fft.fft(values, overwrite_x=True)

    # The parity gives the missing rows, as row -m at column n is ± row m at column -n. Only half
    # of the columns are wanted.
    missing_rows = slice(None, half_rows, -1)
    their_sources = slice(1, half_rows)
    negated_columns = slice(None, half_columns - 1, -1)
    unfolded = np.empty((*values.shape[:-2], 2 * half_rows, half_columns + 1), values.dtype)
    unfolded[..., : half_rows + 1, :] = first[..., : half_columns + 1]
    unfolded[..., missing_rows, 0] = first[..., their_sources, 0]
    unfolded[..., missing_rows, 1:] = first[..., their_sources, negated_columns]

    # The first row and the middle row are their own mirror images.
    own_mirrors = slice(None, None, half_rows)
    unfolded[..., own_mirrors, 0] *= 1 + parity
    unfolded[..., own_mirrors, 1:] += parity * first[..., own_mirrors, negated_columns]

    factor = math.sqrt(0.5) * (1j if parity == ODD else 1)
    unfolded[..., : half_rows + 1, :] *= factor
    unfolded[..., half_rows + 1 :, :] *= parity * factor
    transformed: Vector = fft.fft(unfolded.mT)
    return transformed
