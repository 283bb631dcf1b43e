"""The adhesion energy of a first-shell field: Kang and Vafek's F1(ζ1), in units of 3 c1.

    F1 = Σ_n J_n(2ζ) J_(n+1)(ζ)² + (c2/c1) J_1(3ζ)² + (c3/c1) Σ_n J_n(4ζ) J_(n+2)(2ζ)²

Here J_n are Bessel functions, and c1, c2 and c3 are the adhesion's Fourier coefficients. At the
coupling λ, the first shell's amplitude ζ1 solves ζ = λ φ(ζ) with the drive φ = -F1'. F1 is entire,
so one power series serves the exact root, its Taylor coefficients and its branch points.
"""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ...errors import UnsupportedProblemError
from ...models.bilayer import Bilayer
from ...numerics.arrays import Floats
from .elementwise import Real, hypot, where

#: The series below equals F1 to round-off for |ζ| up to this. Physical values are below 1.
ZETA_RANGE = 2.0
_DEGREE = 64  # the highest power of ζ in that series


class Ratios(NamedTuple):
    """The ratios c2/c1 and c3/c1. With λ, they are all that the formulas know of a model."""

    second: float
    third: float

    @property
    def alpha(self) -> float:
        """The paper's α = 1/2 + (9/2) c2/c1 + 4 c3/c1, which is F1''(0)."""
        return 0.5 + 4.5 * self.second + 4 * self.third


def ratios_of(bilayer: Bilayer, user: str) -> Ratios:
    """Return a model's ratios, or refuse a model that the paper's formulas do not cover.

    ``user`` is the name of the solver or function that the UnsupportedProblemError blames.
    """
    c1, c2, c3 = (*bilayer.shells, 0.0, 0.0, 0.0)[:3]
    if any(bilayer.sine_shells):
        reason = "has sine terms"
    elif any(bilayer.shells[3:]):
        reason = f"has {len(bilayer.shells)} shells"
    elif c1 <= 0:
        reason = f"has c1 = {c1:g}"
    else:
        return Ratios(c2 / c1, c3 / c1)
    raise UnsupportedProblemError(
        f"{user} needs up to three cosine shells with c1 > 0, and this model {reason}. "
        "Use IterativeFourier."
    )


def _bessel_series(n: int, scale: int) -> Floats:
    """Return the Taylor coefficients of J_n(scale × ζ), by rising power."""
    series = np.zeros(_DEGREE + 1)
    sign = (-1) ** -n if n < 0 else 1
    for k, power in enumerate(range(abs(n), _DEGREE + 1, 2)):
        denominator = 2**power * math.factorial(k) * math.factorial(power - k)
        series[power] = sign * (-1) ** k * scale**power / denominator
    return series


@cache
def _shell_series() -> Floats:
    """Return the Taylor coefficients of the three terms of F1, as rows."""

    def term(outer: Floats, inner: Floats) -> Floats:
        """Return the series of outer × inner²."""
        return np.convolve(outer, np.convolve(inner, inner))[: _DEGREE + 1]

    # A term starts at about the power 3|n|, so higher orders n add nothing to the series.
    orders = range(-_DEGREE // 3 - 2, _DEGREE // 3 + 1)
    return np.array(
        [
            sum(term(_bessel_series(n, 2), _bessel_series(n + 1, 1)) for n in orders),
            term(np.ones(1), _bessel_series(1, 3)),
            sum(term(_bessel_series(n, 4), _bessel_series(n + 2, 2)) for n in orders),
        ]
    )


@lru_cache(maxsize=64)
def drive(ratios: Ratios) -> Polynomial:
    """Return the drive φ(ζ) = -F1'(ζ) = 1 - αζ - ..., as a polynomial."""
    return -Polynomial(np.array([1.0, *ratios]) @ _shell_series()).deriv()


def quadratic_root(coupling: Real, ratios: Ratios) -> Real:
    """Return the positive root of 3λζ² + (1 + αλ)ζ - λ = 0.

    With B = 1 + αλ and R = √(B² + 12λ²), the root is (R - B) / 6λ = 2λ / (R + B). The first form
    cancels no digits where B < 0, and the second none where B ≥ 0.
    """
    linear = 1 + ratios.alpha * coupling
    total = hypot(linear, math.sqrt(12) * coupling) + abs(linear)
    is_positive = linear >= 0
    numerator = where(is_positive, 2 * coupling, total)
    denominator = where(is_positive, total, 6 * coupling)
    return numerator / denominator


def no_physical_root(user: str, coupling: float) -> UnsupportedProblemError:
    """Return the error for a root that, followed from λ = 0, turns back before this λ."""
    return UnsupportedProblemError(
        f"For this model, the root that {user} follows from λ = 0 ends before λ = "
        f"{coupling:.4g}. Use IterativeFourier."
    )
