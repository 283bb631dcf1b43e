"""The improved closed form of Kang and Vafek's appendix.

It minimises the energy to second order in δζ1, ζ2 and ζ3 about the quadratic's root. The 3×3 system
that results is written out in ``expansion.three_shell_zeta``.
"""

import attrs

from .elementwise import Real
from .expansion import three_shell_zeta
from .first_shell import Ratios
from .twist_only import TwistOnlyFormula


@attrs.frozen
class ThreeShellClosedForm(TwistOnlyFormula):
    """The closed form that finds ζ1, ζ2 and ζ3 together from a 3×3 system, for a twist alone."""

    def _zeta(self, coupling: Real, ratios: Ratios) -> tuple[Real, ...]:
        """Return the (ζ1, ζ2, ζ3) that solve the 3×3 system."""
        return three_shell_zeta(coupling, ratios)
