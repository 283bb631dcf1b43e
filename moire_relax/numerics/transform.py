"""The Fourier transform of an odd or an even field, from half the modes to half the points."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from . import fft
from .arrays import Floats, Vector

ODD, EVEN = -1, 1
_SMALL = 3e6  # of the plain sums' operations times bytes: below it, calling the FFT costs more


def half_transform(values: Vector, parity: int) -> Vector:
    """Σ values × √2 sin(g·x) if ODD, or √2 cos(g·x) if EVEN, at half the cost of a full FFT.

    It takes half the modes to half the points, and, being symmetric, weighted points to modes.
    It acts on the last two axes, and overwrites ``values``.
    """
    *leading, rows, second_side = values.shape
    first_side, real = 2 * rows - 2, values.real.dtype
    if first_side * second_side * (first_side + second_side) * values.itemsize > _SMALL:
        return _by_fft(values, parity)
    first, second = _matrices(first_side, second_side, parity, real)
    partial = (first @ np.ascontiguousarray(values).view(real)).view(values.dtype)
    turned = partial.reshape(*leading, first_side, -1).mT.copy()
    return (second @ turned.view(real)).view(values.dtype)


@lru_cache(maxsize=128)
def _matrices(
    first_side: int, second_side: int, parity: int, real: np.dtype
) -> tuple[Vector, Vector]:
    """The two factors of sin(a + b) or cos(a + b): (cos a, sin a), and what multiplies each."""

    def waves(side: int) -> tuple[Floats, Floats]:
        angles = np.outer(np.arange(side // 2 + 1), np.arange(side)) % side * (2 * math.pi / side)
        return np.cos(angles), np.sin(angles)

    first = np.stack([wave.T for wave in waves(first_side)], axis=1).reshape(2 * first_side, -1)
    cos, sin = waves(second_side)
    second = math.sqrt(2) * np.hstack([sin, cos] if parity == ODD else [cos, -sin])
    return np.ascontiguousarray(first, real), second.astype(real)


def _by_fft(values: Vector, parity: int) -> Vector:
    half, columns = values.shape[-2] - 1, values.shape[-1] // 2
    first = fft.fft(values, overwrite_x=True)
    factor = math.sqrt(0.5) * (1j if parity == ODD else 1)
    # Unfold the half axis with the parity, and keep half of the other.
    unfolded = np.empty((*values.shape[:-2], 2 * half, columns + 1), values.dtype)
    unfolded[..., : half + 1, :] = first[..., : columns + 1]
    unfolded[..., :half:-1, 0] = first[..., 1:half, 0]
    unfolded[..., :half:-1, 1:] = first[..., 1:half, : columns - 1 : -1]
    unfolded[..., ::half, 0] *= 1 + parity
    unfolded[..., ::half, 1:] += parity * first[..., ::half, : columns - 1 : -1]
    unfolded[..., : half + 1, :] *= factor
    unfolded[..., half + 1 :, :] *= parity * factor
    transformed: Vector = fft.fft(unfolded.mT)
    return transformed
