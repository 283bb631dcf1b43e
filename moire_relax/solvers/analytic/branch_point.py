"""The singularity that limits every power series of ζ1 in λ."""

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


@attrs.frozen
class BranchPoint:
    """``coupling`` is the complex λ in the upper half plane; its conjugate is one too."""

    coupling: complex
    #: The twist below which the Taylor series diverges.
    critical_twist_deg: float

    @property
    def radius(self) -> float:
        """|λ|: the Taylor series' radius of convergence."""
        return abs(self.coupling)


def branch_point(model: RelaxationModel) -> BranchPoint:
    """Find where the series of ζ1, the first shell's amplitude, in the coupling λ stops converging.

    Args:
        model: One that the closed forms treat: up to three cosine shells, with c1 > 0.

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
    """λ at the branch point.

    Two roots of ζ = λφ(ζ) meet wherever F = φ - ζφ' vanishes, but most such meetings are between
    other branches, some at smaller |λ|. So each is tried in turn, by following the physical root.
    """
    phi = drive(ratios)
    meeting = Polynomial(phi.coef.astype(float) * (1 - np.arange(len(phi.coef))))
    zetas = meeting.roots().astype(complex)
    zetas = zetas[(abs(zetas) < ZETA_RANGE) & (zetas.imag >= 0)]
    for _ in range(3):
        zetas -= meeting(zetas) / meeting.deriv()(zetas)
    for zeta in sorted(zetas, key=lambda z: abs(z / phi(z))):
        coupling = complex(zeta / phi(zeta))
        if abs(_follow(phi, coupling) - zeta) < 0.02 * abs(zeta):
            return complex(coupling.real, abs(coupling.imag))
    raise UnsupportedProblemError(
        f"For c2/c1 = {ratios.second:g} and c3/c1 = {ratios.third:g}, the series of ζ1 has no "
        f"branch point within |ζ1| < {ZETA_RANGE:g}. Use BesselFirstShell or IterativeFourier."
    )


def _follow(phi: Polynomial, end: complex) -> complex:
    """The physical root, continued along the straight line from λ = 0 almost to ``end``."""
    value, slope = phi.coef[::-1].tolist(), phi.deriv().coef[::-1].tolist()
    zeta = 0j
    # Steps shrink with the distance s, since ζ goes as its square root near a branch point.
    for s in np.geomspace(1, 1e-6, 80).tolist():
        coupling = end * (1 - s)
        for _ in range(2):
            residual = zeta - coupling * horner(value, zeta)
            zeta -= residual / (1 - coupling * horner(slope, zeta))
            if abs(zeta) > ZETA_RANGE:
                return complex(math.inf)
    return zeta
