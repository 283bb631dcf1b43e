"""The singularity that limits every power series of ζ1 in λ.

Here ζ1 is the first shell's amplitude, λ is the coupling, and φ is defined in ``first_shell.py``.
The root of ζ = λ φ(ζ) has a square-root branch point where it meets another root, which is where

    φ(ζ) - ζ φ'(ζ) = 0,    at    λ = ζ / φ(ζ).
"""

from __future__ import annotations

import math
from functools import lru_cache

import attrs
import numpy as np
from numpy.polynomial import Polynomial

from ...errors import UnsupportedProblemError
from ...models.base import RelaxationModel
from ...models.bilayer import Bilayer
from .elementwise import horner
from .first_shell import ZETA_RANGE, Ratios, drive, ratios_of

# The followed root stops just short of a double root, and counts as reaching it if their relative
# distance is below this.
_SAME_ROOT = 0.02
# The path ends this fraction of λ short of the double root, where Newton's method would be
# singular.
_CLOSEST_APPROACH = 1e-6
_PATH_STEPS = 80


@attrs.frozen
class BranchPoint:
    """The branch point of ζ1(λ) that is nearest to λ = 0.

    Attributes:
        coupling: The complex λ in the upper half plane. Its conjugate is a branch point too.
        critical_twist_deg: The twist, in degrees, below which the Taylor series diverges.
    """

    coupling: complex
    critical_twist_deg: float

    @property
    def radius(self) -> float:
        """The Taylor series' radius of convergence in λ, which is ``abs(coupling)``."""
        return abs(self.coupling)


def branch_point(model: RelaxationModel) -> BranchPoint:
    """Find where the series of ζ1, the first shell's amplitude, in the coupling λ stops converging.

    Args:
        model: A material that the closed forms treat: up to three cosine shells, with c1 > 0.

    Returns:
        The branch point of the physical solution ζ1(λ) that is nearest to λ = 0.

    Raises:
        UnsupportedProblemError: The closed forms do not treat this model.
    """
    bilayer = Bilayer.from_model(model)
    coupling = limiting_coupling(ratios_of(bilayer, "branch_point"))
    twist = math.sqrt(bilayer.shells[0] / (bilayer.shear_modulus * abs(coupling)))
    return BranchPoint(coupling, math.degrees(twist))


@lru_cache(maxsize=64)
def limiting_coupling(ratios: Ratios) -> complex:
    """Return the complex λ at the branch point.

    Two roots of ζ = λφ(ζ) meet wherever F = φ - ζφ' vanishes, but most such meetings are between
    other branches, some at smaller |λ|. So each is tried in turn, by following the physical root.
    """
    phi = drive(ratios)
    meeting = Polynomial(phi.coef.astype(float) * (1 - np.arange(len(phi.coef))))
    zetas = meeting.roots().astype(complex)
    zetas = zetas[(abs(zetas) < ZETA_RANGE) & (zetas.imag >= 0)]
    for _ in range(3):  # Newton's method polishes the roots of so long a polynomial
        zetas -= meeting(zetas) / meeting.deriv()(zetas)
    for zeta in sorted(zetas, key=lambda z: abs(z / phi(z))):
        coupling = complex(zeta / phi(zeta))
        if abs(_follow_physical_root(phi, coupling) - zeta) < _SAME_ROOT * abs(zeta):
            return complex(coupling.real, abs(coupling.imag))
    raise UnsupportedProblemError(
        f"For c2/c1 = {ratios.second:g} and c3/c1 = {ratios.third:g}, the series of ζ1 has no "
        f"branch point within |ζ1| < {ZETA_RANGE:g}. Use BesselFirstShell or IterativeFourier."
    )


def _follow_physical_root(phi: Polynomial, end: complex) -> complex:
    """Return the physical root, continued along a straight line from λ = 0 almost to ``end``."""
    value = phi.coef[::-1].tolist()
    slope = phi.deriv().coef[::-1].tolist()
    zeta = 0j
    # Steps shrink with the distance, since ζ goes as its square root near a branch point.
    for distance in np.geomspace(1, _CLOSEST_APPROACH, _PATH_STEPS).tolist():
        coupling = end * (1 - distance)
        for _ in range(2):  # Newton's method, from the last point of the path
            residual = zeta - coupling * horner(value, zeta)
            zeta -= residual / (1 - coupling * horner(slope, zeta))
            if abs(zeta) > ZETA_RANGE:
                return complex(math.inf)
    return zeta
