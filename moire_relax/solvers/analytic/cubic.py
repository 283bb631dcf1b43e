"""The first-shell equation to third order in ζ1, solved by radicals.

    ζ1 + λ (-1 + α ζ1 + b ζ1² + c ζ1³) = 0,

with b = 3 - 6 c3/c1 and c = -3/4 - (81/4) c2/c1 - (77/3) c3/c1. The amplitude ζ1, the coupling λ
and the constant α are as in ``first_shell.py``. In t = λ / ζ1 this reads

    t³ - (1 + αλ) t² - b λ² t - c λ³ = 0,

which stays a cubic where c = 0, and whose physical root starts from t = 1 at λ = 0.
"""

import attrs

from .elementwise import Real, acos, cbrt, clip, copysign, cos, refuse_unless, sqrt, where
from .first_shell import Ratios, no_physical_root
from .twist_only import FirstShellRoot


@attrs.frozen
class CubicClosedForm(FirstShellRoot):
    """The root of ζ + λ(-1 + αζ + bζ² + cζ³) = 0 that is continuous from λ = 0, for a twist alone.

    Here b = 3 - 6 c3/c1 and c = -3/4 - 81 c2/4c1 - 77 c3/3c1.

    Args:
        shells: The number of shells, from 1 to 3. Beyond 1, the explicit ζ2 and ζ3 are added.
    """

    def _zeta1(self, coupling: Real, ratios: Ratios) -> Real:
        """Return the cubic's physical root, and refuse a λ that this root does not reach."""
        b = 3 - 6 * ratios.third
        c = -3 / 4 - 81 / 4 * ratios.second - 77 / 3 * ratios.third
        square = coupling * coupling
        t = _largest_root(-1 - ratios.alpha * coupling, -b * square, -c * square * coupling)
        physical = t > 0
        zeta = coupling / where(physical, t, 1.0)
        # λ must rise all the way from ζ = 0; dλ/dζ has the sign of 1 + bζ² + 2cζ³.
        # That is least either at its turning point or at the root.
        turning_point = -b / (3 * c) if c else 0.0
        for z in (clip(turning_point, 0.0, zeta), zeta):
            physical &= 1 + (b + 2 * c * z) * z * z > 0
        return refuse_unless(physical, zeta, lambda: no_physical_root("CubicClosedForm", coupling))


def _largest_root(a2: Real, a1: Real, a0: Real) -> Real:
    """Return the largest real root of t³ + a2 t² + a1 t + a0.

    Viète's formula serves where there are three real roots, and Cardano's where there is one.
    """
    shift = a2 / 3
    p = shift * shift - a1 / 3
    q = (a1 * shift - a0) / 2 - shift * shift * shift  # s = t + shift solves s³ = 3ps + 2q
    excess = q * q - p * p * p
    three_roots = (p > 0) & (excess <= 0)
    radius = sqrt(where(three_roots, p, 1.0))
    viete = 2 * radius * cos(acos(clip(q / (radius * radius * radius), -1.0, 1.0)) / 3)
    u = cbrt(q + copysign(sqrt(abs(excess)), q))
    cardano = u + p / where(u == 0, 1.0, u)
    return where(three_roots, viete, cardano) - shift
