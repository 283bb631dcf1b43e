"""Kang and Vafek's expansion of the adhesion energy about a first-shell field.

    U_B / 3c1 = F1 + G2 ζ2 + G3 ζ3 + H22 ζ2² + H23 ζ2 ζ3 + H33 ζ3²,

where U_B is the adhesion energy, c1 is its first Fourier coefficient, and ζ_j is the amplitude of
shell j. Each coefficient of the expansion is a polynomial in ζ1. This module also gives the blocks
T of the adhesion's Hessian in the first shell.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...geometry import lattice
from ...numerics.arrays import Floats
from .elementwise import Real
from .first_shell import Ratios, quadratic_root

#: Coefficients by rising power of ζ1, for the parts in 1, c2/c1 and c3/c1.
POLYNOMIALS = {
    "F1": (
        (0, -1, 1 / 4, 1, -3 / 16, -79 / 192),
        (0, 0, 9 / 4, 0, -81 / 16),
        (0, 0, 2, -2, -77 / 12),
    ),
    "G2": ((0, -3 / 2, 3 / 2, 21 / 16, -19 / 16), (-3, 0, 27 / 2, -27 / 4), (0, 6, 12, -33)),
    "G3": ((0, -2, 0, 17 / 12, -11 / 48), (0, 0, 27 / 2, 0), (-4, 0, 22, -8)),
    "H22": ((0, 9 / 2, -9 / 16, -153 / 32), (9 / 4, 0, -243 / 8), (0, 18, -45 / 2)),
    "H23": ((0, 9 / 2, 3 / 2, -7), (0, 27, -81 / 4), (0, 12, -48)),
    "H33": ((0, 7, -1 / 4, -35 / 6), (0, 0, -81 / 4), (4, 0, -56)),
}
# The polynomials in the 3×3 system, each with the order of its derivative.
_SYSTEM_TERMS = (
    ("F1", 1),
    ("F1", 2),
    ("G2", 0),
    ("G2", 1),
    ("G3", 0),
    ("G3", 1),
    ("H22", 0),
    ("H23", 0),
    ("H33", 0),
)


@lru_cache(maxsize=64)
def _system_coefficients(ratios: Ratios) -> Floats:
    """Return a row for each of ``_SYSTEM_TERMS``, with its coefficients of 1, ζ1, ..., ζ1⁴."""
    table = np.zeros((len(_SYSTEM_TERMS), 5))
    for row, (name, derivative) in zip(table, _SYSTEM_TERMS, strict=True):
        for weight, part in zip((1.0, *ratios), POLYNOMIALS[name], strict=True):
            coefficients = np.polynomial.polynomial.polyder(part, derivative)
            row[: len(coefficients)] += weight * coefficients
    return table


def three_shell_zeta(coupling: Real, ratios: Ratios) -> tuple[Real, Real, Real]:
    """Return (ζ1, ζ2, ζ3) from the paper's 3×3 system, a Newton step from the quadratic's root z.

    With every polynomial taken at z, and ζ1 = z + δζ1, the system is::

        ( 1/λ + F1''   G2'            G3'          ) ( δζ1 )       ( F1' + z/λ )
        ( G2'          9/λ + 2 H22    H23          ) ( ζ2  )  =  - ( G2        )
        ( G3'          H23            16/λ + 2 H33 ) ( ζ3  )       ( G3        )
    """
    z = quadratic_root(coupling, ratios)
    square = z * z
    powers = (z**0, z, square, square * z, square * square)
    # The whole system is multiplied by λ, so that it also holds at λ = 0.
    terms = _system_coefficients(ratios) @ powers * coupling
    if terms.ndim == 1:
        terms = terms.tolist()  # floats are quicker for one point
    f1_slope, f1_curvature, g2, a12, g3, a13, h22, a23, h33 = terms
    a11 = 1 + f1_curvature
    a22 = 9 + 2 * h22
    a33 = 16 + 2 * h33
    residual = f1_slope + z

    # Cramer's rule, with the cofactors c of the matrix a. Every closed form runs this to check
    # itself, and LAPACK would double its time.
    c11 = a22 * a33 - a23 * a23
    c12 = a13 * a23 - a12 * a33
    c13 = a12 * a23 - a13 * a22
    c22 = a11 * a33 - a13 * a13
    c23 = a12 * a13 - a11 * a23
    c33 = a11 * a22 - a12 * a12
    determinant = a11 * c11 + a12 * c12 + a13 * c13
    return (
        z - (c11 * residual + c12 * g2 + c13 * g3) / determinant,
        -(c12 * residual + c22 * g2 + c23 * g3) / determinant,
        -(c13 * residual + c23 * g2 + c33 * g3) / determinant,
    )


def outer_zeta(coupling: Real, ratios: Ratios, zeta1: Real) -> tuple[Real, Real]:
    """Return the paper's explicit ζ2 and ζ3, which the first shell drives.

    ζ2 = λ [ζ1 (1 - ζ1 - 4 c3/c1) + 2 c2/c1] / 6, and ζ3 = λ (ζ1 + 2 c3/c1) / 8.
    """
    return (
        coupling * (zeta1 * (1 - zeta1 - 4 * ratios.third) + 2 * ratios.second) / 6,
        coupling * (zeta1 + 2 * ratios.third) / 8,
    )


def t_matrix(ratios: Ratios, z: Real) -> Floats:
    """Return T[..., a, μ, b, ν] at ζ1 = z, in units of c1 G1².

    T is the adhesion's Hessian between the first-shell modes a and b, with components μ and ν.
    """
    powers = np.array([z**0, z, z * z]).T
    return (powers @ _t_table(ratios)).reshape(*np.shape(z), 3, 2, 3, 2)


@lru_cache(maxsize=64)
def _t_table(ratios: Ratios) -> Floats:
    """Return the coefficients of 1, ζ1 and ζ1² in T as rows, from T at ζ1 = -1, 0 and 1."""
    below, middle, above = (_t_blocks(ratios, z).ravel() for z in (-1.0, 0.0, 1.0))
    return np.array([middle, (above - below) / 2, (above + below) / 2 - middle])


def _t_blocks(ratios: Ratios, z: float) -> Floats:
    """Return T[a, μ, b, ν] at one ζ1 = z, from the paper's two kinds of 2×2 block."""
    second, third = ratios
    directions = lattice.INNER_SHELLS[0] @ lattice.reciprocal_vectors(1.0)
    directions /= np.hypot(*directions[0])
    along = directions[:, :, None] * directions[:, None, :]
    identity = np.eye(2)
    t = np.empty((3, 2, 3, 2))
    for c in range(3):
        # The block between the two other modes, a and b, is written in the direction of c.
        a = (c + 1) % 3
        b = (c + 2) % 3
        difference = np.outer(directions[a] - directions[b], directions[a] - directions[b])
        t[c, :, c] = (3 * z - 9 / 8 * z * z) * identity + (z + z * z / 2 + 4 * third) * along[c]
        t[a, :, b] = (
            (1 + z - 7 / 4 * z * z) * along[c]
            - 1.5 * z * (1 - z / 2) * identity
            + 6 * third * z * (identity - 2 * along[c])
            - second * (difference + 1.5 * z * (4.5 * identity - difference))
        )
        t[b, :, a] = t[a, :, b]
    return t
