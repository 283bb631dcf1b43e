"""The first-shell equation to third order, solved by radicals."""

import math

import attrs

from .first_shell import Ratios, no_physical_root
from .twist_only import FirstShellRoot


@attrs.frozen
class CubicClosedForm(FirstShellRoot):
    """The root of ζ + λ(-1 + αζ + bζ² + cζ³) = 0 that is continuous from λ = 0, for a twist alone.

    Here b = 3 - 6 c3/c1 and c = -3/4 - 81 c2/4c1 - 77 c3/3c1.
    """

    def _zeta1(self, coupling: float, ratios: Ratios) -> float:
        b = 3 - 6 * ratios.third
        c = -3 / 4 - 81 / 4 * ratios.second - 77 / 3 * ratios.third
        # In t = λ/ζ the cubic is monic, also where c = 0, and the physical root starts at t = 1.
        t = _largest_root(-1 - ratios.alpha * coupling, -b * coupling**2, -c * coupling**3)
        if t > 0:
            # λ must rise all the way from ζ = 0; dλ/dζ has the sign of 1 + bζ² + 2cζ³.
            zeta = coupling / t
            dip = min(max(-b / (3 * c), 0.0), zeta) if c else 0.0
            if all(1 + b * z**2 + 2 * c * z**3 > 0 for z in (dip, zeta)):
                return zeta
        raise no_physical_root("CubicClosedForm", coupling)


def _largest_root(a2: float, a1: float, a0: float) -> float:
    """The largest real root of t³ + a2 t² + a1 t + a0, by Viète's and Cardano's formulas."""
    shift = a2 / 3
    p = shift**2 - a1 / 3
    q = (a1 * shift - a0) / 2 - shift**3  # s = t + shift solves s³ = 3ps + 2q
    if p > 0 and q * q <= p**3:
        return 2 * math.sqrt(p) * math.cos(math.acos(_clip(q / p**1.5)) / 3) - shift
    u = math.cbrt(q + math.copysign(math.sqrt(q * q - p**3), q))
    return (u + p / u if u else 0.0) - shift


def _clip(cosine: float) -> float:
    return max(-1.0, min(1.0, cosine))
