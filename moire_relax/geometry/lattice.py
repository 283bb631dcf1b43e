"""The honeycomb lattice in the paper's axes, its reciprocal shells and its named stackings."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Floats, Integers

GRAPHENE_LATTICE_CONSTANT = 2.46
SQRT3 = math.sqrt(3)

#: Shifts of the named stackings from AA, in the basis (a1, a2).
STACKINGS = {"AA": (0.0, 0.0), "AB": (1 / 3, 1 / 3), "BA": (-1 / 3, -1 / 3), "SP": (0.5, 0.0)}

#: (n1, n2) of G_a, G_a - G_(a+1) and 2 G_a, for a = 1, 2, 3. Their signs fix the sine terms'.
INNER_SHELLS = np.array(
    [[(1, 0), (0, 1), (-1, -1)], [(1, -1), (1, 2), (-2, -1)], [(2, 0), (0, 2), (-2, -2)]]
)
INNER_SHELLS.flags.writeable = False


def lattice_vectors(lattice_constant: float) -> Floats:
    """Rows a1 and a2, in Å."""
    return np.array([[-0.5, SQRT3 / 2], [-1.0, 0.0]]) * lattice_constant


def reciprocal_vectors(lattice_constant: float) -> Floats:
    """Rows G1 and G2, in 1/Å."""
    return np.array([[0.0, 2 / SQRT3], [-1.0, -1 / SQRT3]]) * (2 * math.pi / lattice_constant)


def rotation(angle: float) -> Floats:
    """Anticlockwise, by an angle in radians."""
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def turn_of(matrix: Floats) -> float:
    """In radians: the angle of the rotation that is nearest to a 2×2 matrix."""
    (xx, xy), (yx, yy) = matrix.tolist()
    return math.atan2(yx - xy, xx + yy)


def dual(rows: Floats) -> Floats:
    """The reciprocal vectors of lattice vectors, or the other way round, as (..., 2, 2)."""
    return 2 * math.pi * np.linalg.inv(rows).mT


def cell_area(lattice_constant: float) -> float:
    """Area of one layer's unit cell, in Å²."""
    return SQRT3 / 2 * lattice_constant**2


@cache
def shell_indices(count: int) -> tuple[Integers, ...]:
    """For each of the first ``count`` shells, (n1, n2) of one vector of every pair ±G."""
    # The multiples of G1 alone make `count` shells, so none lies beyond count |G1|.
    reach = math.ceil(2 * count / SQRT3)
    n1, n2 = np.mgrid[0 : reach + 1, -reach : reach + 1].reshape(2, -1)
    half = np.column_stack([n1, n2])[(n1 > 0) | (n2 > 0)]
    norms = half[:, 0] ** 2 + half[:, 1] ** 2 - half[:, 0] * half[:, 1]
    outer = [half[norms == norm] for norm in np.unique(norms)[3:count]]
    return (*INNER_SHELLS[:count], *outer)


def reduced_basis(rows: Floats) -> Integers:
    """The unimodular B for which ``B @ rows`` are the shortest basis, at 90° to 120°.

    This is Lagrange's reduction. Ties keep the given basis, so a hexagonal one stays as it is.
    """
    u, v = (complex(*row) for row in rows.tolist())
    first, second = (1, 0), (0, 1)
    while True:
        overlap = (u * v.conjugate()).real
        if abs(u) <= abs(v) and abs(overlap) > 0.500001 * abs(u) ** 2:
            k = round(overlap / abs(u) ** 2)
            v, second = v - k * u, (second[0] - k * first[0], second[1] - k * first[1])
        elif abs(v) < abs(u) and abs(overlap) > 0.500001 * abs(v) ** 2:
            k = round(overlap / abs(v) ** 2)
            u, first = u - k * v, (first[0] - k * second[0], first[1] - k * second[1])
        else:
            return np.array([first, second if overlap <= 0 else (-second[0], -second[1])])


def triangle(rows: Floats) -> tuple[float, float, float]:
    """The lengths of two vectors and of their difference."""
    first, second = (complex(*row) for row in rows.tolist())
    return abs(first), abs(second), abs(first - second)


def nearest_distances(rows: Floats) -> tuple[float, ...]:
    """The sides of a lattice's most compact triangle, ascending."""
    return tuple(sorted(triangle(reduced_basis(rows) @ rows * [[1], [-1]])))


def unimodular_inverse(matrix: Integers) -> Integers:
    """The exact inverse of a 2×2 integer matrix of determinant ±1."""
    (a, b), (c, d) = matrix.tolist()
    inverse: Integers = np.array([[d, -b], [-c, a]]) * (a * d - b * c)
    return inverse


def cell_count(matrix: ArrayLike) -> int:
    """|det| of a 2×2 integer matrix, exactly."""
    (a, b), (c, d) = np.asarray(matrix).tolist()
    return int(abs(a * d - b * c))
