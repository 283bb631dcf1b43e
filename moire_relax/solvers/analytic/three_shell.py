"""The improved closed form of the paper's appendix."""

import attrs

from .elementwise import Real
from .expansion import three_shell_zeta
from .first_shell import Ratios
from .twist_only import TwistOnlyFormula


@attrs.frozen
class ThreeShellClosedForm(TwistOnlyFormula):
    """ζ1, ζ2 and ζ3 together, from a 3×3 linear system, for a twist alone."""

    def _zeta(self, coupling: Real, ratios: Ratios) -> tuple[Real, ...]:
        return three_shell_zeta(coupling, ratios)
