"""The uniform strain of one layer relative to the other."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..checks import checked
from ..errors import InputError
from ..numerics.arrays import Floats

MAX_STRAIN = 0.1
GRAPHENE_POISSON_RATIO = 0.16


def small_strain(value: Any, name: str) -> float:
    """A strain, as a fraction within the range of linear elasticity."""
    strain = checks.number(value, name)
    if abs(strain) > MAX_STRAIN * (1 + 1e-9):
        guess = f": was {strain:g}% meant? That is {strain / 100:g}" if abs(strain) <= 10 else ""
        raise InputError(
            f"{name} = {strain:g} is a strain of {100 * strain:g}%, beyond the limit of 10%. "
            f"Strains are fractions{guess}."
        )
    return strain


def single(check: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    """The check, after one that sends an array of values to ``sweep``."""

    def check_one(value: Any, name: str) -> Any:
        if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0:
            raise InputError(
                f"{name} is an array, but takes one value. To solve for many, use "
                "sweep(model, twist_deg, strain, phi_deg), which takes arrays of numbers."
            )
        return check(value, name)

    return check_one


def valid_poisson_ratio(value: Any, name: str = "poisson_ratio") -> float:
    """A Poisson ratio that a stable two-dimensional solid can have."""
    ratio = checks.number(value, name)
    if not -1 < ratio < 1:
        raise InputError(f"{name} = {ratio:g} must lie between -1 and 1; graphene has 0.16.")
    return ratio


def contraction(value: Any, name: str = "poisson_ratio") -> float:
    """-ε2/ε1: a Poisson ratio, or one of its limits, -1 for biaxial strain and 1 for pure shear."""
    ratio = checks.number(value, name)
    return ratio if abs(ratio) == 1 else valid_poisson_ratio(ratio, name)


@attrs.frozen
class Heterostrain:
    """S = R(-φ) diag(ε1, ε2) R(φ): the top layer's strain minus the bottom layer's.

    Strains are fractions (0.005 is 0.5 %), within ±0.1. The first principal axis lies at **-φ**
    from x.
    """

    eps1: float = attrs.field(default=0.0, **checked(single(small_strain)))
    eps2: float = attrs.field(default=0.0, **checked(single(small_strain)))
    phi_deg: float = attrs.field(default=0.0, **checked(single(checks.number)))

    @classmethod
    def uniaxial(
        cls, eps: float, phi_deg: float = 0.0, poisson_ratio: float = GRAPHENE_POISSON_RATIO
    ) -> Heterostrain:
        """ε1 = eps and ε2 = -poisson_ratio × eps."""
        eps = single(small_strain)(eps, "eps")
        return cls(eps, 0.0 - contraction(poisson_ratio) * eps, phi_deg)

    @classmethod
    def biaxial(cls, eps: float) -> Heterostrain:
        """ε1 = ε2 = eps."""
        eps = single(small_strain)(eps, "eps")
        return cls(eps, eps)

    @classmethod
    def from_matrix(cls, S: ArrayLike) -> Heterostrain:
        """The strain of a symmetric 2×2 matrix, with ε1 ≥ ε2 and -90° ≤ φ ≤ 90°."""
        matrix = checks.real_array(S, "S")
        if matrix.shape != (2, 2):
            raise InputError(f"S has shape {matrix.shape}; give a symmetric 2×2 matrix.")
        (xx, xy), (yx, yy) = matrix.tolist()
        if abs(xy - yx) > 1e-9 * abs(matrix).max() + 1e-15:
            raise InputError(
                f"S = {matrix.tolist()} is not symmetric. Its antisymmetric part is a twist: "
                "give that as twist_deg, and (S + S.T) / 2 here."
            )
        mean, shear = (xx + yy) / 2, math.hypot(xx - yy, xy + yx) / 2
        phi_deg = 0.0 - math.degrees(math.atan2(xy + yx, xx - yy)) / 2
        return cls(mean + shear, mean - shear, phi_deg)

    @property
    def matrix(self) -> Floats:
        """S, of shape (2, 2)."""
        mean, shear = (self.eps1 + self.eps2) / 2, (self.eps1 - self.eps2) / 2
        angle = math.radians(2 * math.fmod(self.phi_deg, 180))
        cos, sin = shear * math.cos(angle), shear * math.sin(angle)
        return np.array([[mean + cos, -sin], [-sin, mean - cos]])


def a_strain(value: Any, name: str) -> Heterostrain:
    """A Heterostrain instance."""
    example = "Heterostrain(eps1, eps2, phi_deg) or Heterostrain.uniaxial(eps)"
    return checks.instance(value, name, Heterostrain, example)
