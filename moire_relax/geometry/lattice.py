"""The honeycomb lattice in Kang and Vafek's axes, its reciprocal shells and its named stackings.

    a1 = a (-1/2, √3/2),  a2 = a (-1, 0),  a_i·G_j = 2π δ_ij.

G1 and G2 are 120° apart, so G = n1 G1 + n2 G2 has a squared length of n1² + n2² - n1 n2 times that
of G1. A shell is all the G of one length. Pairs of vectors are the rows of a 2×2 array.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Floats, Integers

GRAPHENE_LATTICE_CONSTANT = 2.46  # Å
SQRT3 = math.sqrt(3)
#: A basis is reduced once u·v is at most half of u·u. The excess keeps rounding from changing a
#: hexagonal basis, which lies exactly on that border.
_REDUCED_OVERLAP = 0.500001

#: Shifts of the named stackings from AA, in the basis (a1, a2).
STACKINGS = {"AA": (0.0, 0.0), "AB": (1 / 3, 1 / 3), "BA": (-1 / 3, -1 / 3), "SP": (0.5, 0.0)}

#: (n1, n2) of G_a, G_a - G_(a+1) and 2 G_a, for a = 1, 2, 3. Their signs fix the signs of the
#: adhesion's sine terms.
INNER_SHELLS = np.array(
    [[(1, 0), (0, 1), (-1, -1)], [(1, -1), (1, 2), (-2, -1)], [(2, 0), (0, 2), (-2, -2)]]
)
INNER_SHELLS.flags.writeable = False


def lattice_vectors(lattice_constant: float) -> Floats:
    """Return one layer's lattice vectors a1 and a2 as rows, in Å."""
    return np.array([[-0.5, SQRT3 / 2], [-1.0, 0.0]]) * lattice_constant


def reciprocal_vectors(lattice_constant: float) -> Floats:
    """Return one layer's reciprocal vectors G1 and G2 as rows, in 1/Å."""
    return np.array([[0.0, 2 / SQRT3], [-1.0, -1 / SQRT3]]) * (2 * math.pi / lattice_constant)


def rotation(angle: float) -> Floats:
    """Return the matrix of an anticlockwise rotation by an angle in radians."""
    return np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])


def turn_of(matrix: Floats) -> float:
    """Return the angle in radians of the rotation that is nearest to a 2×2 matrix."""
    (xx, xy), (yx, yy) = matrix.tolist()
    return math.atan2(yx - xy, xx + yy)


def dual(rows: Floats) -> Floats:
    """Return the reciprocal basis of a real one, or the real basis of a reciprocal one.

    Both have shape (..., 2, 2).
    """
    return 2 * math.pi * np.linalg.inv(rows).mT


def cell_area(lattice_constant: float) -> float:
    """Return the area of one layer's unit cell, in Å²."""
    return SQRT3 / 2 * lattice_constant**2


@cache
def shell_indices(count: int) -> tuple[Integers, ...]:
    """Return, for each of the first ``count`` shells, (n1, n2) of one vector of every pair ±G."""
    # The multiples of G1 alone make `count` shells, so none lies beyond count |G1|.
    reach = math.ceil(2 * count / SQRT3)
    n1, n2 = np.mgrid[0 : reach + 1, -reach : reach + 1].reshape(2, -1)
    half_plane = np.column_stack([n1, n2])[(n1 > 0) | (n2 > 0)]
    norms = half_plane[:, 0] ** 2 + half_plane[:, 1] ** 2 - half_plane[:, 0] * half_plane[:, 1]
    outer_norms = np.unique(norms)[len(INNER_SHELLS) : count]
    outer = [half_plane[norms == norm] for norm in outer_norms]
    return (*INNER_SHELLS[:count], *outer)


def sine_signs(indices: Integers) -> Integers:
    """Return, for rows (n1, n2), +1 if G enters its shell's sine term and -1 if -G does.

    The plus sign goes to the G that lie from 30° clockwise of G1, G2 or G3 to just short of 30°
    anticlockwise of it. That holds for all INNER_SHELLS. On a shell of twelve, the threefold
    rotation and the mirror through AA and AB carry these six into one another.
    """
    n1, n2 = indices.T
    is_plus = np.zeros(len(indices), bool)
    for first, second in ((n1, n2), (-n2, n1 - n2), (n2 - n1, -n1)):  # G and its turns by 120°
        is_plus |= (first + second >= 0) & (first > 2 * second)
    return np.where(is_plus, 1, -1)


def reduced_basis(rows: Floats) -> Integers:
    """Return the unimodular B for which ``B @ rows`` are the shortest basis, at 90° to 120°.

    This is Lagrange's reduction: subtract integer multiples of the shorter vector from the longer
    one until that no longer helps. Ties keep the given basis, so a hexagonal one stays as it is.
    """
    u, v = (complex(*row) for row in rows.tolist())
    u_indices = (1, 0)
    v_indices = (0, 1)
    while True:
        overlap = (u * v.conjugate()).real
        if abs(u) <= abs(v) and abs(overlap) > _REDUCED_OVERLAP * abs(u) ** 2:
            times = round(overlap / abs(u) ** 2)
            v -= times * u
            v_indices = (v_indices[0] - times * u_indices[0], v_indices[1] - times * u_indices[1])
        elif abs(v) < abs(u) and abs(overlap) > _REDUCED_OVERLAP * abs(v) ** 2:
            times = round(overlap / abs(v) ** 2)
            u -= times * v
            u_indices = (u_indices[0] - times * v_indices[0], u_indices[1] - times * v_indices[1])
        else:
            break
    if overlap <= 0:
        return np.array([u_indices, v_indices])
    return np.array([u_indices, (-v_indices[0], -v_indices[1])])


def triangle(rows: Floats) -> tuple[float, float, float]:
    """Return the lengths of two vectors and of their difference."""
    first, second = (complex(*row) for row in rows.tolist())
    return abs(first), abs(second), abs(first - second)


def nearest_distances(rows: Floats) -> tuple[float, ...]:
    """Return the sides of a lattice's most compact triangle, ascending."""
    obtuse_basis = reduced_basis(rows) @ rows
    acute_basis = obtuse_basis * [[1], [-1]]
    return tuple(sorted(triangle(acute_basis)))


def unimodular_inverse(matrix: Integers) -> Integers:
    """Return the exact inverse of a 2×2 integer matrix of determinant ±1."""
    (a, b), (c, d) = matrix.tolist()
    inverse: Integers = np.array([[d, -b], [-c, a]]) * (a * d - b * c)
    return inverse


def cell_count(matrix: ArrayLike) -> int:
    """Return the number of cells in a supercell: abs(det) of its 2×2 integer matrix, exactly."""
    (a, b), (c, d) = np.asarray(matrix).tolist()
    return int(abs(a * d - b * c))
