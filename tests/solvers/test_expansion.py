"""The paper's polynomials and T blocks against derivatives of the adhesion energy itself.

Taylor coefficients come from Cauchy's formula, on a circle of complex ζ1, so they are exact to
round-off and one mistyped fraction fails.
"""

import numpy as np
import pytest
from by_hand import reciprocal
from numpy.testing import assert_allclose

from moire_relax.solvers.analytic.expansion import POLYNOMIALS, t_matrix
from moire_relax.solvers.analytic.first_shell import Ratios, drive

BASIS = reciprocal(1.0) / np.linalg.norm(reciprocal(1.0)[0])  # G1 has length 1
FIRST = np.array([(1, 0), (0, 1), (-1, -1)])
SHELLS = [FIRST, FIRST - np.roll(FIRST, -1, axis=0), 2 * FIRST]
PHASES = np.mgrid[:32, :32].reshape(2, -1).T * (2 * np.pi / 32)
#: δU for ζ = 1 on each shell.
WAVES = [2 * np.sin(PHASES @ shell.T) @ shell @ BASIS for shell in SHELLS]


def taylor(function, count):
    radius, samples = 0.25, 32
    values = [function(radius * np.exp(2j * np.pi * k / samples)) for k in range(samples)]
    series = np.fft.fft(values, axis=0, norm="forward").real[:count]
    return (series.T / radius ** np.arange(count)).T


def derivative(shell, zeta, *directions):
    """The derivative of one shell's ⟨V⟩ / c along displacement fields, at a first-shell field."""
    vectors = SHELLS[shell] @ BASIS
    angles = PHASES @ SHELLS[shell].T + zeta * WAVES[0] @ vectors.T
    factors = np.prod([direction @ vectors.T for direction in directions], axis=0)
    return (factors * np.cos(angles + len(directions) * np.pi / 2)).sum(axis=1).mean()


@pytest.mark.parametrize("shell", range(3))
@pytest.mark.parametrize(
    ("name", "along", "factor"),
    [
        ("F1", (), 1),
        ("G2", (1,), 1),
        ("G3", (2,), 1),
        ("H22", (1, 1), 1 / 2),
        ("H23", (1, 2), 1),
        ("H33", (2, 2), 1 / 2),
    ],
)
def test_polynomials(name, along, factor, shell):
    typed = POLYNOMIALS[name][shell]
    series = taylor(lambda z: derivative(shell, z, *(WAVES[j] for j in along)), len(typed))
    assert_allclose(factor * series / 3, typed, atol=1e-9)


@pytest.mark.parametrize("ratios", [Ratios(0, 0), Ratios(1, 0), Ratios(0, 1)])
def test_the_bessel_sums(ratios):
    for zeta in (0.1, 0.6):
        slope = sum(c * derivative(j, zeta, WAVES[0]) for j, c in enumerate((1, *ratios)))
        assert drive(ratios)(zeta) == pytest.approx(-slope / 3, abs=1e-12)


@pytest.mark.parametrize(("shell", "terms"), [(0, 3), (1, 2), (2, 2)])
def test_t_blocks(shell, terms):
    """The paper keeps ζ1² in c1's part, and ζ1 in the others."""
    fields = [2 * np.outer(np.sin(PHASES @ g), axis) for g in FIRST for axis in np.eye(2)]

    def hessian(zeta):
        return [derivative(shell, zeta, u, v) for u in fields for v in fields]

    for zeta in (0.0, 0.3, 1.0):
        typed = t_matrix(Ratios(shell == 1, shell == 2), zeta)
        typed -= t_matrix(Ratios(0, 0), zeta) if shell else 0
        assert_allclose(zeta ** np.arange(terms) @ taylor(hessian, terms), typed.ravel(), atol=1e-9)
