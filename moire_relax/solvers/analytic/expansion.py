"""The paper's expansion of the adhesion energy about a first-shell field.

    U_B / 3c1 = F1 + G2 ζ2 + G3 ζ3 + H22 ζ2² + H23 ζ2 ζ3 + H33 ζ3²,

where each coefficient is a polynomial in ζ1; and the blocks T of its Hessian in the first shell.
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
_NEEDED = (("F1", 1), ("F1", 2), ("G2", 0), ("G2", 1), ("G3", 0), ("G3", 1))
_NEEDED_TOO = (("H22", 0), ("H23", 0), ("H33", 0))


@lru_cache(maxsize=64)
def _table(ratios: Ratios) -> Floats:
    """Rows of coefficients for the polynomials and derivatives that the 3×3 system needs."""
    table = np.zeros((len(_NEEDED + _NEEDED_TOO), 5))
    for row, (name, derivative) in zip(table, _NEEDED + _NEEDED_TOO, strict=True):
        for weight, part in zip((1.0, *ratios), POLYNOMIALS[name], strict=True):
            coefficients = np.polynomial.polynomial.polyder(part, derivative)
            row[: len(coefficients)] += weight * coefficients
    return table


def three_shell_zeta(coupling: Real, ratios: Ratios) -> tuple[Real, Real, Real]:
    """(ζ1, ζ2, ζ3) from the paper's 3×3 system: one Newton step from the quadratic's root."""
    z = quadratic_root(coupling, ratios)
    square = z * z
    values = _table(ratios) @ (z**0, z, square, square * z, square * square) * coupling
    f1, f11, g2, g12, g3, g13, h22, h23, h33 = values if values.ndim > 1 else values.tolist()
    # The system is multiplied by λ, and λ δF' = λ F1' + ζ since the quadratic vanishes at ζ.
    a, d, f, r = 1 + f11, 9 + 2 * h22, 16 + 2 * h33, f1 + z
    # Cramer's rule: every closed form runs this to check itself, and LAPACK would double its time.
    c11, c12, c13 = d * f - h23 * h23, g13 * h23 - g12 * f, g12 * h23 - g13 * d
    c22, c23, c33 = a * f - g13 * g13, g12 * g13 - a * h23, a * d - g12 * g12
    determinant = a * c11 + g12 * c12 + g13 * c13
    return (
        z - (c11 * r + c12 * g2 + c13 * g3) / determinant,
        -(c12 * r + c22 * g2 + c23 * g3) / determinant,
        -(c13 * r + c23 * g2 + c33 * g3) / determinant,
    )


def outer_zeta(coupling: Real, ratios: Ratios, zeta1: Real) -> tuple[Real, Real]:
    """The paper's explicit ζ2 and ζ3."""
    return (
        coupling * (zeta1 * (1 - zeta1 - 4 * ratios.third) + 2 * ratios.second) / 6,
        coupling * (zeta1 + 2 * ratios.third) / 8,
    )


def t_matrix(ratios: Ratios, z: Real) -> Floats:
    """T[..., a, μ, b, ν] at ζ1 = z, in units of c1 G1²."""
    return (np.array([z**0, z, z * z]).T @ _t_table(ratios)).reshape(*np.shape(z), 3, 2, 3, 2)


@lru_cache(maxsize=64)
def _t_table(ratios: Ratios) -> Floats:
    """The coefficients of 1, ζ1 and ζ1² in T, which is a quadratic, as rows."""
    below, middle, above = (_t_blocks(ratios, z).ravel() for z in (-1.0, 0.0, 1.0))
    return np.array([middle, (above - below) / 2, (above + below) / 2 - middle])


def _t_blocks(ratios: Ratios, z: float) -> Floats:
    second, third = ratios
    directions = lattice.INNER_SHELLS[0] @ lattice.reciprocal_vectors(1.0)
    directions /= np.hypot(*directions[0])
    along = directions[:, :, None] * directions[:, None, :]
    one = np.eye(2)
    t = np.empty((3, 2, 3, 2))
    for c in range(3):
        a, b = (c + 1) % 3, (c + 2) % 3
        difference = np.outer(directions[a] - directions[b], directions[a] - directions[b])
        t[c, :, c] = (3 * z - 9 / 8 * z * z) * one + (z + z * z / 2 + 4 * third) * along[c]
        t[a, :, b] = t[b, :, a] = (
            (1 + z - 7 / 4 * z * z) * along[c]
            - 1.5 * z * (1 - z / 2) * one
            + 6 * third * z * (one - 2 * along[c])
            - second * (difference + 1.5 * z * (4.5 * one - difference))
        )
    return t
