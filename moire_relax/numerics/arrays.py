"""The array types, and the inner product of every iteration."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
#: An array of any shape and precision, real or complex, taken as one real vector.
Vector = NDArray[Any]
Operator = Callable[[Vector], Vector]


def dot(first: Vector, second: Vector) -> float:
    """Return the real inner product of two arrays, each taken as one real vector."""
    return float(np.vdot(first, second).real)


def norm(values: Vector) -> float:
    """Return the Euclidean norm of an array, taken as one real vector."""
    return math.sqrt(dot(values, values))


def pack(vectors: Floats) -> Complexes:
    """Return the complex numbers x + iy of vectors of shape (..., 2)."""
    return vectors[..., 0] + 1j * vectors[..., 1]


def unpack(packed: Complexes) -> Floats:
    """Return the vectors of shape (..., 2) of complex numbers x + iy."""
    return np.stack([packed.real, packed.imag], axis=-1)
