"""The uniform strain of one layer relative to the other.

    S = R(-φ) diag(ε1, ε2) R(φ) = m·1 + s [[cos 2φ, -sin 2φ], [-sin 2φ, -cos 2φ]],

with the mean m = (ε1 + ε2) / 2, the shear s = (ε1 - ε2) / 2, and R an anticlockwise rotation.
In the code, ``0.0 - x`` stands for -x where a zero must not print as -0.0.
"""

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

#: Linear elasticity fails beyond this, and a larger value is more likely a percentage.
MAX_STRAIN = 0.1
GRAPHENE_POISSON_RATIO = 0.16
#: Allowances for rounding in a strain that was computed: a relative and an absolute one.
_RELATIVE_ROUNDING = 1e-9
_ABSOLUTE_ROUNDING = 1e-15


def small_strain(value: Any, name: str) -> float:
    """Return a strain as a fraction. Raise InputError if it is beyond linear elasticity."""
    strain = checks.number(value, name)
    if abs(strain) > MAX_STRAIN * (1 + _RELATIVE_ROUNDING):
        could_be_percent = abs(strain) <= 100 * MAX_STRAIN
        guess = f": was {strain:g}% meant? That is {strain / 100:g}" if could_be_percent else ""
        raise InputError(
            f"{name} = {strain:g} is a strain of {100 * strain:g}%, beyond the limit of 10%. "
            f"Strains are fractions{guess}."
        )
    return strain


def single(check: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    """Return a check that refuses an array, pointing to ``sweep``, and then applies ``check``."""

    def check_one(value: Any, name: str) -> Any:
        if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0:
            raise InputError(
                f"{name} is an array, but takes one value. To solve for many, use "
                "sweep(model, twist_deg, strain, phi_deg), which takes arrays of numbers."
            )
        return check(value, name)

    return check_one


def valid_poisson_ratio(value: Any, name: str = "poisson_ratio") -> float:
    """Return a Poisson ratio. Raise InputError if no stable two-dimensional solid can have it."""
    ratio = checks.number(value, name)
    if not -1 < ratio < 1:
        raise InputError(f"{name} = {ratio:g} must lie between -1 and 1; graphene has 0.16.")
    return ratio


def contraction(value: Any, name: str = "poisson_ratio") -> float:
    """Return -ε2/ε1: a Poisson ratio, or its limit -1 for biaxial strain or 1 for pure shear."""
    ratio = checks.number(value, name)
    return ratio if abs(ratio) == 1 else valid_poisson_ratio(ratio, name)


@attrs.frozen
class Heterostrain:
    """The top layer's strain minus the bottom layer's, S = R(-φ) diag(ε1, ε2) R(φ).

    Args:
        eps1: The first principal strain ε1, as a fraction (0.005 is 0.5 %) within ±0.1.
        eps2: The second principal strain ε2, as a fraction within ±0.1.
        phi_deg: φ in degrees. The first principal axis lies at **-φ** from x.

    Raises:
        InputError: A strain is out of range, or an argument is not one number.
    """

    eps1: float = attrs.field(default=0.0, **checked(single(small_strain)))
    eps2: float = attrs.field(default=0.0, **checked(single(small_strain)))
    phi_deg: float = attrs.field(default=0.0, **checked(single(checks.number)))

    @classmethod
    def uniaxial(
        cls, eps: float, phi_deg: float = 0.0, poisson_ratio: float = GRAPHENE_POISSON_RATIO
    ) -> Heterostrain:
        """Return the strain of a layer that is pulled along one axis, and contracts across it.

        Args:
            eps: The strain along the axis, as a fraction.
            phi_deg: φ in degrees. The axis lies at -φ from x.
            poisson_ratio: The contraction across the axis, from -1 to 1.

        Returns:
            The strain with ε1 = eps and ε2 = -poisson_ratio × eps.

        Raises:
            InputError: The strain or the ratio is out of range.
        """
        eps = single(small_strain)(eps, "eps")
        return cls(eps, 0.0 - contraction(poisson_ratio) * eps, phi_deg)

    @classmethod
    def biaxial(cls, eps: float) -> Heterostrain:
        """Return a strain that is equal in all directions.

        Args:
            eps: The strain, as a fraction.

        Returns:
            The strain with ε1 = ε2 = eps.

        Raises:
            InputError: The strain is out of range.
        """
        eps = single(small_strain)(eps, "eps")
        return cls(eps, eps)

    @classmethod
    def from_matrix(cls, S: ArrayLike) -> Heterostrain:
        """Return the principal strains and the angle of a strain tensor.

        Args:
            S: A symmetric matrix of shape (2, 2), in fractions.

        Returns:
            The strain with ε1 ≥ ε2 and -90° ≤ φ ≤ 90°.

        Raises:
            InputError: The matrix is not a symmetric 2×2 one, or a strain is out of range.
        """
        matrix = checks.real_array(S, "S")
        if matrix.shape != (2, 2):
            raise InputError(f"S has shape {matrix.shape}; give a symmetric 2×2 matrix.")
        (xx, xy), (yx, yy) = matrix.tolist()
        if abs(xy - yx) > _RELATIVE_ROUNDING * abs(matrix).max() + _ABSOLUTE_ROUNDING:
            raise InputError(
                f"S = {matrix.tolist()} is not symmetric. Its antisymmetric part is a twist: "
                "give that as twist_deg, and (S + S.T) / 2 here."
            )
        mean = (xx + yy) / 2
        shear = math.hypot(xx - yy, xy + yx) / 2
        phi_deg = 0.0 - math.degrees(math.atan2(xy + yx, xx - yy)) / 2
        return cls(mean + shear, mean - shear, phi_deg)

    @property
    def matrix(self) -> Floats:
        """The strain tensor S in fractions, of shape (2, 2)."""
        mean = (self.eps1 + self.eps2) / 2
        shear = (self.eps1 - self.eps2) / 2
        twice_phi = math.radians(2 * math.fmod(self.phi_deg, 180))
        shear_cos = shear * math.cos(twice_phi)
        shear_sin = shear * math.sin(twice_phi)
        return np.array([[mean + shear_cos, -shear_sin], [-shear_sin, mean - shear_cos]])


def a_strain(value: Any, name: str) -> Heterostrain:
    """Return the value if it is a Heterostrain, and otherwise raise InputError."""
    example = "Heterostrain(eps1, eps2, phi_deg) or Heterostrain.uniaxial(eps)"
    return checks.instance(value, name, Heterostrain, example)
